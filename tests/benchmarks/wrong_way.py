"""Wrong-way risk against the reference values, and the drift method's error and cost beside simulation.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.wrong_way references errors cost
"""

import sys
import tempfile
from pathlib import Path

from tests.support import wrong_way_cases as cases

PATHS = 2**18
NAMES = 500
FORWARD = {"product": "fx_forward", "buy_currency": "USD", "buy_amount": 1000, "sell_currency": "EUR"}
FORWARD |= {"sell_amount": 900, "maturity": 10}
MARKET = {
    "market__rates": {"EUR": cases.HULL_WHITE, "USD": cases.HULL_WHITE | {"volatility": 0.01}},
    "market__fx": {"USD": {"spot": 0.9, "volatility": 0.1}},
    "market__equities": None,
}


def effects(write, *arguments, **changes):
    with tempfile.TemporaryDirectory() as folder:
        return cases.effects(write(Path(folder), *arguments, simulation__antithetic=True, **changes))


def show(label, table, metric, *columns):
    for method, row in table.xs((metric, ""), level=(1, 2)).iterrows():
        figures = (f"{name} {row[name]:.4f} +- {row[f'{name}_stderr']:.4f}" for name in columns)
        print(f"{label:<28}{method:<11}", *figures, flush=True)


def references():
    for rho in (-0.8, 0.8):
        table = effects(cases.call_job, rho, simulation__paths=2 * PATHS, simulation__steps=50)
        show(f"call CVA, {rho}", table, "cva", "correlated", "independent")
    for direction in ("receive_fixed", "pay_fixed"):
        for steps in (40, 520):
            table = effects(cases.funding_job, direction, simulation__paths=PATHS // 4, simulation__steps=steps)
            show(f"FCA, {direction}, {steps}", table, "fca", "ratio")
    for rho in (-0.8, 0.8):
        with tempfile.TemporaryDirectory() as folder:
            print(f"forward-like EPE, {rho}", cases.forward_like_epe(Path(folder), rho, PATHS, 0.05), sep="\n")


def errors():
    """Ten-year trades with a name whose hazard rate is 3%. Feller's condition fails at a volatility of 0.3."""
    name = cases.CIR | {"hazard_rates": 0.03, "intensity": 0.03, "long_run": 0.03, "mean_reversion": 0.5}
    grid = {"simulation": {"paths": PATHS // 2, "horizon": 10, "steps": 40}}
    books = {
        "swap, rates.EUR": (cases.SWAP, "rates.EUR", {}),
        "swap, G2++ rates2.EUR": (cases.SWAP, "rates2.EUR", {"market__rates__EUR": cases.G2PP}),
        "forward, fx.USD": (FORWARD, "fx.USD", {}),
    }
    for label, (trade, factor, model) in books.items():
        for volatility, rho in ((0.1, -0.5), (0.1, 0.5), (0.3, -0.5), (0.3, 0.5)):
            credit = {"market__credit__A": name | {"volatility": volatility}}
            changes = MARKET | {"market__rates": dict(MARKET["market__rates"])} | model | credit | grid
            table = effects(cases.job, [trade], market__correlations=[["credit.A", factor, rho]], **changes)
            show(f"{label} {volatility} {rho}", table, "cva", "ratio")


def cost():
    """The correlation is small, as simulation needs all the names in one positive semi-definite matrix."""
    names = [f"N{k}" for k in range(NAMES)]
    terms = {"mean_reversion": 0.5, "volatility": 0.1}
    trades = [trade | {"counterparty": name} for name in names for trade in (cases.SWAP, FORWARD)]
    common = MARKET | {
        "simulation": {"paths": 8192, "horizon": 10, "steps": 40},
        "market__credit": {name: {"model": "curve", "hazard_rates": 0.03, "recovery": 0.4} for name in names},
    }
    what_if = {"correlations": [["credit.*", "fx.USD", 0.04]], "cir": {"*": terms}}
    blocks = {"warm-up": {"method": "drift"}, "simulation": {}, "drift": {"method": "drift"}}
    blocks["drift, 5 scales"] = {"method": "drift", "scales": [-10, -5, 1, 5, 10]}
    for label, block in blocks.items():
        with tempfile.TemporaryDirectory() as folder:
            summary = cases.run(cases.job(Path(folder), trades, wrong_way=what_if | block, **common)).summary
        seconds = {stage: summary["timings"][stage]["cpu"] for stage in ("read", "compile", "simulate", "wrong_way")}
        print(f"{label:<16} CPU seconds", seconds, summary["wrong_way"]["figures"][-1]["ratio"], flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {"references": references, "errors": errors, "cost": cost}[part]()
