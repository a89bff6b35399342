"""Options and equity forwards against QuantLib's engines."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

from tests.support import quantlib

EXPIRY = date(2027, 3, 15)


def hull_white(world, currency):
    model = world.market.rates[currency]
    return ql.HullWhite(world.discount[currency], model.mean_reversion, model.volatility)


def add_own_index(world):
    """With no holidays, as the Gaussian1d engines project over the index's tenor, not the coupon's period."""
    world.market = replace(world.market, projections={"EUR-OWN": world.market.projections["EUR-EURIBOR-6M"]})
    curve = world.indices["EUR-EURIBOR-6M"].forwardingTermStructure()
    terms = (ql.Period("6M"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, ql.Actual365Fixed())
    world.indices["EUR-OWN"] = ql.IborIndex("Own", *terms, curve)


def swaption_and_trade(world, index, start, direction, strike):
    currency = index[:3]
    terms = {"start": start, "maturity": date(2034, 3, start.day), "calendar": "none" if currency == "EUR" else "UK"}
    fixed, floating = (quantlib.schedule_of(terms | {"frequency": tenor}) for tenor in ("1Y", "6M"))
    kind = ql.Swap.Payer if direction == "pay_fixed" else ql.Swap.Receiver
    rate = world.indices[index]
    swap = ql.VanillaSwap(
        kind, 1.0, fixed, strike, ql.Thirty360(ql.Thirty360.BondBasis), floating, rate, 0.0, rate.dayCounter()
    )
    trade = terms | {"product": "swaption", "currency": currency, "notional": 1, "index": index, "expiry": EXPIRY}
    trade |= {"direction": direction, "fixed_rate": strike, "position": "long", "settlement": "physical"}
    trade |= {"fixed_frequency": "1Y", "float_frequency": "6M", "fixed_day_count": "30/360"}
    return ql.Swaption(swap, ql.EuropeanExercise(ql.Date.from_date(EXPIRY))), trade


@pytest.mark.parametrize("direction", ["pay_fixed", "receive_fixed"])
@pytest.mark.parametrize("strike", [0.02, 0.047, 0.06])
def test_a_swaption_matches_jamshidian(world, direction, strike):
    swaption, trade = swaption_and_trade(world, "GBP-LIBOR-6M", EXPIRY, direction, strike)
    swaption.setPricingEngine(ql.JamshidianSwaptionEngine(hull_white(world, "GBP")))
    actual = world.npvs([trade, trade | {"settlement": "cash"}, trade | {"position": "short"}])
    np.testing.assert_allclose(actual, 1.2 * swaption.NPV() * np.array([1, 1, -1]), rtol=0, atol=1e-7)


@pytest.mark.parametrize("direction", ["pay_fixed", "receive_fixed"])
def test_a_dual_curve_swaption_matches_numerical_integration(world, direction):
    add_own_index(world)
    swaption, trade = swaption_and_trade(world, "EUR-OWN", date(2027, 3, 17), direction, 0.036)
    model = ql.Gsr(world.discount["EUR"], [], [ql.makeQuoteHandle(0.01)], [ql.makeQuoteHandle(0.04)], 20.0)
    swaption.setPricingEngine(ql.Gaussian1dSwaptionEngine(model, 1024, 8.0, True, False, world.discount["EUR"]))
    assert world.npvs([trade])[0] == pytest.approx(swaption.NPV(), abs=1e-6)


def test_a_swap_may_start_at_the_expiry_despite_its_fixing_lag(world):
    _, payer = swaption_and_trade(world, "EUR-EURIBOR-6M", EXPIRY, "pay_fixed", 0.036)
    contracts = world.contracts([payer, payer | {"settlement": "cash"}])
    assert np.nanmin(contracts.underlyings.fixing) == contracts.options.expiry[0]
    assert contracts.options.cash.tolist() == [False, True]
    swap = payer | {"product": "swap", "expiry": None, "position": None, "settlement": None}
    call, put, forward = world.npvs([payer, payer | {"direction": "receive_fixed"}, swap])
    assert call - put == pytest.approx(forward, abs=1e-10)


@pytest.mark.parametrize("start", [date(2024, 9, 16), date(2026, 6, 30)], ids=["seasoned", "forward"])
@pytest.mark.parametrize("strikes", [{"cap_rate": 0.012}, {"floor_rate": 0.05}, {"cap_rate": 0.05, "floor_rate": 0.03}])
def test_caps_and_floors_match_the_hull_white_engine(world, start, strikes):
    """On one curve and with no fixing lag, as that engine knows neither."""
    terms = {"start": start, "maturity": date(2032, 3, 16), "frequency": "6M", "calendar": "UK", "spread": 0.001}
    terms |= {"currency": "GBP", "index": "GBP-LIBOR-6M", "notional": 1.0, "final_notional": 0.5}
    product = {("cap_rate",): "cap", ("floor_rate",): "floor"}.get(tuple(strikes), "collar")
    leg = quantlib.floating_leg(terms, world.indices["GBP-LIBOR-6M"], 0.001)
    option = getattr(ql, product.title())(leg, *([strike] for strike in strikes.values()))
    option.setPricingEngine(ql.AnalyticCapFloorEngine(hull_white(world, "GBP")))
    trade = terms | strikes | {"product": product}
    actual = world.npvs([trade | {"position": "long"}, trade | {"position": "short"}])
    np.testing.assert_allclose(actual, 1.2 * option.NPV() * np.array([1, -1]), rtol=0, atol=1e-10)


def test_a_dual_curve_cap_matches_numerical_integration(world):
    add_own_index(world)
    terms = {"start": date(2025, 6, 16), "maturity": date(2030, 6, 16), "frequency": "6M"}
    terms |= {"currency": "EUR", "notional": 1.0, "index": "EUR-OWN"}
    cap = ql.Cap(quantlib.floating_leg(terms, world.indices["EUR-OWN"]), [0.03])
    model = ql.Gsr(world.discount["EUR"], [], [ql.makeQuoteHandle(0.01)], [ql.makeQuoteHandle(0.04)], 20.0)
    cap.setPricingEngine(ql.Gaussian1dCapFloorEngine(model, 1024, 8.0, True, False, world.discount["EUR"]))
    actual = world.npvs([terms | {"product": "cap", "cap_rate": 0.03, "position": "long"}])[0]
    assert actual == pytest.approx(cap.NPV(), abs=1e-6)


def black(world, kind, forward, strike, volatility, currency):
    expiry = ql.Date.from_date(EXPIRY)
    deviation = volatility * np.sqrt((expiry - world.today) / 365)
    discount = world.discount[currency].discount(expiry)
    return world.market.spot(currency) * ql.blackFormula(
        getattr(ql.Option, kind.title()), strike, forward, deviation, discount
    )


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(
    ("bought", "sold", "strike", "volatility"),
    [("USD", "EUR", 0.85, 0.12), ("EUR", "USD", 1.2, 0.12), ("GBP", "USD", 1.3, np.sqrt(0.0208 - 0.8 * 0.0096))],
)
def test_an_fx_option_matches_black_when_rates_are_certain(world_of, kind, bought, sold, strike, volatility):
    world = world_of(rate_volatility=0.0)
    worth = [
        world.market.spot(name) * world.discount[name].discount(ql.Date.from_date(EXPIRY)) for name in (bought, sold)
    ]
    expected = 100 * black(world, kind, worth[0] / worth[1], strike, volatility, sold)
    trade = {"product": "fx_option", "buy_currency": bought, "buy_amount": 100, "sell_currency": sold}
    trade |= {"sell_amount": 100 * strike, "expiry": EXPIRY, "option_type": kind}
    actual = world.npvs([trade | {"position": "long"}, trade | {"position": "short"}])
    np.testing.assert_allclose(actual, [expected, -expected], rtol=1e-10)


@pytest.mark.parametrize("name", ["ACME", "ZETA"])
def test_equity_trades_match_black_when_rates_are_certain(world_of, name):
    world = world_of(rate_volatility=0.0)
    equity = world.market.equities[name]
    time = (EXPIRY - world.as_of).days / 365
    forward = equity.spot * np.exp(-equity.dividend_yield * time) / world.discount[equity.currency].discount(time)
    strike = 1.1 * equity.spot
    call, put = (
        7 * black(world, kind, forward, strike, equity.volatility, equity.currency) for kind in ("call", "put")
    )
    shares = {"equity": name, "quantity": 7, "strike": strike, "position": "long"}
    option = shares | {"product": "equity_option", "expiry": EXPIRY}
    purchase = shares | {"product": "equity_forward", "maturity": EXPIRY}
    trades = [option | {"option_type": "call"}, option | {"option_type": "put", "position": "short"}]
    trades += [purchase | {"currency": equity.currency}, purchase | {"position": "short"}]
    np.testing.assert_allclose(world.npvs(trades), [call, -put, call - put, put - call], rtol=1e-10)


def test_the_long_side_pays_a_premium_that_is_still_due(world):
    option = {"product": "equity_option", "equity": "ZETA", "quantity": 1, "strike": 40, "expiry": EXPIRY}
    option |= {"option_type": "call", "position": "long"}
    due = option | {"premium": 3, "premium_currency": "USD", "premium_date": EXPIRY}
    free, *others = world.npvs([option, due, due | {"position": "short"}, due | {"premium_date": date(2024, 1, 5)}])
    cost = 3 * 0.9 * world.discount["USD"].discount(ql.Date.from_date(EXPIRY))
    np.testing.assert_allclose(others, [free - cost, cost - free, free], rtol=1e-12)
