"""Whole runs against a quadrature of the equations of CVA, FVA, EC and KVA."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.capital_oracle import Case, Counterparty, solve
from tests.support.jobs import write_trades
from xva_cluster import run_job

pytestmark = pytest.mark.usefixtures("no_report")

# Defaults are remote for two years and likely afterwards, so KVA is above EC at first and below it later. Without
# capital as a source of funds, FVA would be 70% higher.
CASE = Case(
    counterparties=(
        Counterparty(dollars=10e6, euros=5e6, hazard_rates=(0.001,) * 4 + (0.08,) * 4),
        Counterparty(dollars=-4e6, euros=-5e6, hazard_rates=(0.002,) * 4 + (0.04,) * 4),
    ),
    dt=0.5,
    maturity=4.5,
    rate=0.08,
    volatility=0.12,
    recovery=0.4,
    spread=0.03,
    hurdle_rate=0.25,
)
# The share of each figure allowed for the learned processes inside it and the quadrature, beside 4 standard errors.
ALLOWANCE = {"cva": 0.002, "fva": 0.005, "kva": 0.01, "ec": 0.02}


def run_case(folder, case, **changes):
    names = dict(zip("AB", case.counterparties, strict=True))
    trades = []
    for name, party in names.items():
        legs = [("USD", abs(party.dollars)), ("EUR", abs(party.euros))]
        bought, sold = legs if party.dollars > 0 else legs[::-1]
        trade = dict(zip(("buy_currency", "buy_amount", "sell_currency", "sell_amount"), bought + sold, strict=True))
        trades.append(trade | {"counterparty": name, "product": "fx_forward", "maturity": case.maturity})
    rates = {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": case.rate}
    ends = (case.dt * np.arange(1, case.steps + 1)).tolist()
    hazards = {name: dict(zip(ends, party.hazard_rates, strict=True)) for name, party in names.items()}
    rule = "accurate" if case.is_accurate else "end_of_step"
    job = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "metrics": ["cva", "fva", "kva"],
        "simulation": {"paths": 8192, "times": ends, "rule": rule, "seed": 1},
        "funding": {"borrow_spread": case.spread, "use_capital": case.capital_funds},
        "capital": {"hurdle_rate": case.hurdle_rate, "level": case.level},
        "training": {"mode": "sync"},
        "validation": {"twin": {"times": []}},
        "market": {
            "rates": {"EUR": rates, "USD": dict(rates)},
            "fx": {"USD": {"spot": 1, "volatility": case.volatility}},
            "credit": {
                name: {"model": "curve", "hazard_rates": hazards[name], "recovery": case.recovery} for name in names
            },
        },
    }
    return run_job(write_trades(folder, trades, base=job, **changes), folder / "run", workers=0)


@pytest.mark.parametrize("is_accurate", [False, True], ids=["end_of_step", "accurate"])
def test_cva_fva_ec_and_kva_solve_their_equations(tmp_path, is_accurate):
    case = replace(CASE, is_accurate=is_accurate)
    expected = solve(case)
    assert expected["kva"] > 2 * expected["ec"]
    found = run_case(tmp_path, case).summary["portfolio"]
    for metric, value in expected.items():
        tolerance = 4 * found[metric]["stderr"] + ALLOWANCE[metric] * value
        assert found[metric]["value"] == pytest.approx(value, abs=tolerance), metric
