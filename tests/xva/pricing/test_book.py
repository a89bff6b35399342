"""Expected values and exposures against no-arbitrage prices."""

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books
from tests.support.oracle import Oracle, payments
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.rates import HullWhite

PATHS = 2**16


def discounted_values(market, times, trades, seed=1, count=PATHS):
    paths = books.simulate(books.compiled_book_of(market, times, trades, seed=seed), count)
    return paths.value[:, 0] * paths.discount


def test_discounted_value_plus_discounted_paid_flows_is_a_martingale():
    market = books.three_currencies()
    times = books.grid(6, 24)
    trades = [books.swap(0.25, 5.25), books.xccy_swap(0.5, 5.5, pay_rate=0.02), books.fx_forward(2.0)]
    compiled = books.compiled_book_of(market, times, trades)
    paths = books.simulate(compiled, 2**15)
    oracle = Oracle(market, compiled, books.history_of(compiled, 2**15))
    paid = np.zeros_like(paths.discount)
    for payment in (payment for trade in trades for payment in payments(trade)):
        date = round(payment.time * 4)
        paid[date] += oracle.value(payment, date) * paths.discount[date]
    gains = paths.value[:, 0] * paths.discount + paid.cumsum(axis=0)
    books.assert_mean(gains[1:], books.npvs(trades, market).sum())
    # Nor can the gains be foreseen from the value.
    foresight = np.diff(gains[1:23], axis=0) * (gains[1:22] - gains[1:22].mean(axis=1, keepdims=True))
    books.assert_mean(foresight, 0.0)


@pytest.mark.parametrize("steps", [5, 20])
def test_off_the_grid_the_expected_value_is_todays_value_of_the_later_flows(steps):
    market = books.three_currencies()
    times = books.grid(5, steps)
    trades = books.mixed_trades()
    compiled = books.compiled_book_of(market, times, trades)
    today = Oracle(market, compiled, books.history_of(compiled, 1))
    flows = [payment for trade in trades for payment in payments(trade)]
    expected = [sum(today.value(flow, 0)[0] for flow in flows if flow.time > time + 1e-8) for time in times[1:]]
    books.assert_mean(discounted_values(market, times, trades)[1:], expected)


@pytest.mark.parametrize("hedged", [False, True], ids=["alone", "hedged_in_a_correlated_currency"])
def test_off_grid_fixings_give_the_exposure_of_a_grid_that_holds_them(hedged):
    """In a swap's last periods the fixed coupon is most of the value, so a wrong fixing shows."""
    rates = {"EUR": books.hull_white(), "USD": books.hull_white()}
    market = books.market_of(rates, {"USD": (1.0, 0.05)}, None, {"rates.EUR rates.USD": 0.9})
    trades = [books.swap(0.6, 2.6, float_frequency=1.0)]
    if hedged:
        trades.append(trades[0] | {"currency": "USD", "direction": "receive_fixed"})
    bridged = discounted_values(market, books.grid(2, 2), trades, count=2**18)[1:]
    stepped = discounted_values(market, [0, 0.6, 1, 1.6, 2], trades, seed=2, count=2**18)[[2, 4]]
    for sign in (1, -1):
        books.assert_mean(np.maximum(sign * bridged, 0) - np.maximum(sign * stepped, 0), 0.0)


@pytest.mark.parametrize(("rate", "speed", "volatility"), [(0.025, 0.03, 0.01), (0.05, 0.3, 0.02)])
def test_exposures_on_reset_dates_are_jamshidian_swaption_prices(rate, speed, volatility):
    market = books.market_of({"EUR": HullWhite(StepCurve.flat(rate), speed, volatility)})
    values = discounted_values(market, books.grid(9, 9), [books.swap(0.0, 10.0, fixed_rate=0.03)], count=2**18)[1:]

    today = ql.Date(15, 1, 2025)
    day_count = ql.Actual365Fixed()
    calendar = ql.NullCalendar()
    year = ql.Period("365D")
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, day_count))
    index = ql.IborIndex("Index", year, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, day_count, curve)
    engine = ql.JamshidianSwaptionEngine(ql.HullWhite(curve, speed, volatility))

    def swaption(side, expiry):
        schedule = ql.Schedule([today + 365 * k for k in range(expiry, 11)])
        swap = ql.VanillaSwap(side, 1e6, schedule, 0.03, day_count, schedule, index, 0.0, day_count, ql.Unadjusted)
        option = ql.Swaption(swap, ql.EuropeanExercise(schedule[0]))
        option.setPricingEngine(engine)
        return option.NPV()

    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        for side, sign in ((ql.Swap.Payer, 1), (ql.Swap.Receiver, -1)):
            books.assert_mean(np.maximum(sign * values, 0), [swaption(side, expiry) for expiry in range(1, 10)])
