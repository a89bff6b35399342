"""The wrong-way cases of Mekkaoui (2024) as job files, and one with everything in it."""

import numpy as np

from tests.support.jobs import write_trades
from xva_cluster import run_job

PROCESS = {"intensity": 0.12, "mean_reversion": 0.35, "long_run": 0.12, "volatility": 0.12}
CIR = {"model": "cir", **PROCESS, "recovery": 0.4}
CALL = {"product": "equity_option", "equity": "X", "quantity": 1, "strike": 100, "expiry": 1}
CALL |= {"position": "long", "option_type": "call"}
SWAP = {"currency": "EUR", "notional": 10000, "fixed_rate": 0.01, "start": 1, "maturity": 10}
SWAP |= {"fixed_frequency": "1Y", "float_frequency": "1Y", "direction": "receive_fixed"}
HULL_WHITE = {"model": "hull_white", "mean_reversion": 0.5, "volatility": 0.03, "zero_rates": 0.01}
G2PP = {"model": "g2pp", "mean_reversion_1": 0.6, "volatility_1": 0.01, "mean_reversion_2": 0.05}
G2PP |= {"volatility_2": 0.008, "correlation": -0.6, "zero_rates": 0.01}
JOB = {
    "base_currency": "EUR",
    "trades": "trades.csv",
    "metrics": ["wrong_way"],
    "pathwise": False,
    "simulation": {"paths": 32768, "horizon": 1, "steps": 25},
    "wrong_way": {"method": ["simulation", "drift"]},
    "market": {
        "rates": {"EUR": HULL_WHITE | {"volatility": 0, "zero_rates": 0.03}},
        "equities": {"X": {"currency": "EUR", "spot": 100, "volatility": 0.2}},
        "credit": {"A": CIR},
    },
}


def job(folder, trades, **changes):
    return write_trades(folder, trades, base=JOB, **changes)


def run(path):
    return run_job(path, path.with_name("run"), workers=0)


def effects(path):
    """By method, metric and counterparty."""
    return run(path).table("wrong_way").set_index(["method", "metric", "counterparty"]).sort_index()


def call_job(folder, rho, **changes):
    """A default in the last step loses the payoff, as it does in continuous time."""
    own = {"market__correlations": [["credit.A", "equity.X", rho]], "valuation__flows_on_date": "include"}
    return job(folder, [CALL], **own | changes)


def funding_job(folder, direction, **changes):
    own = {
        "bank": "BANK",
        "metrics": ["fca", "wrong_way"],
        "funding__borrow_spread": 0.072,
        "simulation__horizon": 10,
        "simulation__steps": 40,
        "market__rates__EUR": HULL_WHITE,
        "market__credit": {"A": {"model": "curve", "hazard_rates": 0, "recovery": 0.4}, "BANK": CIR},
        "market__correlations": [["credit.BANK", "rates.EUR", 1]],
    }
    return job(folder, [SWAP | {"direction": direction}], **own | changes)


def forward_like_epe(folder, rho, paths, step=0.1):
    """By method, the EPE given default in the step up to 5 years of a Brownian value with a volatility of 0.08.

    That value is a forward on a price of almost no volatility. CVA up to two dates differs by the step between them.
    """
    forward = {"product": "equity_forward", "equity": "X", "quantity": 1, "strike": 100, "maturity": 6}
    changes = {
        "market__rates__EUR__zero_rates": 0,
        "market__equities__X__volatility": 0.0008,
        "market__credit__A": CIR | {"intensity": 0.15, "hazard_rates": 0.15, "recovery": 0},
        "market__correlations": [["credit.A", "equity.X", rho]],
    }
    cva = []
    for steps in (round(5 / step) - 1, round(5 / step)):
        grid = {"paths": paths, "step": step, "steps": steps, "antithetic": True}
        path = job(folder / str(steps), [forward | {"position": "long"}], simulation=grid, **changes)
        cva.append(effects(path).xs(("cva", "A"), level=(1, 2))[["correlated", "independent"]])
    return (cva[1] - cva[0]) / (np.exp(-0.15 * (5 - step)) - np.exp(-0.15 * 5))


def mixed_job(folder, **changes):
    """G2++ and a second currency, a CSA, a common shock, shifts, and the bank correlated too."""
    rising = {"hazard_rates": {2: 0.04, 5: 0.06}, "intensity": 0.03, "long_run": 0.04, "volatility": 0.1}
    low = CIR | {"intensity": 0.03, "long_run": 0.03, "volatility": 0.1}
    forward = {
        "product": "fx_forward",
        "buy_currency": "USD",
        "buy_amount": 1000,
        "sell_currency": "EUR",
        "sell_amount": 900,
    }
    trades = [
        SWAP | {"maturity": 5, "netting_set": "A1"},
        SWAP | {"maturity": 4, "direction": "pay_fixed", "netting_set": "A2"},
        forward | {"counterparty": "B", "maturity": 5},
    ]
    own = {
        "bank": "BANK",
        "metrics": ["dva", "fca", "fba", "wrong_way"],
        "funding": {"borrow_spread": 0.01, "lend_spread": 0.005},
        "simulation": {"paths": 32768, "horizon": 5, "steps": 20},
        "netting_sets": {"A1": {"counterparty": "A"}, "A2": {"counterparty": "A", "csa": {}}},
        "market__rates": {"EUR": G2PP, "USD": HULL_WHITE | {"volatility": 0.01}},
        "market__fx": {"USD": {"spot": 0.9, "volatility": 0.1}},
        "market__credit": {
            "A": CIR | rising,
            "B": {"model": "curve", "hazard_rates": 0.01, "recovery": 0.3},
            "S": low | {"recovery": None, "members": ["B"]},
            "BANK": CIR | rising | {"recovery": 0.2},
        },
        "market__correlations": [
            ["rates.USD", "fx.USD", -0.3],
            ["credit.A", "rates2.EUR", -0.5],
            ["credit.A", "rates.EUR", 0.1],
            ["credit.S", "fx.USD", 0.6],
            ["credit.BANK", "fx.USD", -0.5],
        ],
    }
    return job(folder, trades, **own | changes)
