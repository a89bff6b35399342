"""Option quotes under a local volatility, by QuantLib's backward finite differences."""

import math

import numpy as np
import QuantLib as ql
import yaml
from scipy.interpolate import RegularGridInterpolator

from tests.support.calibration_cases import DAYS, TODAY, valued_today, write_calibration

SPOT = 80.0
DIVIDEND = 0.015
ZERO_RATES = {0.5: 0.05, 1: 0.04, 2: 0.025, 6: 0.03}  # steep, so that a flat carry would show
KNOWN = {
    "times": [1 / 12, 0.25, 0.75, 2.0, 5.0],
    "prices": [SPOT * own for own in (0.5, 0.7, 0.85, 0.93, 1.0, 1.07, 1.2, 1.6)],
    "volatilities": [
        [0.70, 0.52, 0.35, 0.25, 0.17, 0.14, 0.17, 0.25],
        [0.58, 0.43, 0.30, 0.23, 0.18, 0.15, 0.15, 0.20],
        [0.48, 0.36, 0.27, 0.23, 0.20, 0.17, 0.15, 0.17],
        [0.41, 0.32, 0.26, 0.23, 0.21, 0.19, 0.17, 0.16],
        [0.35, 0.29, 0.25, 0.24, 0.22, 0.21, 0.19, 0.17],
    ],
}


def market(**equity):
    rates = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 1e-6, "zero_rates": ZERO_RATES}
    share = {"currency": "EUR", "spot": SPOT, "dividend_yield": DIVIDEND} | equity
    return {"rates": {"EUR": rates}, "equities": {"X": share}}


def log_forward(times):
    accrued = np.interp(times, [0, *ZERO_RATES], [0, *(time * rate for time, rate in ZERO_RATES.items())])
    return math.log(SPOT) + accrued - DIVIDEND * times


def points(days, deviations):
    """(days, strike), so many deviations of 20% from the forward."""
    return [(own, math.exp(log_forward(own / 365) + z * 0.2 * (own / 365) ** 0.5)) for own in days for z in deviations]


def quantlib_volatilities(grid, options, nodes=200):
    """Of (days, strike) options, under a job's `local_volatility`."""
    times = np.array(grid["times"], dtype=float)
    logs = np.log(np.array(grid["prices"], dtype=float))
    # QuantLib is linear in the price, so it is given many.
    fine = np.union1d(np.linspace(logs[0], logs[-1], 150).round(9), logs.round(9)).clip(logs[0], logs[-1])
    bilinear = RegularGridInterpolator((times, logs), np.array(grid["volatilities"], dtype=float))
    values = bilinear(tuple(np.meshgrid(times, fine)))
    surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), np.exp(fine).tolist(), ql.Matrix(values.tolist()), DAYS)
    surface.enableExtrapolation()
    pillars = {0: 0.0} | ZERO_RATES
    dates = [TODAY + round(730 * time) for time in pillars]  # on a clock of half days, to put a pillar at 0.5
    curve = ql.DiscountCurve(dates, [math.exp(-time * rate) for time, rate in pillars.items()], DAYS)
    daily = [curve.discount(TODAY + 2 * day) for day in range(6 * 365)]
    rates = ql.DiscountCurve([TODAY + day for day in range(len(daily))], daily, DAYS)
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, DIVIDEND, DAYS)),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.35, DAYS)),  # sizes the mesh
        ql.LocalVolTermStructureHandle(surface),
    )
    engine = ql.FdBlackScholesVanillaEngine(process, nodes // 2, nodes, 0, ql.FdmSchemeDesc.Douglas(), True)
    found = []
    with valued_today():
        for days, strike in options:
            forward = math.exp(log_forward(days / 365))
            side = ql.Option.Call if strike > forward else ql.Option.Put
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(TODAY + days))
            option.setPricingEngine(engine)
            deviation = ql.blackFormulaImpliedStdDev(side, strike, forward, option.NPV(), daily[days], 0, 0.2, 1e-10)
            found.append(deviation / (days / 365) ** 0.5)
    return np.array(found)


def quote_table(options, volatilities):
    return [
        {"expiry": f"{days}D", "strike": strike, "volatility": float(volatility)}
        for (days, strike), volatility in zip(options, volatilities, strict=True)
    ]


def write_fit(folder, rows, spec=None, extra_market=None, **keys):
    path = write_calibration(folder, {"local_volatility.X": rows}, market() | (extra_market or {}), **keys)
    job = yaml.safe_load(path.read_text())
    job["calibration"]["local_volatility"]["X"] |= spec or {}
    path.write_text(yaml.safe_dump(job, sort_keys=False))
    return path


def written_grid(out):
    return yaml.safe_load((out / "market.yaml").read_text())["market"]["equities"]["X"]["local_volatility"]
