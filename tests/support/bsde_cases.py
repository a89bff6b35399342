"""The published cases of the deep solvers as jobs, and their closed forms on a grid."""

import numpy as np

from tests.support.cds_hedge_cases import call
from tests.support.jobs import write_trades

VOLATILITY = 0.25
HAZARD = 0.1
BANK_HAZARD = 0.01
RECOVERY = 0.3
SPREAD = 0.02
FORWARD = {"product": "equity_forward", "equity": "S0", "quantity": 1, "strike": 100, "maturity": 1, "position": "long"}
OPTION = {"quantity": 1, "expiry": 1, "position": "long", "option_type": "call"}
CALL = {"product": "equity_option", "equity": "S0", "strike": 100} | OPTION


def basket(assets):
    """(sum S - 100 assets)+."""
    terms = {"equities": ";".join(f"S{k}" for k in range(assets)), "average": "arithmetic", "strike": 100}
    return {"product": "basket_option"} | OPTION | terms | {"quantity": assets}


def solver_job(folder, trades, steps, rate=0.0, assets=1, **changes):
    share = {"currency": "EUR", "spot": 100, "volatility": VOLATILITY}
    base = {
        "base_currency": "EUR",
        "bank": "BANK",
        "trades": "trades.csv",
        "metrics": ["fca", "deep_xva"],
        "pathwise": False,
        "simulation": {"paths": 8192, "horizon": 1, "steps": steps},
        "valuation": {"flows_on_date": "include"},  # a default in the last step loses the payoff
        "funding": {"borrow_spread": SPREAD},
        "training": {"mode": "sync"},
        "market": {
            "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0, "zero_rates": rate}},
            "equities": {f"S{k}": dict(share) for k in range(assets)},
            "credit": {
                "A": {"model": "curve", "hazard_rates": HAZARD, "recovery": RECOVERY},
                "BANK": {"model": "curve", "hazard_rates": BANK_HAZARD, "recovery": 0.4},
            },
        },
    }
    return write_trades(folder, trades, base=base, **changes)


def on_grid(epe, rate=0.0):
    """CVA and FCA from the discounted EPE at the end of each of a year's equal steps."""
    times = np.linspace(0, 1, len(epe) + 1)
    step = 1 / len(epe)
    accrual = np.exp(-(HAZARD + BANK_HAZARD) * times[:-1]) * np.expm1(SPREAD * step) * np.exp(rate * step)
    return {"cva": (1 - RECOVERY) * -np.diff(np.exp(-HAZARD * times)) @ epe, "fca": accrual @ epe}


def forward_on_grid(steps):
    return on_grid(np.array([call(100, VOLATILITY * np.sqrt(k / steps)) for k in range(1, steps + 1)]))
