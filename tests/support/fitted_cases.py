"""Jobs with fitted options, and their values by means that share no code with the product."""

import numpy as np
import QuantLib as ql
from scipy.linalg import solve_banded
from scipy.special import ndtr

from tests.support.jobs import write_trades
from xva_cluster import run_job

TERMS = {"quantity": 1, "strike": 100, "expiry": 1, "position": "long"}
CALL = TERMS | {"product": "equity_option", "equity": "X", "option_type": "call"}
PUT = CALL | {"option_type": "put"}
DIGITAL = CALL | {"product": "digital_option"}
GEOMETRIC = TERMS | {"product": "basket_option", "equities": "X;Y", "average": "geometric", "option_type": "call"}
MAX_CALL = TERMS | {"product": "max_call", "equities": "X;Y"}
MIN_PUT = MAX_CALL | {"product": "min_put"}
CUSTOM = TERMS | {"product": "custom", "equities": "X", "pricer": "call"}
RATE = 0.03
CORRELATION = 0.3
SHARES = {"X": (100, 0.3, 0.0), "Y": (95, 0.2, 0.02)}  # spot, volatility, dividends
SKEW = {"times": [1], "prices": [60, 100, 140], "volatilities": [[0.45, 0.25, 0.18]]}
G2PP = {
    "model": "g2pp",
    "zero_rates": 0.04,
    "mean_reversion_1": 0.5,
    "volatility_1": 0.03,
    "mean_reversion_2": 0.05,
    "volatility_2": 0.02,
    "correlation": -0.4,
}
JOB = {
    "base_currency": "EUR",
    "trades": "trades.csv",
    "metrics": ["exposure", "cva"],
    "pathwise": False,
    "simulation": {"paths": 512, "horizon": 1, "steps": 4, "seed": 3},
    "valuation": {"paths": 8192},
    "training": {"mode": "sync"},
    "market": {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0, "zero_rates": RATE}},
        "equities": {
            name: {"currency": "EUR", "spot": spot, "volatility": volatility, "dividend_yield": dividends}
            for name, (spot, volatility, dividends) in SHARES.items()
        },
        "credit": {name: {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4} for name in "AB"},
        "correlations": [["equity.X", "equity.Y", CORRELATION]],
    },
}
# The three books of Crépey and Dixon, each with its CVA when every step's exposure is taken at its start.
_LONG_CALL = CALL | {"strike": 110, "expiry": 2}
_LONG_PUT = PUT | {"strike": 90, "expiry": 2}
BOOKS = {
    "1 call": ([_LONG_CALL], 0.15535),
    "10 calls + 5 puts": ([_LONG_CALL | {"quantity": 10}, _LONG_PUT | {"quantity": 5}], 2.23317),
    "5 calls - 5 puts": (
        [CALL | {"quantity": 5, "expiry": 2}, PUT | {"quantity": 5, "expiry": 2, "position": "short"}],
        0.60968,
    ),
}
BOOK_JOB = {
    "simulation__horizon": 2,
    "simulation__steps": 10,
    "market__rates__EUR__zero_rates": 0.0,
    "valuation__design_points": 30,
    "valuation__flows_on_date": "include",
}


def job(folder, trades, **changes):
    return write_trades(folder, trades, base=JOB, **changes)


def run(folder, trades, workers=0, **changes):
    return run_job(job(folder, trades, **changes), folder / "run", workers=workers)


def apart(trades):
    """Each in a netting set of its own, in this order."""
    return [own | {"netting_set": f"N{k}"} for k, own in enumerate(trades)]


def by(method, trades):
    return {"valuation__products": {own["product"]: method for own in trades}}


def left_sum(cube, hazard=0.01, recovery=0.4):
    """CVA with each step's exposure taken at its start, and its error."""
    losses = (1 - recovery) * -np.diff(np.exp(-hazard * cube["time"].values))
    samples = losses @ (cube["discount"].values * cube["value"].values[:, 0].clip(min=0))[:-1]
    return samples.mean(), samples.std() / np.sqrt(len(samples))


def black(forward, deviation, strike=100):
    upper = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(upper) - strike * ndtr(upper - deviation), ndtr(upper - deviation)


def exact(trade, left, x, y):
    """With `left` years to go, at these prices of X and Y."""
    (_, first, _), (_, second, dividends), bond = *SHARES.values(), np.exp(-RATE * left)
    if trade["product"] in ("equity_option", "digital_option"):
        return bond * black(x / bond, first * np.sqrt(left))[trade["product"] == "digital_option"]
    if trade["product"] == "basket_option":
        variance = (first**2 + second**2 + 2 * CORRELATION * first * second) / 4
        growth = variance / 2 - (first**2 + second**2) / 4 - dividends / 2
        return bond * black(np.sqrt(x * y) * np.exp(growth * left) / bond, np.sqrt(variance * left))[0]
    return stulz(trade["product"] == "max_call", left, x, y)


def stulz(is_max_call, left, x, y):
    """QuantLib counts whole days, so the market is scaled to leave one year."""
    today = ql.Settings.instance().evaluationDate
    count = ql.Actual365Fixed()
    quotes = [ql.SimpleQuote(0.0) for _ in SHARES]

    def process(quote, volatility, dividends):
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, own * left, count)) for own in (dividends, RATE))
        surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility * left**0.5, count)
        return ql.BlackScholesMertonProcess(ql.QuoteHandle(quote), *curves, ql.BlackVolTermStructureHandle(surface))

    kind, side = (ql.MaxBasketPayoff, ql.Option.Call) if is_max_call else (ql.MinBasketPayoff, ql.Option.Put)
    option = ql.BasketOption(kind(ql.PlainVanillaPayoff(side, 100)), ql.EuropeanExercise(today + 365))
    processes = (process(quote, *own[1:]) for quote, own in zip(quotes, SHARES.values(), strict=True))
    option.setPricingEngine(ql.StulzEngine(*processes, CORRELATION))
    values = []
    for prices in zip(x.tolist(), y.tolist(), strict=True):
        for quote, price in zip(quotes, prices, strict=True):
            quote.setValue(price)
        values.append(option.NPV())
    return np.array(values)


def skewed_call(left, x, steps=400):
    """Under SKEW, by implicit finite differences in the log price."""
    logs = np.log(100) + np.linspace(-3, 3, 1201)
    step = left / steps
    half = np.interp(logs, np.log(SKEW["prices"]), SKEW["volatilities"][0]) ** 2 / 2
    curve = step * half / 0.005**2
    slope = step * (RATE - half) / 0.01
    curve[[0, -1]] = slope[[0, -1]] = 0
    bands = np.stack([np.roll(-curve - slope, 1), 1 + RATE * step + 2 * curve, np.roll(slope - curve, -1)])
    values = (np.exp(logs) - 100).clip(min=0)
    for _ in range(steps):
        values = solve_banded((1, 1), bands, values)
    return np.interp(np.log(x), logs, values)


def misfits(result, trades, dates, reference=exact, count=256):
    """For trades that are `apart`: today's exact values, and [trade, date] root mean square errors over norms."""
    cube = result.paths().isel(path=slice(count)).load()
    found = []
    for row, trade in enumerate(trades):
        for date in dates:
            wanted = reference(trade, 1 - float(cube["time"][date]), *cube["equity"].values[date].astype(float))
            found.append(np.linalg.norm(cube["value"].values[date, row] - wanted) / np.linalg.norm(wanted))
    today = [reference(trade, 1.0, *(np.array([float(own[0])]) for own in SHARES.values()))[0] for trade in trades]
    return np.array(today), np.reshape(found, (len(trades), -1))
