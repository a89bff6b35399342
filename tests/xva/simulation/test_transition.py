"""The law of rates, the discount factor and FX."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from tests.support import books, oracle
from tests.support.books import vasicek

STRONG = {"rates.EUR rates.USD": -0.6, "rates.EUR fx.USD": -0.5, "rates.USD fx.USD": 0.9}
PERFECT = {"rates.EUR rates.USD": 1.0, "rates.EUR fx.USD": -1.0, "rates.USD fx.USD": -1.0}


def two_currencies(base, foreign, correlations=STRONG, fx_volatility=0.15):
    return books.market_of({"EUR": base, "USD": foreign}, {"USD": (0.9, fx_volatility)}, None, correlations)


MARKETS = {
    "quanto": two_currencies(books.hull_white(), books.hull_white(0.05, 0.1, 0.015)),
    "negative_rates": two_currencies(books.hull_white(-0.02), books.hull_white(-0.01, 0.2)),
    "no_mean_reversion": two_currencies(books.hull_white(0.03, 0.0, 0.005), books.hull_white(0.01, 0.0, 0.005)),
    "mean_fleeing": two_currencies(books.hull_white(0.03, -0.01, 0.004), books.hull_white(0.01, -0.02, 0.003)),
    "vasicek": two_currencies(vasicek(0.01, 0.6, 0.03, 0.02), vasicek(0.06, 2.0, 0.02, 0.05)),
    "still_base": two_currencies(books.hull_white(volatility=0.0), books.hull_white()),
    "pegged": two_currencies(books.hull_white(), books.hull_white(0.01), {"rates.EUR rates.USD": 1.0}, 0.0),
    "one_driver": two_currencies(books.hull_white(), books.hull_white(0.01, 0.1), PERFECT, 0.05),
    "three_currencies": books.three_currencies(),
}
GRIDS = {"one_step": [0, 10], "uneven_30_years": [0, 1 / 365, 0.5, 1, 3, 7, 8, 15, 22, 30]}


def exact_moments(market, time):
    """Mean and covariance of (x, ln discount, ln FX) at `time`, from the matrix exponential of their linear SDE."""
    currencies = market.currencies
    count = len(market.currencies)
    size = 2 * count
    pull = np.zeros((size, size))
    loadings = np.zeros((size, size - 1))
    drift = np.zeros(size)
    mean = np.zeros(size)
    accrued = []
    for k, currency in enumerate(currencies):
        model = market.rates[currency]
        pull[k, k] = -model.mean_reversion
        pull[count + k, k] = -1
        loadings[k, k] = model.volatility
        if k:
            fx = market.fx[currency]
            rho = market.correlations.get(frozenset((f"rates.{currency}", f"fx.{currency}")), 0.0)
            pull[count + k, 0] = 1
            loadings[count + k, count + k - 1] = fx.volatility
            drift[k] = -rho * model.volatility * fx.volatility
            drift[count + k] = -(fx.volatility**2) / 2
            mean[count + k] = np.log(fx.spot)
        # int (r - x) is whatever makes the currency's own bonds fit its curve.
        own_pull = np.array([[-model.mean_reversion, 0], [1, 0]])
        own_variance = _covariance(own_pull, np.diag([model.volatility**2, 0]), time)[1, 1]
        accrued.append(model.curve.integral(time) + own_variance / 2)
    mean[count:] += [-accrued[0], *(accrued[0] - own for own in accrued[1:])]
    drivers = [f"rates.{c}" for c in currencies] + [f"fx.{c}" for c in currencies[1:]]
    noise = loadings @ market.correlation_matrix(drivers) @ loadings.T
    return mean + _integrate(pull, drift, time), _covariance(pull, noise, time)


def _integrate(matrix, source, time):
    """y(time) for y' = matrix y + source, from 0."""
    return expm(time * np.block([[matrix, source[:, None]], [np.zeros(len(source) + 1)]]))[:-1, -1]


def _covariance(pull, noise, time):
    identity = np.eye(len(pull))
    return _integrate(np.kron(pull, identity) + np.kron(identity, pull), noise.ravel(), time).reshape(pull.shape)


