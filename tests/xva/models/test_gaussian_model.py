"""The Gaussian model against quadrature, the matrix exponential of its linear SDE, and QuantLib."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad, quad_vec
from scipy.linalg import expm

from tests.support import books
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.factors import Factor, cross_covariance, integral_covariance, level_covariance
from xva_cluster._xva.models.market import Equity, Fx, Market
from xva_cluster._xva.models.rates import G2pp, HullWhite
from xva_cluster._xva.simulation.layout import Layout
from xva_cluster._xva.simulation.transition import BranchRenewal

PAIRS = {
    "rates.EUR rates.USD": 0.4,
    "rates.EUR fx.USD": -0.2,
    "rates.USD fx.USD": 0.3,
    "rates2.USD fx.USD": -0.25,
    "rates.EUR equity.A": 0.3,
    "rates2.USD equity.B": 0.2,
    "fx.USD equity.B": -0.4,
    "equity.A equity.B": 0.35,
    "equity.A credit.CP": -0.3,
}
MARKET = Market(
    "EUR",
    {"EUR": books.hull_white(0.02, 0.05, 0.01), "USD": G2pp(StepCurve.flat(0.04), 0.7, 0.012, 0.0, 0.008, -0.5)},
    {"USD": Fx(0.9, 0.12)},
    {"CP": books.cir_credit(mean_reversion=0.4)},
    {frozenset(pair.split()): rho for pair, rho in PAIRS.items()},
    {"A": Equity("EUR", 100, 0.2, 0.01), "B": Equity("USD", 50, 0.3, 0.02)},
)
MODEL = MARKET.model
ROWS = ["rates.EUR", "rates.USD", "rates2.USD", "discount", "fx.USD", "equity.A", "equity.B"]
EUR, USD, USD2, DISCOUNT, FX, A, B = range(7)
INTERVALS = [(0.0, 1 / 365), (0.5, 0.75), (2.0, 9.0), (1.0, 31.0)]


def step(t0, t1, **keywords):
    drift, carry, noise = MODEL.transition(np.array([t0]), np.array([t1]), **keywords)
    return drift[0], carry[0], noise[0] @ noise[0].T


def exact_step(t0, t1):
    """Return (carry, covariance) for d(state) = pull @ state dt + dW, with a last row for the credit name's noise."""
    pull = np.diag([-0.05, -0.7, 0, 0, 0, 0, 0, -0.4])
    pull[[DISCOUNT, FX, FX, FX, A, B, B], [EUR, EUR, USD, USD2, EUR, USD, USD2]] = -1, 1, -1, -1, 1, 1, 1
    correlations = np.eye(8)
    for pair, rho in (PAIRS | {"rates.USD rates2.USD": -0.5}).items():
        one, other = map([*ROWS, "credit.CP"].index, pair.split())
        correlations[one, other] = correlations[other, one] = rho
    volatilities = np.array([0.01, 0.012, 0.008, 0, 0.12, 0.2, 0.3, 1])
    instant = correlations * np.outer(volatilities, volatilities)
    covariance, _ = quad_vec(lambda u: expm(pull * u) @ instant @ expm(pull * u).T, 0, t1 - t0, epsrel=1e-13)
    return expm(pull * (t1 - t0)), covariance


def assert_same_covariance(actual, expected):
    """Errors are measured as shares of the two deviations' product."""
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(actual / scales, expected / scales, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "speeds", [(0.6, 0.05), (0, 0.3), (0.2, 0), (0, 0), (1e-6, 2e-6), (-0.05, 0.05), (4, 4), (1e-9, 10), (-0.1, -0.02)]
)
@pytest.mark.parametrize("length", [1e-3, 0.5, 0.83, 0.84, 30])
def test_the_three_covariances_match_quadrature_at_any_speeds(speeds, length):
    def b(speed, u):
        return -np.expm1(-speed * u) / speed if speed else u

    first, second = speeds
    integrands = {
        level_covariance: lambda u: np.exp(-(first + second) * u),
        cross_covariance: lambda u: np.exp(-first * u) * b(second, u),
        integral_covariance: lambda u: b(first, u) * b(second, u),
    }
    for covariance, integrand in integrands.items():
        expected = 0.02 * 0.3 * quad(integrand, 0, length, epsabs=0, epsrel=1e-13)[0]
        actual = covariance(Factor(first, 0.02), Factor(second, 0.3), 2.0, 2.0 + length)
        np.testing.assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize(("t0", "t1"), INTERVALS)
