"""A put and a swaption under initial margin (Sanglier 2025), whose margins are known in closed form."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tests.support.jobs import write_job
from tests.support.oracle import bond
from xva_cluster._jobs.loading import load_job

PERIOD = 1 / 24
SCORE = ndtri(0.99)
PAYMENTS = 1 + np.arange(1, 21) / 4


def _job(folder, header, row, market, method, changes):
    csa = {"mpor_days": 365 * PERIOD, "mpor_flows": "unpaid", "initial_margin": {"method": method}}
    base = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "metrics": ["exposure", "mva"],
        "pathwise": False,
        "funding": {"borrow_spread": 0.01},
        "valuation": {"flows_on_date": "include"},
        "simulation": {"paths": 1024, "horizon": 1, "steps": 4},
        "training": {"mode": "sync"},
        "validation": {"margin": {"times": []}},
        "margin": {"paths": 10000},
        "netting_sets": {"C": {"csa": csa}},
        "market": market | {"credit": {"C": {"model": "curve", "hazard_rates": 0, "recovery": 0.4}}},
    }
    return write_job(folder, [f"T,C,{row}"], f"trade_id,counterparty,{header}", base, **changes)


def put_job(folder, method, **changes):
    market = {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": 0.05}},
        "equities": {"S": {"currency": "EUR", "spot": 100, "volatility": 0.3}},
    }
    header = "product,equity,quantity,strike,position,option_type,expiry"
    return _job(folder, header, "equity_option,S,1,95,long,put,1", market, method, changes)


def swaption_job(folder, method, **changes):
    curve = {repr(t): float(0.05 - 0.03 * np.exp(-0.18 * t)) for t in (np.arange(1, 145) / 24).tolist()}
    market = {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0.015, "volatility": 0.01, "zero_rates": curve}}
    }
    header = "product,currency,notional,direction,fixed_rate,start,maturity,fixed_frequency,float_frequency"
    header += ",expiry,position,settlement"
    return _job(folder, header, "swaption,EUR,10000,pay_fixed,0.04,1,6,0.25,0.25,1,long,cash", market, method, changes)


def put_margins(run):
    """[date, path]: the true margin received on the run's paths."""

    def put(time, spot):
        deviation = 0.3 * np.sqrt(1 - time) + 1e-12
        forward = spot * np.exp(0.05 * (1 - time))
        d = np.log(95 / forward) / deviation
        return (95 * ndtr(d + deviation / 2) - forward * ndtr(d - deviation / 2)) * np.exp(-0.05 * (1 - time))

    paths = run.paths()
    time = paths["time"].to_numpy()[:, None]
    spot = paths["equity"][:, 0].to_numpy().astype(float)
    left = np.minimum(PERIOD, 1 - time)
    fallen = spot * np.exp(0.005 * left - 0.3 * np.sqrt(left) * SCORE)
    return np.maximum(put(np.minimum(time + left, 1), fallen) - put(time, spot), 0)


def swaption_margins(run):
    model = load_job(run.path / "inputs/job.yaml").market.rates["EUR"]
    paths = run.paths()
    coupons = 0.01 + (PAYMENTS == 6)
    boundary = brentq(
        lambda x: sum(c * bond(model, 1, t, x) for c, t in zip(coupons, PAYMENTS, strict=True)) - 1, -1, 1
    )

    def swaption(time, factor):
        total = 0
        short = bond(model, time, 1, factor)
        for coupon, payment in zip(coupons, PAYMENTS, strict=True):
            strike = bond(model, 1, payment, boundary)
            long = bond(model, time, payment, factor)
            deviation = 0.01 * -np.expm1(-0.015 * (payment - 1)) / 0.015 * np.sqrt(-np.expm1(-0.03 * (1 - time)) / 0.03)
            h = np.log(long / (strike * short)) / (deviation + 1e-14) + deviation / 2
            total += 10000 * coupon * (strike * short * ndtr(deviation - h) - long * ndtr(-h))
        return total

    margins = []
    for time, rate in zip(paths["time"].to_numpy(), paths["short_rate"][:, 0].to_numpy(), strict=True):
        left = min(PERIOD, 1 - time)
        factor = rate.astype(float) - model.shift(time)
        risen = factor * np.exp(-0.015 * left) + SCORE * 0.01 * np.sqrt(-np.expm1(-0.03 * left) / 0.03)
        margins.append(np.maximum(swaption(min(time + left, 1), risen) - swaption(time, factor), 0))
    return np.array(margins)


def square_error(run, truth):
    return float(np.mean((run.paths()["received"][:, 0].to_numpy() - truth) ** 2))
