"""The twin and nested errors of the portfolio's processes, where the learned values are wrong by known amounts."""

import numpy as np
import pytest
import torch

from tests.support.jobs import write_trades
from tests.support.simulator import simulator_of
from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.adjustments.twin import square_errors
from xva_cluster._xva.simulation.counters import Purpose

RATE = 0.2
HAZARD = 0.4
SPREAD = 0.3
HURDLE_RATE = 0.25
LEVEL = 0.9
LEARNED = {"cva": 100.0, "mva": 30.0, "fva": 50.0, "kva": 60.0, "var": 500.0, "ec": 120.0}
POSTED = 0.06 * 1000  # by the schedule


class Constants:
    """Stands in for the regressions."""

    def mean(self, name, date, features, labels):
        values = [LEARNED["fva"], LEARNED["kva"]] if name == "funding" else [LEARNED[name]]
        return torch.tensor(values)[None, None, :, None].repeat(1, 1, 1, features.market.shape[-1])

    def tail(self, name, date, features, labels, level, control=None):
        return tuple(torch.full((1, features.market.shape[-1]), LEARNED[metric]) for metric in ("var", "ec"))


@pytest.mark.parametrize("purpose", [Purpose.TWIN, Purpose.NESTED], ids=["twin", "nested"])
def test_each_estimate_is_the_true_square_error(tmp_path, purpose):
    """One name owes 2,000 in four years. The grid has three steps of a year, and the errors are those after one."""
    trade = {"product": "fx_forward", "buy_currency": "USD", "buy_amount": 3000, "sell_currency": "EUR"}
    rates = {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": RATE}
    margin = {"method": "schedule", "direction": "pay_only"}
    job = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "metrics": ["cva", "fva", "kva"],
        "simulation": {"paths": 1024, "horizon": 3, "steps": 3},
        "funding": {"borrow_spread": SPREAD},
        "netting_sets": {"A": {"csa": {"direction": "pay_only", "mpor_days": 1e-3, "initial_margin": margin}}},
        "market": {
            "rates": {"EUR": rates, "USD": dict(rates)},
            "fx": {"USD": {"spot": 1, "volatility": 0}},
            "credit": {"A": {"model": "curve", "hazard_rates": HAZARD, "recovery": 0}},
        },
    }
    simulator = simulator_of(write_trades(tmp_path, [trade | {"sell_amount": 1000, "maturity": 4}], base=job))
    settings = FundingCapitalSettings(flat_spread=SPREAD, level=LEVEL, hurdle_rate=HURDLE_RATE)
    found = square_errors(simulator, Sweep(simulator.compiled.times, Constants(), settings), 0, 4096, 1, purpose, 8)

    value = 2000 * np.exp(-RATE * (4 - np.arange(4)))
    survival = np.exp(-HAZARD)
    discount = np.exp(-RATE)
    kept = discount * survival
    cva = (1 - survival) * discount * (value[2] + kept * value[3])
    mva = SPREAD * POSTED * (1 / 2 + kept + kept**2 / 2)
    reserves = LEARNED["cva"] + LEARNED["mva"] + LEARNED["fva"]
    cost = SPREAD * (value[2] - reserves - LEARNED["ec"])
    fva = kept * (cost + (LEARNED["fva"] if purpose == Purpose.TWIN else kept * SPREAD * value[3]))
    kva = kept * np.exp(-HURDLE_RATE) * (HURDLE_RATE * LEARNED["ec"] + LEARNED["kva"] * (purpose == Purpose.TWIN))
    loss_at_default = discount * value[2] + SPREAD * POSTED / 2 - reserves  # the only loss that exceeds VaR
    ec = LEARNED["var"] + (1 - survival) * (loss_at_default - LEARNED["var"]) / (1 - LEVEL)
    errors = [LEARNED["cva"] - cva, LEARNED["fva"] - fva, LEARNED["kva"] - kva, LEVEL - survival, LEARNED["ec"] - ec]
    # A name that has defaulted leaves every process at 0, so that VaR is never exceeded.
    expected = survival * np.square(errors) + (1 - survival) * np.array([0, 0, 0, (1 - LEVEL) ** 2, 0])
    expected = np.array([*expected, errors[0] ** 2, survival * (LEARNED["mva"] - mva) ** 2])
    tolerance = 4 * found.std(axis=1, dtype=float) / np.sqrt(4096) + 1e-4 * expected
    np.testing.assert_array_less(abs(found.mean(axis=1, dtype=float) - expected), tolerance)
    np.testing.assert_array_less(tolerance, 0.25 * expected)
