"""Quotes made from known parameters without the engine: by QuantLib, and by quadrature for FX."""

import json
import math
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import QuantLib as ql
import yaml
from scipy.integrate import quad

from tests.support.jobs import xva

AS_OF = "2025-01-15"
TODAY = ql.Date(15, 1, 2025)
DAYS = ql.Actual365Fixed()
ZERO_RATES = {"EUR": {2: 0.02, 10: 0.026, 40: 0.028}, "USD": {2: 0.042, 40: 0.04}, "EUR-EURIBOR-6M": {40: 0.031}}
HULL_WHITE = {"mean_reversion": 0.06, "volatility": 0.011}
G2PP = {"mean_reversion_1": 0.7, "volatility_1": 0.013, "mean_reversion_2": 0.04, "volatility_2": 0.009}
G2PP |= {"correlation": -0.65}
# QuantLib's G2++ engine exercises at the swap's start, and accrues in the curve's day count.
G2PP_SWAPS = "calibration.rates.EUR.quote_conventions={spot_lag: 0, fixed_day_count: ACT/365F}"
POINTS = [
    ("6M", "2Y"),
    ("1Y", "1Y"),
    ("1Y", "10Y"),
    ("2Y", "3Y"),
    ("3Y", "1Y"),
    ("5Y", "5Y"),
    ("10Y", "2Y"),
    ("7Y", "12Y"),
]


@contextmanager
def valued_today():
    before = ql.Settings.instance().evaluationDate
    ql.Settings.instance().evaluationDate = TODAY
    try:
        yield
    finally:
        ql.Settings.instance().evaluationDate = before


@cache
def curve(name):
    rates = {0: 0.0} | ZERO_RATES[name]
    dates = [TODAY + 365 * years for years in rates]
    discounts = [math.exp(-t * rate) for t, rate in rates.items()]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, DAYS))


def swaption_quote(values, expiry, tenor, offset=0.0, currency="EUR", euribor=False):
    """A payer on the currency's overnight swap, or on Euribor: its terms, premium and volatilities."""
    calendar = ql.TARGET() if currency == "EUR" else ql.UnitedStates(ql.UnitedStates.SOFR)
    rule = ql.ModifiedFollowing
    discount = curve(currency)
    year = ql.Period("1Y")
    index = ql.IborIndex("growth", year, 0, ql.Currency(), calendar, rule, False, DAYS, discount)
    index, count = (
        (ql.Euribor6M(curve("EUR-EURIBOR-6M")), ql.Thirty360(ql.Thirty360.BondBasis))
        if euribor
        else (index, ql.Actual360())
    )
    lag, count = (0, DAYS) if "correlation" in values else (2, count)
    expires = calendar.advance(TODAY, ql.Period(expiry), rule)
    start = calendar.advance(expires, lag, ql.Days)
    end = start + ql.Period(tenor)
    fixed, floating = (
        ql.Schedule(start, end, own, calendar, rule, rule, ql.DateGeneration.Backward, False)
        for own in (year, index.tenor())
    )

    def swap(strike):
        made = ql.VanillaSwap(ql.Swap.Payer, 1.0, fixed, strike, count, floating, index, 0.0, index.dayCounter())
        made.setPricingEngine(ql.DiscountingSwapEngine(discount))
        return made

    with valued_today():
        forward = swap(0.01).fairRate()
        annuity = -swap(0.01).fixedLegBPS() * 1e4
        option = ql.Swaption(swap(forward + offset), ql.EuropeanExercise(expires))
        if euribor:  # this engine projects on a curve of its own
            quotes = [[ql.QuoteHandle(ql.SimpleQuote(values[key]))] for key in ("volatility", "mean_reversion")]
            option.setPricingEngine(
                ql.Gaussian1dSwaptionEngine(ql.Gsr(discount, [], *quotes, 30), 400, 7, True, False, discount)
            )
        elif "correlation" in values:
            option.setPricingEngine(ql.G2SwaptionEngine(ql.G2(discount, *values.values()), 8, 200))
        else:
            option.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(discount, *values.values()), discount))
        premium = option.NPV()
        years = DAYS.yearFraction(TODAY, expires)
    terms = ql.Option.Call, forward + offset, forward
    return {
        "expiry": expiry,
        "tenor": tenor,
        "strike": forward + offset,
        "strike_offset": offset,
        "premium": premium,
        "receiver": premium + annuity * offset,
        "normal_volatility": ql.bachelierBlackFormulaImpliedVol(*terms, years, premium / annuity),
        "lognormal_volatility": ql.blackFormulaImpliedStdDev(*terms, premium, annuity, 0.02, 0.2, 1e-12) / years**0.5,
        "dates": {"expiry": expires.ISO(), "start": start.ISO(), "maturity": end.ISO()},
    }


def normal_quotes(values, points=POINTS, **terms):
    quotes = [swaption_quote(values, *point, **terms) for point in points]
    return [{key: own[key] for key in ("expiry", "tenor", "normal_volatility")} for own in quotes]


def fx_quote(volatility, factors, correlations, days, moneyness=1.0, spot=0.9):
    """A call on USD in EUR. `factors` are the rates' (sign, speed, volatility), and the spot is correlated last."""
    years = days / 365

    def variance(left):
        sizes = np.array(
            [*(sign * size * -math.expm1(-speed * left) / speed for sign, speed, size in factors), volatility]
        )
        return sizes @ np.array(correlations) @ sizes

    deviation = quad(variance, 0, years)[0] ** 0.5
    discount = curve("EUR").discount(years)
    forward = spot * curve("USD").discount(years) / discount
    price = ql.blackFormula(ql.Option.Call, moneyness * forward, forward, deviation, discount)
    return {"expiry": f"{days}D", "strike": moneyness * forward, "volatility": deviation / years**0.5, "price": price}


def rate_entry(currency, model="hull_white", **values):
    return {"model": model, "zero_rates": ZERO_RATES[currency]} | values


def write_calibration(folder, quotes, market=None, **keys):
    """`quotes` are rows by `block.name`, each written to a file that its entry names."""
    folder.mkdir(parents=True, exist_ok=True)
    job = {"as_of": AS_OF, "base_currency": "EUR", "market": {"rates": {"EUR": rate_entry("EUR")}} | (market or {})}
    job |= {"calibration": {}} | keys
    for place, rows in quotes.items():
        block, _, name = place.partition(".")
        pd.DataFrame(rows).to_csv(folder / f"{place}.csv", index=False)
        job["calibration"].setdefault(block, {})[name] = {"quotes": f"{place}.csv"}
    (folder / "fit.yaml").write_text(yaml.safe_dump(job, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return folder / "fit.yaml"


def calibrate(job, *overrides, out="out"):
    """The exit status."""
    return xva("calibrate", job, "--out", job.parent / out, *(part for own in overrides for part in ("--set", own)))


def summary_of(job, out="out"):
    return json.loads((job.parent / out / "summary.json").read_text())


def values_of(fit):
    return {name: own["value"] for name, own in fit["parameters"].items()}
