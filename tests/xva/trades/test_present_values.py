"""Today's values of every product against QuantLib and ORE."""

import csv
import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books
from tests.support.books import Tenor
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.rates import HullWhite

CASE = Path(__file__).parents[2] / "data" / "ore" / "three_ccy"
PARAMETERS = json.loads((CASE / "params.json").read_text())
AS_OF = date.fromisoformat(PARAMETERS["asof"])
DAY_COUNT = ql.Actual365Fixed()


def rows_of(name):
    return list(csv.DictReader((CASE / name).read_text().splitlines()))


def pillars_of(currency):
    zero_rates = PARAMETERS["currencies"][currency]["zero_rates"]
    return np.array([(date.fromisoformat(day) - AS_OF).days for day in zero_rates]), np.array([*zero_rates.values()])


@pytest.fixture(scope="module")
def market():
    rates = {}
    for currency, terms in PARAMETERS["currencies"].items():
        days, zero_rates = pillars_of(currency)
        curve = StepCurve.from_zero_rates(days / 365, zero_rates)
        rates[currency] = HullWhite(curve, terms["mean_reversion"], terms["volatility"])
    return books.market_of(rates, {name: (fx["spot"], fx["volatility"]) for name, fx in PARAMETERS["fx"].items()})


def trade_of(legs):
    """From ORE's rows, one a leg."""
    first, second = legs
    end = date.fromisoformat(first["end"])
    if first["product"] == "swap":
        terms = {"currency": first["currency"], "notional": first["notional"], "fixed_rate": first["rate"]}
        terms |= {f"{leg['leg']}_frequency": Tenor(int(leg["months"])) for leg in legs}
        start = date.fromisoformat(first["start"])
        return books.swap(start, end, direction=f"{first['direction']}_fixed", spread=second["rate"], **terms)
    terms = {}
    for leg in legs:
        if first["product"] == "fx_forward":
            side = {"receive": "buy", "pay": "sell"}[leg["direction"]]
            terms |= {f"{side}_currency": leg["currency"], f"{side}_amount": leg["notional"]}
        else:
            own = {"currency": leg["currency"], "notional": leg["notional"], "frequency": Tenor(int(leg["months"]))}
            own["rate" if leg["leg"] == "fixed" else "spread"] = leg["rate"]
            terms |= {f"{leg['direction']}_{name}": value for name, value in own.items()}
    if first["product"] == "fx_forward":
        return books.fx_forward(end, **terms)
    return books.xccy_swap(date.fromisoformat(first["start"]), end, **terms)


def quantlib_leg_value(currency, start, end, months, *, rate=None, spread=0.0, exchange_options=False):
    """Per unit of notional, in base currency. Each floating coupon is the forward over its own period."""
    today = ql.Date.from_date(AS_OF)
    days, zero_rates = pillars_of(currency)
    discounts = [1.0, *np.exp(-zero_rates * days / 365)]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve([today + int(d) for d in (0, *days)], discounts, DAY_COUNT))
    start = ql.Date.from_date(start)
    end = ql.Date.from_date(end)
    period = ql.Period(months, ql.Months)
    calendar = ql.NullCalendar()
    unadjusted = ql.Unadjusted
    schedule = ql.Schedule(start, end, period, calendar, unadjusted, unadjusted, ql.DateGeneration.Forward, False)
    if rate is None:
        index = ql.IborIndex("Index", period, 0, ql.EURCurrency(), calendar, unadjusted, False, DAY_COUNT, curve)
        flows = ql.IborLeg([1.0], schedule, index, DAY_COUNT, unadjusted, spreads=[spread], withIndexedCoupons=False)
    else:
        flows = ql.FixedRateLeg(schedule, DAY_COUNT, [1.0], [rate])
    if exchange_options:
        flows = [ql.SimpleCashFlow(-1.0, start), *flows, ql.SimpleCashFlow(1.0, end)]
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        return PARAMETERS["fx"].get(currency, {"spot": 1.0})["spot"] * ql.CashFlows.npv(flows, curve, False)


def test_linear_trades_match_ore_to_the_cent(market):
    legs = [row for row in rows_of("trades.csv") if row["product"] != "swaption"]
    names = sorted({leg["trade_id"] for leg in legs})
    trades = [trade_of([leg for leg in legs if leg["trade_id"] == name]) for name in names]
    expected = {row["trade_id"]: float(row["npv"]) for row in rows_of("expected_npv.csv")}
    assert len(trades) == 15
    np.testing.assert_allclose(
        books.npvs(trades, market, Clock(AS_OF)), [expected[n] for n in names], rtol=0, atol=0.01
    )


@pytest.mark.parametrize("life", [(AS_OF, date(2055, 1, 15)), (date(2025, 8, 31), date(2031, 4, 10))], ids=str)
def test_a_swap_matches_quantlib(market, life):
    frequencies = {"fixed_frequency": Tenor(12), "float_frequency": Tenor(3)}
    trade = books.swap(*life, currency="GBP", fixed_rate=0.035, spread=-0.002, **frequencies)
    expected = quantlib_leg_value("GBP", *life, 3, spread=-0.002) - quantlib_leg_value("GBP", *life, 12, rate=0.035)
    assert books.npvs([trade], market, Clock(AS_OF))[0] == pytest.approx(1e6 * expected, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "received", "paid"),
    [
        (date(2025, 5, 31), {"spread": 0.003}, {"spread": -0.001}),
        (AS_OF, {"rate": 0.04}, {"spread": 0.0}),  # today's exchange has been paid
        (date(2022, 3, 31), {"rate": 0.04}, {"rate": 0.0}),  # seasoned
    ],
)
def test_a_cross_currency_swap_matches_quantlib(market, start, received, paid):
    end = date(2033, 2, 10)
    terms = {f"receive_{name}": v for name, v in received.items()} | {f"pay_{name}": v for name, v in paid.items()}
    trade = books.xccy_swap(start, end, pay_currency="GBP", receive_frequency=Tenor(3), pay_frequency=Tenor(6), **terms)
    expected = 1e6 * quantlib_leg_value("USD", start, end, 3, exchange_options=True, **received)
    expected -= 9.2e5 * quantlib_leg_value("GBP", start, end, 6, exchange_options=True, **paid)
    assert books.npvs([trade], market, Clock(AS_OF))[0] == pytest.approx(expected, abs=1e-4)


def test_an_fx_forward_is_two_zero_coupon_bonds(market):
    end = date(2029, 7, 1)
    bought, sold = (quantlib_leg_value(c, AS_OF, end, 120, rate=0.0, exchange_options=True) for c in ("USD", "EUR"))
    actual = books.npvs([books.fx_forward(end)], market, Clock(AS_OF))[0]
    assert actual == pytest.approx(1e6 * bought - 9e5 * sold, abs=1e-4)


@pytest.mark.parametrize(("include", "expected"), [(True, 0.92 * 1e6 - 9e5), (False, 0.0)])
def test_a_flow_paid_today_counts_only_if_asked(market, include, expected):
    assert books.npvs([books.fx_forward(AS_OF)], market, Clock(AS_OF), include)[0] == pytest.approx(expected)
