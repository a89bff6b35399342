"""Books on which the default grid is compared with a fine one, in tests and in the benchmark."""

import datetime
import math

import numpy as np

from tests.support.jobs import write_trades
from xva_cluster import run_job

TODAY = datetime.date(2026, 6, 30)
JOB = {
    "as_of": TODAY.isoformat(),
    "base_currency": "EUR",
    "bank": "BANK",
    "trades": "trades.csv",
    "metrics": ["cva", "dva", "fca"],
    "pathwise": False,
    "funding": {"borrow_spread": 0.005},
    "simulation": {"antithetic": True, "store_cube": False, "block_paths": 4096},
    "market": {
        "rates": {
            "EUR": {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008, "zero_rates": 0.02},
            "USD": {"model": "hull_white", "mean_reversion": 0.05, "volatility": 0.01, "zero_rates": 0.035},
        },
        "fx": {"USD": {"spot": 1.0, "volatility": 0.1}},
        "equities": {"X": {"currency": "EUR", "spot": 100, "volatility": 0.25, "dividend_yield": 0.01}},
        "credit": {
            "BANK": {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4},
            "A": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4},
        },
        "correlations": [["rates.EUR", "rates.USD", 0.5], ["rates.USD", "fx.USD", 0.2]],
    },
}
CSAS = {
    "paid": {},
    "unpaid": {"mpor_flows": "unpaid"},
    "threshold": {"threshold_receive": 60_000, "threshold_pay": 60_000},
    "minimum": {"mpor_flows": "unpaid", "mta_receive": 100_000, "mta_pay": 100_000},
    "one_way": {"direction": "receive_only", "mta_receive": 50_000, "independent_amount": 10_000, "mpor_days": 20},
}


def day(days):
    return (TODAY + datetime.timedelta(int(days))).isoformat()


def swap(start, years, **columns):
    """From a day that is counted from today."""
    terms = {"product": "swap", "currency": "EUR", "notional": 1e7, "direction": "pay_fixed", "fixed_rate": 0.02}
    legs = {"fixed_frequency": "1Y", "float_frequency": "6M"}
    return terms | legs | {"start": day(start), "maturity": day(start + round(365.25 * years))} | columns


def forward(days, dollars=1e7, **columns):
    first, second = ("buy", "sell") if dollars > 0 else ("sell", "buy")
    euros = round(abs(dollars) * math.exp(-0.015 * days / 365))
    row = {f"{first}_currency": "USD", f"{first}_amount": abs(dollars), f"{second}_currency": "EUR"}
    return row | {f"{second}_amount": euros, "product": "fx_forward", "maturity": day(days)} | columns


def put(days, strike=100, **columns):
    terms = {"product": "equity_option", "equity": "X", "quantity": 3e4, "position": "long", "option_type": "put"}
    return terms | {"strike": strike, "expiry": day(days)} | columns


def swaption(start, years, **columns):
    return swap(start, years, product="swaption", expiry=day(start), position="long", settlement="cash") | columns


def random_trade(random, longest):
    """Of any product that has a formula, ending within `longest` days."""
    days = int(np.exp(random.uniform(np.log(30), np.log(longest))))
    start = int(random.integers(1, longest // 3))
    years = random.uniform(0.4, 0.65) * longest / 365
    direction = random.choice(["pay_fixed", "receive_fixed"])
    position = random.choice(["long", "short"])
    frequency = random.choice(["1M", "3M", "6M"])
    rates = {"direction": direction, "fixed_rate": round(random.uniform(0.015, 0.025), 4), "float_frequency": frequency}
    rates["notional"] = round(random.uniform(1e7, 4e7))
    dollars = round(random.uniform(1e6, 4e6))
    period = {"start": day(start), "maturity": day(start + round(365 * years)), "frequency": frequency}
    choices = [
        swap(start, years, **rates),
        swap(start, years, **rates | {"currency": "USD", "fixed_rate": 0.035, "float_compounded": "yes"}),
        swaption(start, years, **rates, position=position, settlement=random.choice(["cash", "physical"])),
        {"product": "cap", "currency": "EUR", "notional": 4e7, "position": position, "cap_rate": 0.02} | period,
        {"product": "xccy_swap", "receive_currency": "USD", "pay_currency": "EUR", "pay_rate": 0.02}
        | {"receive_notional": dollars, "pay_notional": dollars}
        | period,
        forward(days, dollars),
        forward(days, -dollars),
        forward(days, dollars, product="fx_option", maturity="", expiry=day(days), position=position),
        put(days, round(random.uniform(90, 110)), position=position),
        put(days, product="equity_forward", expiry="", option_type="", maturity=day(days), position=position),
        put(days, product="digital_option", quantity=2e5, position=position),
    ]
    return choices[random.integers(len(choices))]


def random_sets(seed, count, longest):
    """(trades, CSA or None) by name: one to four trades each, and every other set under one of `CSAS`."""
    random = np.random.default_rng(seed)
    kinds = [random.choice(list(CSAS)) if number % 2 else "plain" for number in range(count)]
    return {
        f"{kind}{number}": ([random_trade(random, longest) for _ in range(random.integers(1, 5))], CSAS.get(kind))
        for number, kind in enumerate(kinds)
    }


def write_sets(folder, sets, **changes):
    trades = [trade | {"netting_set": name} for name, (held, _) in sets.items() for trade in held]
    agreements = {name: {} if csa is None else {"csa": csa} for name, (_, csa) in sets.items()}
    return write_trades(folder, trades, base=JOB, netting_sets=agreements, **changes)


def run_sets(folder, sets, paths, **changes):
    """The figures by netting set."""
    job = write_sets(folder, sets, simulation__paths=paths, **changes)
    return run_job(job, folder / "run", workers=0).summary["netting_sets"]


def run_daily(folder, sets, paths, **changes):
    """ORE's rule on every day, which knows nothing of sampled times.

    A day counts with the exposure at its end, just after its payments. So that the last day of a trade is not lost,
    the figures are the mean of a run that leaves the flows on a date out and one that does not.
    """
    runs = [
        run_sets(folder / flows, sets, paths, simulation__step="1D", valuation__flows_on_date=flows, **changes)
        for flows in ("exclude", "include")
    ]
    return {
        name: {
            metric: {key: (runs[0][name][metric][key] + runs[1][name][metric][key]) / 2 for key in ("value", "stderr")}
            for metric in figures
        }
        for name, figures in runs[0].items()
    }


def gaps(found, reference, metrics=("cva", "dva", "fca")):
    """(set, metric, relative gap, its standard error). A figure is judged against a tenth of the set's largest, if
    that is more: where a set has almost no exposure on one side, a share of that side's figure says nothing.
    """
    for name, figures in reference.items():
        floor = max(figures[metric]["value"] for metric in metrics) / 10
        for metric in metrics:
            ours = found[name][metric]
            theirs = figures[metric]
            size = max(theirs["value"], floor)
            yield (
                name,
                metric,
                (ours["value"] - theirs["value"]) / size,
                math.hypot(ours["stderr"], theirs["stderr"]) / size,
            )


def misses(found, reference, tolerance, metrics=("cva", "dva", "fca")):
    """The gaps beyond the tolerance plus three standard errors."""
    return [row for row in gaps(found, reference, metrics) if abs(row[2]) > tolerance + 3 * row[3]]
