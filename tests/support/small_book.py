"""A book of FX forwards in which every term of the adjustments matters, for recomputing them path by path.

Rates are high and random, the steps are uneven, and no two parties, thresholds or minimum transfers are alike.
"""

import numpy as np

from tests.support.jobs import write_trades

TIMES = np.array([0, 0.25, 0.75, 1.5, 2.0, 2.375])
RATE = 0.07
HAZARD_RATES = {"A": 0.12, "B": 0.3, "C": 0.05, "SECTOR": 0.06, "BANK": 0.09}
RECOVERIES = {"A": 0.4, "B": 0.25, "C": 0.5, "BANK": 0.35}
IN_SECTOR = ("A", "B")
BORROW_SPREAD = 0.04
LEND_SPREAD = 0.015


def _forward(bought, sold, maturity):
    columns = dict(zip(("buy_currency", "buy_amount", "sell_currency", "sell_amount"), bought + sold, strict=True))
    return columns | {"product": "fx_forward", "maturity": maturity}


TRADES = {
    "long": _forward(("USD", 3e6), ("EUR", 2.9e6), 3.0),
    "hedge": _forward(("EUR", 1.2e6), ("USD", 1e6), 2.5),
    "short": _forward(("USD", 1e6), ("EUR", 1.05e6), 1.125),  # it ends half way through a step
}
THRESHOLDS = {"threshold_receive": 250e3, "threshold_pay": 120e3}
SCHEDULE = {"method": "schedule", "threshold": 20e3}
# Each netting set's counterparty, trades and CSA. The last three show each trade's own value and close-out value.
NETTING_SETS = {
    "plain": ("A", list(TRADES), None),
    "called": ("A", list(TRADES), THRESHOLDS | {"mta_receive": 90e3, "mta_pay": 40e3, "independent_amount": -30e3}),
    "margined": ("B", list(TRADES), THRESHOLDS | {"independent_amount": 25e3, "initial_margin": SCHEDULE}),
    "ending": ("B", ["short"], THRESHOLDS | {"independent_amount": -15e3, "initial_margin": SCHEDULE}),
    **{name: ("C", [name], {}) for name in TRADES},
}


def write_small_job(folder, rule, **changes):
    trades = [
        TRADES[trade] | {"trade_id": f"{name}.{trade}", "counterparty": party, "netting_set": name}
        for name, (party, held, _) in NETTING_SETS.items()
        for trade in held
    ]
    credit = {name: {"model": "curve", "hazard_rates": rate} for name, rate in HAZARD_RATES.items()}
    credit["SECTOR"]["members"] = list(IN_SECTOR)
    for name, recovery in RECOVERIES.items():
        credit[name]["recovery"] = recovery
    job = {
        "base_currency": "EUR",
        "bank": "BANK",
        "trades": "trades.csv",
        "simulation": {"paths": 256, "times": TIMES[1:].tolist(), "rule": rule, "seed": 3, "store_cube": True},
        "funding": {"borrow_spread": BORROW_SPREAD, "lend_spread": LEND_SPREAD},
        "validation": {"twin": {"times": []}, "margin": {"times": []}},
        "netting_sets": {name: {"csa": csa} for name, (_, _, csa) in NETTING_SETS.items() if csa is not None},
        "market": {
            "rates": {
                "EUR": {"model": "hull_white", "mean_reversion": 0.05, "volatility": 0.02, "zero_rates": RATE},
                "USD": {"model": "hull_white", "mean_reversion": 0.05, "volatility": 0.01, "zero_rates": 0.05},
            },
            "fx": {"USD": {"spot": 1, "volatility": 0.2}},
            "credit": credit,
        },
    }
    return write_trades(folder, trades, base=job, **changes)


def positive(values):
    return np.maximum(values, 0)


def after_margin(exposure, received, posted):
    """Return (E - received)+ on our side, and minus (-E - posted)+ on theirs."""
    return positive(exposure - received) - positive(-exposure - posted)


def assert_same(found, expected, name="", scale=None):
    """Assert that the two differ only by float32's rounding of amounts as large as `scale`, by default their own."""
    scale = np.abs(expected).max() if scale is None else scale
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * scale, err_msg=name)
