"""Instruments' prices against QuantLib and closed forms, and their gains along paths."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql

from tests.support.books import (
    assert_mean,
    cir_credit,
    compiled_book_of,
    curve_credit,
    grid,
    hull_white,
    market_of,
    swap,
    vasicek,
)
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.models.credit import Cir, Credit
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.market import Equity, Fx
from xva_cluster._xva.risk.sensitivities.instruments import Instruments

EUR = (0.01, 0.5, 0.03, 0.02)
USD = (0.04, 0.2, 0.02, 0.025)
TIMES = np.array([0.1, 0.6, 1.0, 3.3, 7.0])
CREDIT = {
    "A": cir_credit(0.05, 0.4, 0.1, 0.2),
    "B": Credit(StepCurve(np.array([1.0, 5.0]), np.array([0.03, 0.08])), 0.4),
    "SHOCK": Credit(Cir(0.04, 0.3, 0.02, 0.1), 0.0, ("A", "B")),
}
MARKET = replace(
    market_of(
        {"EUR": vasicek(*EUR), "USD": vasicek(*USD)},
        {"USD": (0.9, 0.2)},
        CREDIT,
        {"rates.USD fx.USD": 0.6, "rates.EUR rates.USD": 0.4},
    ),
    equities={"X": Equity("USD", 50.0, 0.3, 0.03)},
)


def instruments_of(market):
    return Instruments.of(
        market, dict.fromkeys(market.currencies, TIMES), {"USD": TIMES}, {"X": TIMES}, {"A": TIMES, "B": TIMES[1:]}
    )


def moved(eur=EUR, usd=USD, fx=0.9, equity=50.0, intensity=0.05):
    return replace(
        MARKET,
        rates={"EUR": vasicek(*eur), "USD": vasicek(*usd)},
        fx={"USD": Fx(fx, 0.2)},
        equities={"X": Equity("USD", equity, 0.3, 0.03)},
        credit=CREDIT | {"A": cir_credit(intensity, 0.4, 0.1, 0.2)},
    )


def bonds(terms):
    return np.array([ql.Vasicek(*terms, 0.0).discountBond(0.0, time, terms[0]) for time in TIMES])


def test_bonds_and_forwards_against_quantlib():
    instruments = instruments_of(MARKET)
    eur = (0.02, 0.4, 0.035, 0.01)
    usd = (0.03, 0.3, 0.03, 0.02)
    today = instruments.values(MARKET)
    np.testing.assert_allclose(today[:10], [*bonds(EUR), *bonds(USD)], rtol=1e-12)
    np.testing.assert_allclose(today[10:], 0, atol=1e-14)
    fx_strike = 0.9 * bonds(USD) / bonds(EUR)
    equity_strike = 50 * np.exp(-0.03 * TIMES) / bonds(USD)
    expected = [
        bonds(eur) - bonds(EUR),
        1.1 * (bonds(usd) - bonds(USD)) / 0.9,
        (1.1 * bonds(usd) - fx_strike * bonds(eur)) / 0.9,
        1.1 * (58 * np.exp(-0.03 * TIMES) - equity_strike * bonds(usd)) / (0.9 * 50),
    ]
    change = pickle.loads(pickle.dumps(instruments)).values(moved(eur, usd, 1.1, 58.0)) - today
    np.testing.assert_allclose(change[:20], np.concatenate(expected), atol=1e-12)


@pytest.mark.parametrize("terms", [(0.02, 0.4, 0.05, 0.15), (0.3, 2.0, 0.1, 0.5)])
def test_cir_survival_against_quantlib(terms):
    intensity, speed, long_run, volatility = terms
    model = ql.CoxIngersollRoss(intensity, long_run, speed, volatility)
    level, loading = Cir(*terms).exponents(TIMES)
    expected = [model.discountBond(0.0, time, intensity) for time in TIMES]
    np.testing.assert_allclose(np.exp(level - loading * intensity), expected, rtol=1e-12)


@pytest.mark.parametrize("speed", [0.0, 0.4])
@pytest.mark.parametrize("volatility", [0.0, 1e-9, 0.2])
def test_cir_survival_at_its_bounds(speed, volatility):
    model = Cir(0.02, speed, 0.05, volatility)
    level, loading = model.exponents(TIMES)
    np.testing.assert_allclose(np.exp(level - loading * 0.02), [model.survival(time) for time in TIMES], rtol=1e-12)


@pytest.mark.parametrize("months", [12, 61, 120])
def test_cds_against_quantlib(months):
    today = ql.Date(15, 1, 2025)
    count = ql.Thirty360(ql.Thirty360.BondBasis)

    def market(rate, hazard):
        shock = Credit(StepCurve.flat(0.01), 0.0, ("A",))
        curve = replace(hull_white(), curve=StepCurve.flat(rate))
        return market_of({"EUR": curve}, credit={"A": curve_credit(hazard - 0.01), "SHOCK": shock})

    def theirs(rate, hazard, spread):
        dates = ql.Schedule([today + ql.Period(month, ql.Months) for month in range(months + 1)])
        cds = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, spread, dates, ql.Unadjusted, count)
        survival = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(hazard)), count)
        discount = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count))
        cds.setPricingEngine(ql.MidPointCdsEngine(ql.DefaultProbabilityTermStructureHandle(survival), 0.3, discount))
        return cds.couponLegNPV() + cds.defaultLegNPV(), -spread * cds.defaultLegNPV() / cds.couponLegNPV()

    instruments = Instruments.of(market(0.03, 0.02), cds={"A": [months / 12]}, cds_loss=0.7)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        spread = theirs(0.03, 0.02, 0.01)[1]
        value = theirs(0.05, 0.04, spread)[0]
    # QuantLib rounds the middle of each month to a day.
    assert instruments.strips[0].spreads.item() == pytest.approx(spread, rel=1e-4)
    assert instruments.values(market(0.05, 0.04)).item() == pytest.approx(value, rel=1e-4)


def test_run_on_gains_are_the_values_in_a_market_that_starts_there():
    instruments = instruments_of(MARKET)
    random = np.random.default_rng(1)
    factors = random.normal(0, 0.01, (2, 600))
    fx, equity, intensity = random.lognormal(0, 0.2, (3, 1, 600))
    gains = instruments.run_on_gains(factors, 0.9 * fx, 50 * equity, {"A": 0.05 * intensity[0]})
    assert (gains.shape, gains.dtype) == ((len(instruments), 600), np.float32)
    for path in (0, 599):
        eur, usd = ((terms[0] + factor, *terms[1:]) for terms, factor in zip((EUR, USD), factors[:, path], strict=True))
        market = moved(eur, usd, 0.9 * fx[0, path], 50 * equity[0, path], 0.05 * intensity[0, path])
        np.testing.assert_allclose(gains[:, path], instruments.values(market) - instruments.values(MARKET), rtol=1e-6)


def run_off(market, times, count):
    compiled = compiled_book_of(market, times, [swap(0.0, 0.01, counterparty=name) for name in "BA"])
    paths = Simulator(compiled).paths(0, count)
    hazards = compiled.hazards
    thresholds = np.random.default_rng(2).exponential(size=(3, count))
    fired = hazards.driver_hazard(paths.dates, paths.hazard) > thresholds
    alive = ~(fired[:, :2] | fired[:, 2:]).swapaxes(0, 1)
    return instruments_of(market).run_off_gains(compiled, paths, alive), paths, alive[hazards.drivers.index("A")]


@pytest.mark.parametrize("times", [grid(2.0, 8), [0, 0.01], [0, 0.7]])
def test_run_off_gains_have_mean_zero(times):
    market = replace(MARKET, rates=MARKET.rates | {"USD": hull_white(0.04, 0.05, 0.025)})
    gains, *_ = run_off(market, times, 32768)
    assert_mean(gains.astype(float), 0.0)
    bond = times[-1] < TIMES
    forward = times[1] <= TIMES
    assert list(gains.any(axis=1)) == [*bond, *bond, *forward, *forward, *[True] * 9]


def test_run_off_gains_are_the_cash_flows_of_what_has_matured():
    times = np.array([0, 0.1, 0.6, 1.0])
    gains, paths, alive = run_off(MARKET, times, 1024)
    strike = (bonds(USD) / bonds(EUR))[:3, None]
    np.testing.assert_allclose(gains[10:13], paths.discount[1:] * (paths.fx[1:, 0] / 0.9 - strike), atol=1e-6)
    spread = instruments_of(MARKET).strips[0].spreads[2, 0]
    annuity = np.diff(times) @ paths.discount[1:]
    early = ~alive[1]
    assert early.any()
    # The rest is the upfront that offsets settling on the grid.
    np.testing.assert_allclose(gains[22, alive[-1]], -spread * annuity[alive[-1]], atol=5e-4)
    np.testing.assert_allclose(gains[22, early], (0.6 - spread * 0.05) * paths.discount[1, early], atol=5e-4)
