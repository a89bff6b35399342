"""The CIR step against the closed forms of its survival probability and moments."""

import itertools

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books
from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.models.credit import LARGEST_CIR_STEP, Cir

PROCESSES = {
    "usual": (0.02, 0.4, 0.03, 0.1),
    "distressed": (0.5, 0.5, 0.2, 0.4),
    "feller_violated": (0.02, 0.1, 0.02, 0.3),
    "absorbed_at_zero": (0.05, 0.0, 0.0, 0.3),
    "from_zero": (0.0, 0.3, 0.03, 0.2),
    "fast": (0.1, 10.0, 0.02, 0.3),
    "nearly_certain": (0.01, 0.5, 0.009, 0.007),
}


def exact_survival(intensity, speed, long_run, volatility, times):
    """The zero-coupon bond of Cox, Ingersoll and Ross (1985)."""
    root = np.sqrt(speed**2 + 2 * volatility**2)
    grown = -np.expm1(-root * times)
    denominator = 2 * root + (speed - root) * grown
    level = 2 * speed * long_run / volatility**2 * (np.log(2 * root / denominator) + (speed - root) * times / 2)
    return np.exp(level - 2 * grown / denominator * intensity)


def stepped_survival(intensities, speed, long_run, volatility, step, steps):
    """[step, intensity]: what infinitely many paths would give, by backward induction on Andersen's (2008) step."""
    m0, m1, v0, v1, h0, h1 = Cir(0.0, speed, long_run, volatility).step_coefficients(np.array([step]))[0]
    now = np.linspace(0, 1, 300)[:, None] ** 3 * (2 + 40 * volatility)
    mean = m0 + m1 * now + 1e-100
    psi = np.maximum(2 * (v0 + v1 * now) / mean**2, 1e-12)
    normals, normal_weights = np.polynomial.hermite_e.hermegauss(20)
    exponentials, exponential_weights = np.polynomial.laguerre.laggauss(20)
    ratio = 2 / np.minimum(psi, 1.5)
    positive = 2 / (psi + 1)
    centre = ratio - 1 + np.sqrt(ratio * (ratio - 1))
    later = np.where(psi > 1.5, mean / positive * exponentials, mean / (1 + centre) * (centre**0.5 + normals) ** 2)
    weights = np.where(psi > 1.5, positive * exponential_weights, normal_weights / normal_weights.sum())
    now = now[:, 0]
    at_zero = np.where(psi > 1.5, 1 - positive, 0)[:, 0]
    logs = [np.zeros_like(now)]
    for _ in range(steps):
        expected = (weights * np.exp(np.interp(later, now, logs[-1]) - h1 * later)).sum(axis=1)
        logs.append(np.log(expected + at_zero * np.exp(logs[-1][0]) + 1e-300) - h0 - h1 * now)
    return np.exp([np.interp(intensities, now, own) for own in logs[1:]])


def simulate(terms, times, paths=2**16):
    return books.simulate(
        books.compiled_book_of(books.market_of(credit={"CP": books.cir_credit(*terms)}), times), paths
    )


