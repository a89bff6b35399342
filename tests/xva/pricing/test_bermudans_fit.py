"""Bermudan options today: published values, QuantLib's finite differences, and the bounds of the fitted rule."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books
from tests.support.bermudans import foreign_market, put, swaption
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.market import Equity
from xva_cluster._xva.models.rates import G2pp, HullWhite
from xva_cluster._xva.pricing.bermudans import rights as exercise_rights
from xva_cluster._xva.pricing.bermudans.bounds import bounds
from xva_cluster._xva.pricing.bermudans.fit import ExerciseRule

AS_OF = date(2025, 1, 15)
TODAY = ql.Date.from_date(AS_OF)
COUNT = ql.Actual365Fixed()


def shares(rate=0.04, dividends=0.0):
    market = books.market_of({"EUR": HullWhite(StepCurve.flat(rate), 0.03, 0.0)})
    return replace(market, equities={"X": Equity("EUR", 100.0, 0.2, dividends)})


def flat(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, COUNT))


def test_the_published_put():
    thirteen = put(exercise_frequency=1 / 13)
    assert books.npvs([put(), thirteen, put(position="short")], shares()) == pytest.approx(
        [6.365, 6.368, -6.365], abs=6e-4
    )


def test_the_published_swaption():
    market = books.market_of({"EUR": HullWhite(StepCurve.flat(0.01), 0.5, 0.02)})
    trade = swaption(1, 10, notional=1e4, fixed_rate=0.01, float_frequency=1.0)
    assert books.npvs([trade, trade | {"settlement": "cash"}], market) == pytest.approx(311.0, abs=0.05)


@pytest.mark.parametrize(("kind", "strike"), [("put", 80), ("put", 150), ("call", 95)])
def test_equity_options_match_quantlib(kind, strike):
    dates = [date(2025, 2, 3), date(2025, 9, 15), date(2025, 10, 15), date(2027, 3, 19)]
    trade = put(
        option_type=kind, strike=strike, expiry=None, exercise_frequency=None, exercise_dates=";".join(map(str, dates))
    )
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, COUNT))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.03), flat(0.04), volatility)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if kind == "put" else ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.BermudanExercise([ql.Date.from_date(day) for day in dates]))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 800, 800))
    assert books.npvs([trade], shares(0.04, 0.03), Clock(AS_OF))[0] == pytest.approx(option.NPV(), rel=3e-4)


def dated_swaption(pays, strike):
    """Ours and QuantLib's: on TARGET, 30/360 against Euribor, callable yearly with two days' notice."""
    curve = flat(0.03)
    calendar = ql.TARGET()
    start = date(2026, 3, 31)
    end = date(2032, 3, 31)
    terms = (calendar, ql.ModifiedFollowing, ql.ModifiedFollowing, ql.DateGeneration.Forward, False)
    fixed, floating = (ql.Schedule(*map(ql.Date.from_date, (start, end)), ql.Period(p), *terms) for p in ("1Y", "6M"))
    index = ql.Euribor6M(curve)
    thirty = ql.Thirty360(ql.Thirty360.BondBasis)
    swap = ql.VanillaSwap(1 if pays else -1, 1e6, fixed, strike, thirty, floating, index, 0, ql.Actual360())
    dates = [calendar.advance(day, -2, ql.Days) for day in list(fixed)[:-1]]
    ours = swaption(start, end, fixed_rate=strike, direction="pay_fixed" if pays else "receive_fixed", expiry=None)
    ours |= {"fixed_frequency": "1Y", "float_frequency": "6M", "fixed_day_count": "30/360", "calendar": "TARGET"}
    ours |= {"index": "EURIBOR6M", "exercise_frequency": None, "exercise_dates": ";".join(day.ISO() for day in dates)}
    return ours, ql.Swaption(swap, ql.BermudanExercise(dates)), curve


@pytest.mark.parametrize(("pays", "strike"), [(True, 0.03), (False, 0.02), (False, 0.05)])
def test_hull_white_swaptions_match_quantlib(pays, strike):
    ours, theirs, curve = dated_swaption(pays, strike)
    (found,) = books.npvs([ours], books.market_of({"EUR": HullWhite(StepCurve.flat(0.03), 0.05, 0.01)}), Clock(AS_OF))
    theirs.setPricingEngine(ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, 0.05, 0.01), 300, 500))
    assert found == pytest.approx(theirs.NPV(), rel=2e-4)
    theirs.setPricingEngine(ql.TreeSwaptionEngine(ql.HullWhite(curve, 0.05, 0.01), 200))
    assert found == pytest.approx(theirs.NPV(), rel=1e-2)  # the tree is far coarser


def test_g2pp_swaptions_match_quantlib():
    ours, theirs, curve = dated_swaption(True, 0.03)
    terms = (0.5, 0.012, 0.04, 0.009, -0.7)
    (found,) = books.npvs([ours], books.market_of({"EUR": G2pp(StepCurve.flat(0.03), *terms)}), Clock(AS_OF))
    theirs.setPricingEngine(ql.FdG2SwaptionEngine(ql.G2(curve, *terms), 60, 70, 70))
    assert found == pytest.approx(theirs.NPV(), rel=1e-3)


@pytest.mark.parametrize("two_factors", [False, True])
def test_one_useful_date_is_the_european(two_factors):
    """An earlier date into the same swap is worthless. The put's is too close to its expiry to matter."""
    european = [swaption(2, 7, currency="USD", fixed_rate=0.045), put()]
    european = [row | {"exercise_frequency": None} for row in european]
    once = [row | {"exercise_dates": row["expiry"]} for row in european]
    twice = [row | {"exercise_dates": dates} for row, dates in zip(european, ["0.5;2", "0.99999;1"], strict=True)]
    values = books.npvs([*european, *once, *twice], foreign_market(two_factors)).reshape(3, 2)
    np.testing.assert_allclose(values[1], values[0], rtol=1e-12)
    np.testing.assert_allclose(values[2], values[0], rtol=2e-5)


def test_a_call_without_dividends_is_not_exercised_early():
    bermudan, european = books.npvs(
        [put(option_type="call"), put(option_type="call", exercise_frequency=None)], shares()
    )
    assert bermudan == pytest.approx(european, rel=1e-10)


def test_a_value_does_not_depend_on_the_rest_of_the_book(monkeypatch):
    trades = [
        swaption(currency="USD"),
        put(),
        swaption(0.5, 9.5, currency="USD", direction="receive_fixed"),
        swaption(),
    ]
    market = foreign_market(True)
    together = books.npvs(trades, market)
    monkeypatch.setattr(exercise_rights, "_DATES_AT_ONCE", 1)
    assert (books.npvs(trades[::-1], market)[::-1] == together).all()


def test_the_bounds_hold_the_value_and_expose_a_bad_rule():
    contracts = books.contracts_of([put()], shares())
    rule = ExerciseRule.fitted(*exercise_rights.rights_of(shares(), contracts, contracts.bermudans))
    good = bounds(rule, 1024, 1)
    books.assert_mean(np.vstack([good.lower, good.upper]), 6.365, bias=5e-4)
    # Never exercising early is worth the European's 6.004, and the upper bound still holds.
    last = len(rule.boundary) - 1
    boundary = np.append(np.full(last, 1e3), rule.boundary[-1])
    premiums = rule.premiums[rule.premiums.date == last]
    bad = bounds(replace(rule, boundary=boundary, premiums=premiums), 4096, 1)
    assert bad.lower.mean() == pytest.approx(6.004, abs=1e-3) and 6.365 < bad.upper.mean() < 6.6