def tabulated_moments(compiled):
    """The same at the last date, from the step tables and so without Monte Carlo error."""
    tables = compiled.steps
    size = compiled.layout.gaussians
    mean = tables.initial[:size].astype(float)
    covariance = np.zeros((size, size))
    rows = np.repeat(np.arange(size), np.diff(tables.starts))
    for drift, coefficients in zip(tables.drift, tables.coefficients, strict=True):
        matrix = np.zeros((size, size + len(tables.noise_ids)))
        matrix[rows, tables.columns] = coefficients
        carry = matrix[:, :size]
        noise = matrix[:, size:]
        mean = drift + carry @ mean
        covariance = carry @ covariance @ carry.T + noise @ noise.T
    return mean, covariance


def assert_exact(market, times):
    mean, covariance = tabulated_moments(books.compiled_book_of(market, times))
    exact_mean, exact_covariance = exact_moments(market, times[-1])
    deviations = np.sqrt(np.abs(np.diag(exact_covariance))) + 1e-5
    np.testing.assert_allclose(mean, exact_mean, rtol=1e-6, atol=1e-7)
    assert (np.abs(covariance - exact_covariance) <= 2e-6 * np.outer(deviations, deviations)).all()


@pytest.mark.parametrize("times", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)
class TestEachMarket:
    def test_the_steps_compose_to_the_exact_law(self, market, times):
        assert_exact(market, times)

    def test_discounted_cash_and_bonds_of_every_currency_are_martingales(self, market, times):
        paths = books.simulate(books.compiled_book_of(market, times), 2**15)
        for (row, currency), date, term in itertools.product(enumerate(market.currencies), range(len(times)), [0, 5]):
            model = market.rates[currency]
            time = times[date]
            bond = oracle.bond(model, time, time + term, paths.short_rate[date, row] - model.shift(time))
            expected = market.spot(currency) * np.exp(-model.curve.integral(time + term))
            fx = paths.fx[date, row - 1] if row else 1.0
            books.assert_mean(paths.discount[date] * fx * bond, expected, bias=1e-6 * expected)


def test_simulated_factors_have_the_exact_covariance():
    market = books.three_currencies()
    compiled = books.compiled_book_of(market, [0, 0.5, 6])
    mean, covariance = exact_moments(market, 6.0)
    deviations = books.history_of(compiled, 2**16)[-1, : compiled.layout.gaussians] - mean[:, None]
    books.assert_mean(deviations, 0.0)
    books.assert_mean(deviations[:, None] * deviations, covariance)


@pytest.mark.parametrize("step", [1 / 365, 0.25, 10.0])
def test_singular_correlations_with_nearly_equal_mean_reversions_keep_the_exact_law(step):
    """The step's covariance then has pivots of every size down to rounding noise."""
    random = np.random.default_rng(1)
    factors = ["rates.EUR", "rates.JPY", "rates.USD", "fx.JPY", "fx.USD"]
    for drivers, gap in itertools.product([1, 2], np.logspace(-7, -0.5, 14)):
        loadings = random.standard_normal((len(factors), drivers))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        pairs = itertools.combinations(range(len(factors)), 2)
        correlations = {f"{factors[i]} {factors[j]}": loadings[i] @ loadings[j] for i, j in pairs}
        rates = {c: books.hull_white(0.02, 0.03 + gap * random.random()) for c in ("EUR", "JPY", "USD")}
        assert_exact(books.market_of(rates, {"JPY": (0.01, 0.1), "USD": (0.9, 0.1)}, None, correlations), [0, step])


def test_without_volatility_every_path_is_the_forward_curve():
    base = books.hull_white(volatility=0.0)
    foreign = books.hull_white(-0.01, volatility=0.0)
    times = books.grid(30, 120)
    paths = books.simulate(books.compiled_book_of(two_currencies(base, foreign, STRONG, 0.0), times), 2)
    np.testing.assert_allclose(paths.short_rate[:, 1, 1], foreign.curve.rate(times), rtol=1e-6)
    np.testing.assert_allclose(paths.discount[:, 1], np.exp(-base.curve.integral(times)), rtol=5e-6)
    forward = 0.9 * np.exp(base.curve.integral(times) - foreign.curve.integral(times))
    np.testing.assert_allclose(paths.fx[:, 0, 1], forward, rtol=5e-6)
