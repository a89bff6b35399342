"""Ornstein-Uhlenbeck factors, and the three covariances from which every other one in the model follows.

A factor has dx = -a x dt + sigma dW. Given x(t0), the random parts of its level and of its integral at t1 are

    x(t1):              int_t0^t1 sigma exp(-a (t1 - u)) dW(u)
    int_t0^t1 x du:     int_t0^t1 sigma B(u, t1) dW(u),        B(t, T) = (1 - exp(-a (T - t))) / a.

By Ito's isometry, the covariance of two of these is the correlation times the integral of the product of their
integrands. The noise of a log price is a factor with a = 0. Times are in years from today, and broadcast.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Integers, Mask

_LEAST_SPEED = 1e-100
# Below this product of speed and time the closed forms cancel, and eight Gauss-Legendre points are exact to rounding.
_SHORT = 0.5
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def hull_white_b(speed: ArrayLike, terms: ArrayLike) -> Floats:
    """Return B(t, t + term) = (1 - exp(-speed term)) / speed, which is the term at speed 0."""
    if isinstance(speed, float):
        exponent: Any = -(speed if abs(speed) > _LEAST_SPEED else _LEAST_SPEED)
    else:
        exponent = -np.where(np.abs(speed) > _LEAST_SPEED, speed, _LEAST_SPEED)
    return np.expm1(np.multiply(exponent, terms)) / exponent


class Bridge(NamedTuple):
    """The law of a factor between two known values.

    With each x measured from its mean, x(t) = left x(t0) + right x(t1) + deviation * (a standard normal).
    """

    left: Floats
    right: Floats
    deviation: Floats


@dataclass(frozen=True)
class Factor:
    """One Ornstein-Uhlenbeck factor or, with arrays of parameters, several."""

    mean_reversion: Any
    volatility: Any

    @classmethod
    def stack(cls, factors: Sequence["Factor"]) -> "Factor":
        speeds = np.array([factor.mean_reversion for factor in factors], dtype=float)
        return cls(speeds, np.array([factor.volatility for factor in factors], dtype=float))

    def __getitem__(self, chosen: Integers | slice) -> "Factor":
        return Factor(self.mean_reversion[chosen], self.volatility[chosen])

    def decay(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return exp(-a (t1 - t0)), the weight of x(t0) in x(t1)."""
        return np.exp(self.mean_reversion * np.subtract(t0, t1))

    def loading(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return the Hull-White B(t0, t1), the weight of x(t0) in the integral of x from t0 to t1."""
        return hull_white_b(self.mean_reversion, np.subtract(t1, t0))

    def variance(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return the variance of x(t1) given x(t0)."""
        return level_covariance(self, self, t0, t1)

    def rms_volatility(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return the root mean square of sigma from t0 to t1, or its value there if they are equal."""
        return self.volatility + np.zeros(np.broadcast(t0, t1).shape)

    def bridge(self, t0: ArrayLike, t: ArrayLike, t1: ArrayLike) -> Bridge:
        """Return the law of x(t) given x(t0) and x(t1), by conditioning their joint normal law."""
        unit = replace(self, volatility=1.0)  # so that a factor with no volatility has weights too
        before = unit.variance(t0, t)
        after = unit.variance(t, t1)
        whole = unit.variance(t0, t1)
        return Bridge(
            self.decay(t0, t) * after / whole,
            self.decay(t, t1) * before / whole,
            self.volatility * np.sqrt(before * after / whole),
        )


def level_covariance(first: Factor, second: Factor, t0: ArrayLike, t1: ArrayLike) -> Floats:
    """Return Cov(x(t1), y(t1)) given time t0, for factors x and y with a correlation of 1."""
    speed = first.mean_reversion + second.mean_reversion
    return first.volatility * second.volatility * hull_white_b(speed, np.subtract(t1, t0))


def cross_covariance(first: Factor, second: Factor, t0: ArrayLike, t1: ArrayLike) -> Floats:
    """Return Cov(x(t1), int_t0^t1 y) given time t0, for factors x and y with a correlation of 1."""
    if first is second:
        return (first.volatility * first.loading(t0, t1)) ** 2 / 2
    integral = _integral_of_decay_and_b(first.mean_reversion, second.mean_reversion, np.subtract(t1, t0))
    return first.volatility * second.volatility * integral


def integral_covariance(first: Factor, second: Factor, t0: ArrayLike, t1: ArrayLike) -> Floats:
    """Return Cov(int_t0^t1 x, int_t0^t1 y) given time t0, for factors x and y with a correlation of 1."""
    if first is second:
        return first.volatility**2 * _integral_of_b_squared(first.mean_reversion, np.subtract(t1, t0))
    integral = _integral_of_b_and_b(first.mean_reversion, second.mean_reversion, np.subtract(t1, t0))
    return first.volatility * second.volatility * integral


class _Terms(NamedTuple):
    """The nonzero entries of linear forms. Both arrays are [..., term], padded with weights of 0."""

    factors: Integers
    weights: Floats

    @classmethod
    def of(cls, forms: Floats) -> "_Terms":
        width = np.count_nonzero(forms, axis=-1).max(initial=0)
        factors = np.argsort(forms == 0, axis=-1, kind="stable")[..., :width]
        return cls(factors, np.take_along_axis(forms, factors, axis=-1))


@dataclass(frozen=True)
class CorrelatedFactors:
    """The rows of a Gaussian state. The random part of row i is x_i + sum_k accruals[i, k] int x_k."""

    factors: Factor  # [row]
    correlations: Floats  # [row, row], of the Brownian motions
    accruals: Floats  # [row, rate factor]; the rate factors are the first rows

    def covariance(self, t0: ArrayLike, t1: ArrayLike, a: Floats, b: Floats) -> Floats:
        """Return the covariance of two linear forms [..., row] of the state at t1, given the state at t0."""
        a_levels = _Terms.of(a)
        a_integrals = _Terms.of(a @ self.accruals)
        b_levels = a_levels if b is a else _Terms.of(b)
        b_integrals = a_integrals if b is a else _Terms.of(b @ self.accruals)
        crossed = self._sum(cross_covariance, t0, t1, a_levels, b_integrals)
        crossed = crossed + (crossed if b is a else self._sum(cross_covariance, t0, t1, b_levels, a_integrals))
        levels = self._sum(level_covariance, t0, t1, a_levels, b_levels)
        return levels + crossed + self._sum(integral_covariance, t0, t1, a_integrals, b_integrals)

    def covariance_matrices(self, t0: Floats, t1: Floats) -> Floats:
        """Return the covariance [step, row, row] of the whole state at t1 [step], given the state at t0 [step]."""

        def block(covariance: Callable[..., Floats], correlations: Floats) -> Floats:
            first, second = np.nonzero(correlations)
            result = np.zeros((len(t0), *correlations.shape))
            pairs = covariance(self.factors[first], self.factors[second], t0[:, None], t1[:, None])
            result[:, first, second] = correlations[first, second] * pairs
            return result

        rates = self.accruals.shape[1]
        crossed = block(cross_covariance, self.correlations[:, :rates]) @ self.accruals.T
        integrals = self.accruals @ block(integral_covariance, self.correlations[:rates, :rates]) @ self.accruals.T
        return block(level_covariance, self.correlations) + crossed + crossed.swapaxes(1, 2) + integrals

    def _sum(self, covariance: Callable[..., Floats], t0: ArrayLike, t1: ArrayLike, a: _Terms, b: _Terms) -> Floats:
        """Return the weighted sum of one kind of covariance over every correlated pair of terms."""
        first: Any = a.factors[..., :, None]
        second: Any = b.factors[..., None, :]
        weights = a.weights[..., :, None] * b.weights[..., None, :] * self.correlations[first, second]
        times = (np.asarray(time)[..., None, None] for time in (t0, t1))
        weights, first, second, start, end = np.broadcast_arrays(weights, first, second, *times)
        terms = np.zeros(weights.shape)
        if (used := weights != 0).any():
            pairs = covariance(self.factors[first[used]], self.factors[second[used]], start[used], end[used])
            terms[used] = weights[used] * pairs
        return terms.sum(axis=(-2, -1))


def _integral_of_decay_and_b(first: ArrayLike, second: ArrayLike, terms: ArrayLike) -> Floats:
    """Return int_0^term exp(-first u) B_second(u) du, where B_a(u) = hull_white_b(a, u)."""

    def closed_form(a: Floats, b: Floats, t: Floats) -> Floats:
        # Of two equal expressions, this takes the one that divides by the larger speed.
        both = hull_white_b(a + b, t)
        is_first = np.abs(a) > np.abs(b)
        slower = hull_white_b(np.where(is_first, b, a), t)
        return np.where(is_first, both - np.exp(-a * t) * slower, slower - both) / np.where(is_first, a, b)

    return _integral(lambda a, b, u: np.exp(-a * u) * hull_white_b(b, u), closed_form, first, second, terms)


def _integral_of_b_and_b(first: ArrayLike, second: ArrayLike, terms: ArrayLike) -> Floats:
    """Return int_0^term B_first(u) B_second(u) du."""

    def closed_form(a: Floats, b: Floats, t: Floats) -> Floats:
        is_first = np.abs(a) > np.abs(b)
        fast = np.where(is_first, a, b)
        slow = np.where(is_first, b, a)
        return (_integral_of_decay_and_b(0.0, slow, t) - _integral_of_decay_and_b(fast, slow, t)) / fast

    return _integral(lambda a, b, u: hull_white_b(a, u) * hull_white_b(b, u), closed_form, first, second, terms)


def _integral_of_b_squared(speed: float, terms: ArrayLike) -> Floats:
    """Return int_0^term B(u)^2 du. This case is common, and several times as fast as the general one."""
    t = np.asarray(terms, dtype=float)
    z = speed * t
    is_small = np.abs(z) < 0.01
    large = np.where(is_small, 1.0, z)
    fall = np.expm1(-large)
    ratio = (large + fall * (1 - fall / 2)) / (large * large * large)
    if is_small.any():
        ratio = np.where(is_small, 1 / 3 + z * (-1 / 4 + z * (7 / 60 + z * (-1 / 24 + z * (31 / 2520)))), ratio)
    return t * t * t * ratio


def _integral(
    integrand: Callable[[Floats, Floats, Floats], Floats],
    closed_form: Callable[[Floats, Floats, Floats], Floats],
    first: ArrayLike,
    second: ArrayLike,
    terms: ArrayLike,
) -> Floats:
    """Return the integral from 0 to each term. Both functions take the two speeds and a time."""
    is_short = np.maximum(np.abs(first), np.abs(second)) * np.abs(terms) < _SHORT
    result = np.empty(is_short.shape)

    def among(values: Any, chosen: Mask) -> Any:
        return values if isinstance(values, float) else np.broadcast_to(values, chosen.shape)[chosen]

    if is_short.any():
        half = among(np.asarray(terms), is_short) / 2
        values = integrand(among(first, is_short), among(second, is_short), (_POINTS[:, None] + 1) * half)
        result[is_short] = sum(_WEIGHTS[:, None] * values) * half
    if (is_long := ~is_short).any():
        result[is_long] = closed_form(among(first, is_long), among(second, is_long), among(terms, is_long))
    return result
