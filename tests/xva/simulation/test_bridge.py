"""The rate factor between grid dates has the law of an Ornstein-Uhlenbeck process."""

import numpy as np
import pytest

from tests.support import books
from tests.support.oracle import Oracle
from xva_cluster._xva.simulation.bridge import LONGEST_SLICE, rate_factors_at

TIMES = np.array([0, 0.25, 0.26, 2.26, 3.0])
FIXINGS = np.array([0.001, 0.125, 0.2499, 0.255, 0.4, 0.76, 1.26, 1.35, 2.2, 2.5, 2.9])
VOLATILITY = 0.02
QUANTO = -0.8 * 0.02 * 0.3


def compiled_with_fixings(speed, fixings=FIXINGS):
    rates = {"EUR": books.hull_white(), "USD": books.hull_white(0.03, speed, VOLATILITY)}
    market = books.market_of(rates, {"USD": (1.0, 0.3)}, None, {"rates.USD fx.USD": 0.8})
    trades = [books.swap(start, start + 4, currency="USD", float_frequency=books.Tenor(48)) for start in fixings]
    return market, books.compiled_book_of(market, TIMES, trades)


def exact_law(speed, times):
    def decayed(rate, time):
        return -np.expm1(-rate * time) / rate if rate else time

    decay = np.exp(-speed * np.abs(times[:, None] - times))
    return QUANTO * decayed(speed, times), VOLATILITY**2 * decay * decayed(2 * speed, np.minimum.outer(times, times))


def bridged_law(speed, fixings):
    """Mean and covariance at the grid dates and then the fixings, from the forms and the exact law on the grid."""
    market, compiled = compiled_with_fixings(speed, fixings)
    (forms,) = rate_factors_at(market, "USD", np.concatenate([TIMES, fixings]), TIMES, compiled.layout)
    cells = len(TIMES) * compiled.layout.rows
    weights = np.zeros((len(forms.offset), cells))
    on_grid = np.arange(len(TIMES)) * compiled.layout.rows + 1
    np.add.at(weights, (np.arange(len(weights))[:, None], forms.cells), forms.coefficients)
    mean = np.zeros(cells)
    covariance = np.eye(cells)
    mean[on_grid], covariance[np.ix_(on_grid, on_grid)] = exact_law(speed, TIMES)
    return forms.offset + weights @ mean, weights @ covariance @ weights.T


@pytest.mark.parametrize("speed", [-0.05, 0.0, 0.03, 5.0])
def test_fixings_in_different_slices_have_their_exact_joint_law(speed):
    expected = exact_law(speed, np.concatenate([TIMES, FIXINGS]))
    for actual, exact in zip(bridged_law(speed, FIXINGS), expected, strict=True):
        np.testing.assert_allclose(actual, exact, rtol=1e-9, atol=1e-16)


def test_fixings_in_one_slice_keep_their_variances_and_nearly_their_covariances():
    fixings = 1.0 + np.arange(60) / 365
    excess = bridged_law(0.03, fixings)[1] - exact_law(0.03, np.concatenate([TIMES, fixings]))[1]
    assert np.abs(np.diag(excess)).max() < 1e-16
    assert np.abs(excess).max() < VOLATILITY**2 * LONGEST_SLICE / 8


def test_simulated_fixings_have_that_law():
    market, compiled = compiled_with_fixings(0.3)
    oracle = Oracle(market, compiled, books.history_of(compiled, 2**14))
    times = np.concatenate([TIMES[1:], FIXINGS])
    mean, covariance = exact_law(0.3, times)
    deviations = np.array([oracle.factor_at("USD", time) for time in times]) - mean[:, None]
    books.assert_mean(deviations, 0.0)
    books.assert_mean(deviations[:, None] * deviations, covariance)


@pytest.mark.parametrize(("rho", "speed"), [(0.9, 0.03), (-0.5, 0.03), (1.0, 0.03), (1.0, 0.2)])
def test_fixings_of_two_currencies_are_as_correlated_as_their_rates(rho, speed):
    rates = {"EUR": books.hull_white(), "GBP": books.hull_white(), "USD": books.hull_white(0.03, speed, 0.02)}
    correlations = {"rates.GBP rates.USD": rho, "rates.EUR rates.GBP": 0.4, "rates.EUR rates.USD": 0.4 * rho}
    market = books.market_of(rates, {"GBP": (1.2, 0.1), "USD": (0.9, 0.1)}, None, correlations)
    fixings = np.array([0.1, 0.45, 0.8, 1.3])
    trades = [
        books.swap(t, t + 2, currency=c, float_frequency=books.Tenor(24)) for t in fixings for c in ("GBP", "USD")
    ]
    compiled = books.compiled_book_of(market, books.grid(2, 2), trades)
    oracle = Oracle(market, compiled, books.history_of(compiled, 2**15))
    first, second = (np.array([oracle.factor_at(currency, t) for t in fixings]) for currency in ("GBP", "USD"))
    shared = np.minimum.outer(fixings, fixings)
    decay = np.exp(-0.03 * (fixings[:, None] - shared) - speed * (fixings - shared))
    covariance = rho * 0.01 * 0.02 * decay * -np.expm1(-(0.03 + speed) * shared) / (0.03 + speed)
    stated_bias = (speed - 0.03) / 4 * np.outer(first.std(axis=1), second.std(axis=1))
    books.assert_mean(first[:, None] * second, covariance, bias=stated_bias)
    books.assert_mean(second**2, 0.02**2 * -np.expm1(-2 * speed * fixings) / (2 * speed))