def test_a_transition_solves_the_linear_sde(t0, t1):
    _, carry, covariance = step(t0, t1, credit=["CP"])
    expected_carry, expected = exact_step(t0, t1)
    scales = np.append(np.ones(7), expected[-1, -1] ** 0.5)  # the name's normal is a standard one
    assert list(MODEL.rows) == ROWS
    np.testing.assert_allclose(carry, expected_carry[:7, :7], rtol=1e-11, atol=1e-14)
    assert_same_covariance(covariance, expected / np.outer(scales, scales))


def test_linear_forms_each_have_their_own_interval():
    a, b = np.random.default_rng(1).standard_normal((2, len(INTERVALS), 7))
    a[0, 2:] = b[1, :5] = 0
    expected = [a[k] @ exact_step(*interval)[1][:7, :7] @ b[k] for k, interval in enumerate(INTERVALS)]
    np.testing.assert_allclose(MODEL.covariance(*np.transpose(INTERVALS), a, b), expected, rtol=1e-10)


@pytest.mark.parametrize(("t0", "t1"), INTERVALS)
def test_one_currencys_formulas_solve_the_same_sde(t0, t1):
    rates = MARKET.rates["USD"]
    pull = np.array([[-0.7, 0, 0], [0, 0, 0], [1, 1, 0]])  # of both factors, and the integral of their sum
    instant = np.array([[0.012**2, -0.5 * 0.012 * 0.008, 0], [-0.5 * 0.012 * 0.008, 0.008**2, 0], [0, 0, 0]])
    exact, _ = quad_vec(lambda u: expm(pull * u) @ instant @ expm(pull * u).T, 0, t1 - t0, epsrel=1e-13)
    a, b = np.array([[1.0, 2.0], [-3.0, 0.5]])
    np.testing.assert_allclose(rates.covariance(t0, t1, a, b), a @ exact[:2, :2] @ b, rtol=1e-10)
    np.testing.assert_allclose(rates.forward_measure_drift(t0, t1), exact[:2, 2], rtol=1e-10)
    np.testing.assert_allclose(rates.integral_variance(t0, t1), exact[2, 2], rtol=1e-10)


@pytest.mark.parametrize(("t0", "t1", "t2"), [(0.0, 0.01, 0.25), (1.0, 4.0, 5.0), (3.0, 10.0, 30.0)])
def test_two_transitions_compose_into_one(t0, t1, t2):
    first_drift, first_carry, first_covariance = step(t0, t1)
    second_drift, second_carry, second_covariance = step(t1, t2)
    drift, carry, covariance = step(t0, t2)
    np.testing.assert_allclose(second_drift + second_carry @ first_drift, drift, rtol=1e-11)
    np.testing.assert_allclose(second_carry @ first_carry, carry, rtol=1e-12)
    assert_same_covariance(second_covariance + second_carry @ first_covariance @ second_carry.T, covariance)


@pytest.mark.parametrize("time", [0.3, 12.0])
def test_discounted_bonds_and_forwards_are_martingales(time):
    """A claim that is worth exp(level + form . state) in base currency has a lognormal mean."""
    maturity = 15.0
    drift, carry, covariance = step(0.0, time)
    mean = drift + carry @ MODEL.initial_state()

    def value(currency, row=None):
        level, loadings = MODEL.log_bond(currency, time, maturity)
        form = MODEL.unit_forms([DISCOUNT, FX] if currency == "USD" else [DISCOUNT]).sum(axis=0)
        form[MODEL.factor_rows(currency)] -= loadings
        if row:
            forward_level, forward_form = MODEL.log_forward(row, time, maturity)
            level += forward_level
            form += forward_form
        return np.exp(level + form @ mean + form @ covariance @ form / 2)

    dollar_bond = 0.9 * np.exp(-0.04 * maturity)
    assert value("EUR") == pytest.approx(np.exp(-MARKET.rates["EUR"].curve.integral(maturity)), rel=1e-11)
    assert value("USD") == pytest.approx(dollar_bond, rel=1e-11)
    assert value("EUR", FX) == pytest.approx(dollar_bond, rel=1e-11)
    assert value("EUR", A) == pytest.approx(100 * np.exp(-0.01 * maturity), rel=1e-11)
    assert value("USD", B) == pytest.approx(0.9 * 50 * np.exp(-0.02 * maturity), rel=1e-11)