def test_the_closed_form_matches_quantlib():
    expected = ql.CoxIngersollRoss(0.02, 0.03, 0.4, 0.1).discountBond(0.0, 7.0, 0.02)
    assert exact_survival(0.02, 0.4, 0.03, 0.1, 7.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("volatility", [0.02, 0.1, 0.2, 0.6, 1.2])
def test_the_longest_step_allowed_keeps_survival_within_its_stated_bound(volatility):
    step = LARGEST_CIR_STEP * 1.01 / volatility
    intensities = np.array([0.002, 0.02, 0.1, 0.2, 0.5, 1.0])
    times = step * np.arange(1, min(80, int(30 / step)) + 1)
    for speed, long_run in [(0.0, 0.0), *itertools.product([0.03, 0.1, 0.5, 10.0], [0.005, 0.05, 1.0])]:
        exact = exact_survival(intensities, speed, long_run, volatility, times[:, None])
        error = np.abs(stepped_survival(intensities, speed, long_run, volatility, step, len(times)) - exact)
        assert error.max() < 1e-3
        assert (error / (1 - exact)).max() < 0.005


def test_a_longer_step_is_refused():
    with pytest.raises(ModelError, match="too long for a CIR volatility"):
        simulate((0.02, 0.4, 0.03, 0.5), [0, 0.1, 0.1 + 1.05 * LARGEST_CIR_STEP / 0.5])


@pytest.mark.parametrize("terms", PROCESSES.values(), ids=PROCESSES)
def test_simulated_survival_matches_the_closed_form(terms):
    times = np.cumsum([0, *[0.25, 0.1, 0.15] * 10])
    paths = simulate(terms, times)
    assert paths.intensity.min() >= 0
    assert np.diff(paths.hazard, axis=0).min() >= 0
    books.assert_mean(np.exp(-paths.hazard[:, 0]), exact_survival(*terms, times), bias=1e-7)


@pytest.mark.parametrize("terms", PROCESSES.values(), ids=PROCESSES)
def test_the_longest_steps_keep_the_mean_and_variance_and_follow_the_scheme(terms):
    intensity, speed, long_run, volatility = terms
    step = min(LARGEST_CIR_STEP / volatility, 3.0)
    times = books.grid(10 * step, 10)
    paths = simulate(terms, books.grid(10 * step, 10))
    decay = np.exp(-speed * times)
    span = (1 - decay) / speed if speed else times
    mean = long_run + (intensity - long_run) * decay
    variance = volatility**2 * span * (intensity * decay + long_run * (1 - decay) / 2)
    books.assert_mean(paths.intensity[1:, 0], mean[1:])
    books.assert_mean((paths.intensity[1:, 0] - mean[1:, None]) ** 2, variance[1:])
    books.assert_mean(np.exp(-paths.hazard[1:, 0]), stepped_survival(*terms, step, 10))


def test_without_volatility_the_hazard_is_the_integral_of_the_mean():
    times = np.array([0, 0.01, 1, 11, 30])
    expected = 0.03 * times + (0.1 - 0.03) * -np.expm1(-0.4 * times) / 0.4
    np.testing.assert_allclose(simulate((0.1, 0.4, 0.03, 0.0), times, 1).hazard[:, 0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("rho", [0.6, -0.6, 1.0])
def test_the_intensity_is_correlated_with_a_rate_as_two_ornstein_uhlenbeck_factors_are(rho):
    """At its long-run level and with a small volatility, the intensity is nearly Gaussian."""
    volatility = 0.03
    credit = {"A": books.cir_credit(volatility=volatility), "CP": books.cir_credit(0.2, 0.8, 0.2, volatility)}
    market = books.market_of(credit=credit, correlations={"credit.CP rates.EUR": rho})
    times = np.array([0, 0.25, 2.25, 5])
    paths = books.simulate(books.compiled_book_of(market, times), 2**16)
    rate = paths.short_rate[1:, 0] - paths.short_rate[1:, 0].mean(axis=1, keepdims=True)
    covariance = rho * 0.01 * volatility * 0.2**0.5 * -np.expm1(-0.83 * times[1:]) / 0.83
    books.assert_mean(rate * (paths.intensity[1:, 1] - 0.2), covariance)
    books.assert_mean(rate * (paths.intensity[1:, 0] - paths.intensity[1:, 0].mean(axis=1, keepdims=True)), 0.0)


@pytest.mark.parametrize("terms", [PROCESSES["usual"], (0.04, 0.3, 0.04, 0.2)], ids=["usual", "feller_violated"])
def test_wrong_way_risk_matches_a_fine_euler_scheme(terms):
    """E[W_fx(T) 1(default by T)], which is 0 without correlation."""
    intensity, speed, long_run, volatility = terms
    rho = 0.7
    horizon = 3.0
    count = 2**15
    steps = 300
    random = np.random.default_rng(1)
    level = np.full(count, intensity)
    hazard = np.zeros(count)
    motion = np.zeros(count)
    step = horizon / steps
    for _ in range(steps):
        shock = random.standard_normal(count) * step**0.5
        positive = np.maximum(level, 0)
        level = level + speed * (long_run - positive) * step + volatility * np.sqrt(positive) * shock
        hazard += (positive + np.maximum(level, 0)) * step / 2
        motion += rho * shock
    expected = motion * (np.exp(-hazard).mean() - np.exp(-hazard))

    still = books.hull_white(volatility=0.0)
    credit = {"CP": books.cir_credit(*terms)}
    correlations = {"credit.CP fx.USD": rho}
    market = books.market_of({"EUR": still, "USD": still}, {"USD": (1.0, 0.1)}, credit, correlations)
    paths = books.simulate(books.compiled_book_of(market, books.grid(horizon, 12)), count)
    survival = np.exp(-paths.hazard[-1, 0])
    actual = (np.log(paths.fx[-1, 0]) / 0.1 + 0.05 * horizon) * (survival.mean() - survival)
    assert actual.mean() > 0
    books.assert_mean(actual - expected, 0.0)