@pytest.mark.parametrize("rho", [-0.6, 0.5])
def test_a_shares_variance_under_random_rates_matches_quantlib(rho):
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, ql.Actual365Fixed()))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, ql.Actual365Fixed()))
    process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100)), curve, surface)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 120), ql.EuropeanExercise(today + 3650))
    option.setPricingEngine(ql.AnalyticBSMHullWhiteEngine(rho, process, ql.HullWhite(curve, 0.1, 0.02)))

    rates = {"EUR": HullWhite(StepCurve.flat(0.03), 0.1, 0.02)}
    correlations = {frozenset(("rates.EUR", "equity.X")): rho}
    model = Market("EUR", rates, correlations=correlations, equities={"X": Equity("EUR", 100, 0.2)}).model
    (variance,) = model.variance(0.0, 10.0, model.unit_forms([model.equity_row("X")]))
    price = ql.blackFormula(ql.Option.Call, 120, 100 * np.exp(0.3), variance**0.5, np.exp(-0.3))
    assert price == pytest.approx(option.NPV(), rel=1e-10)


@pytest.mark.parametrize(("row", "speed", "volatility"), [(USD, 0.7, 0.012), (A, 0.0, 0.2)])
def test_a_bridge_is_the_conditional_normal_law(row, speed, volatility):
    times = np.array([1.0, 3.0, 1.4])
    first = np.minimum.outer(times, times)
    variances = -np.expm1(-2 * speed * first) / (2 * speed) if speed else first
    covariance = volatility**2 * np.exp(-speed * np.abs(times[:, None] - times)) * variances
    weights = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    deviation = np.sqrt(covariance[2, 2] - weights @ covariance[:2, 2])
    np.testing.assert_allclose(MODEL.bridge(row, 1.0, 1.4, 3.0), [*weights, deviation], rtol=1e-12)


def test_only_a_change_to_its_own_terms_moves_a_currencys_quanto_drift():
    assert replace(MARKET, fx={"USD": Fx(1.1, 0.12)}).model.has_quanto_drift_of(MODEL, "USD")
    wilder = replace(MARKET, fx={"USD": Fx(0.9, 0.13)}).model
    assert wilder.has_quanto_drift_of(MODEL, "EUR")
    assert not wilder.has_quanto_drift_of(MODEL, "USD")


def test_a_renewed_branch_has_the_law_of_its_own_date(monkeypatch):
    """Here the second date's branch has twice the deviation of the first's, though their lengths are the same."""
    transition = type(MODEL).transition

    def rising(model, t0, t1):
        law = transition(model, t0, t1)
        return law._replace(noise=law.noise * (1 + t0)[:, None, None])

    monkeypatch.setattr(type(MODEL), "transition", rising)
    times = np.array([0.0, 1.0])
    layout = Layout.of(MARKET, margin_periods=(0.1,))
    drift, carry, noise = MODEL.transition(times, times + 0.1)
    random = np.random.default_rng(1)
    state = random.standard_normal((1, 2, layout.rows, 4)).astype(np.float32)
    branches = drift[..., None] + carry @ state[0, :, :7] + noise @ random.standard_normal((7, 4))
    rows = slice(layout.branch(0.1), layout.branch(0.1) + 7)
    state[0, 1, rows] = branches[1]
    BranchRenewal.of(MARKET, times, layout).apply(state, 0)
    np.testing.assert_allclose(state[0, 0, rows], branches[0], atol=2e-6)
