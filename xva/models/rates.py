"""Gaussian short rates, of one factor or two. Vasicek is Hull-White on its own curve."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from ..arrays import Floats
from .curves import Curve


def hull_white_b(speed: ArrayLike, times: ArrayLike) -> Floats:
    """b(t) = (1 - exp(-speed t)) / speed, which is t at speed 0."""
    if isinstance(speed, float) and abs(speed) > 1e-100:
        return np.expm1(np.multiply(-speed, times)) / -speed  # several times as fast
    return np.asarray(times) * exprel(-np.multiply(speed, times))


def integrated_square(speed: float, times: ArrayLike) -> Floats:
    """int_0^t b(u)^2 du, by its series where the closed form cancels."""
    t = np.asarray(times, dtype=float)
    z = speed * t
    small = np.abs(z) < 0.01
    large = np.where(small, 1.0, z)
    fall = np.expm1(-large)
    ratio = (large + fall * (1 - fall / 2)) / (large * large * large)
    if small.any():
        ratio = np.where(small, 1 / 3 + z * (-1 / 4 + z * (7 / 60 + z * (-1 / 24 + z * (31 / 2520)))), ratio)
    return t * t * t * ratio


def crossed_integrals(first: float, second: float, times: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """With b and c the decayed times of these speeds, the integrals from 0 of b' c, of b c', and of b c."""
    if abs(first) < abs(second):
        other, one, both = crossed_integrals(second, first, times)
        return one, other, both
    t = np.asarray(times, dtype=float)
    b = hull_white_b(first, times)
    c = hull_white_b(second, times)
    small = np.abs(first * t) < 1e-4
    divisor = first or 1.0  # the larger speed, so that little cancels
    rest = (c - hull_white_b(first + second, t)) / divisor
    other = np.where(small, t**2 / 2 - (2 * second + first) * t**3 / 6, rest)
    whole = (second * integrated_square(second, t) + c**2 / 2 - (b * c - other)) / divisor
    return b * c - other, other, np.where(small, t**3 / 3 - (first + second) * t**4 / 8, whole)


class GaussianRates:
    """r = shift(t) + the sum of the factors, each with dx = -a x dt + sigma dW and x(0) = 0, fitted to `curve`.

    Loadings, and whatever else each factor has, come with the factors on their first axis.
    """

    curve: Curve
    correlation: float  # of two factors

    @property
    def factors(self) -> tuple["HullWhite", ...]:
        raise NotImplementedError

    def loadings(self, terms: ArrayLike) -> Floats:
        """B: how far the log of a bond with this time to maturity falls per unit of each factor."""
        return np.array([own.loading(terms) for own in self.factors])

    def decays(self, elapsed: ArrayLike) -> Floats:
        return np.array([np.exp(np.multiply(-own.mean_reversion, elapsed)) for own in self.factors])

    def covariance(self, elapsed: ArrayLike, first: Floats, second: Floats) -> Floats:
        """Of first . x and second . x after `elapsed` years, given where x started."""
        total = sum(own.variance(elapsed) * first[k] * second[k] for k, own in enumerate(self.factors))
        if self.correlation:
            shared = self._product * hull_white_b(sum(self._speeds), elapsed)
            total = total + shared * (first[0] * second[1] + first[1] * second[0])
        return np.asarray(total)

    def lags(self, elapsed: ArrayLike) -> Floats:
        """Cov(x, int r) after `elapsed` years, which is how far that date's forward measure lowers x."""
        lags = np.array([(own.volatility * own.loading(elapsed)) ** 2 / 2 for own in self.factors])
        if self.correlation:
            lags += self._product * np.array(crossed_integrals(*self._speeds, elapsed)[:2])
        return lags

    def integral_variance(self, elapsed: ArrayLike) -> Floats:
        """Of int r."""
        total = sum(own.volatility**2 * integrated_square(own.mean_reversion, elapsed) for own in self.factors)
        if self.correlation:
            total = total + 2 * self._product * crossed_integrals(*self._speeds, elapsed)[2]
        return np.asarray(total)

    def shift(self, times: ArrayLike) -> Floats:
        return self.curve.rate(times) + self.lags(times).sum(axis=0)

    def shift_integral(self, times: ArrayLike) -> Floats:
        return self.curve.integral(times) + self.integral_variance(times) / 2

    def convexity(self, time: ArrayLike, loadings: Floats) -> Floats:
        """What the log of a bond with these loadings lies below its forward's where x(time) = 0."""
        return self.covariance(time, loadings, loadings) / 2 + dot(loadings, self.lags(time))

    def bond(self, time: ArrayLike, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """(A, B) with ln P(time, maturity) = A - B . x(time)."""
        loadings = self.loadings(np.subtract(maturity, time))
        return self.curve.integral(time) - self.curve.integral(maturity) - self.convexity(time, loadings), loadings

    @property
    def _speeds(self) -> tuple[float, float]:
        return self.factors[0].mean_reversion, self.factors[1].mean_reversion

    @property
    def _product(self) -> float:
        return self.correlation * self.factors[0].volatility * self.factors[1].volatility


def dot(first: Any, second: Any) -> Any:
    """The sum over the factors. What each factor has may differ in shape, or be linear forms."""
    return reduce(add, (one * other for one, other in zip(first, second, strict=True)))


@dataclass(frozen=True)
class HullWhite(GaussianRates):
    curve: Curve
    mean_reversion: float
    volatility: float
    correlation = 0.0

    @property
    def factors(self) -> tuple["HullWhite", ...]:
        return (self,)

    def loading(self, terms: ArrayLike) -> Floats:
        return hull_white_b(self.mean_reversion, terms)

    def variance(self, elapsed: ArrayLike) -> Floats:
        """Variance of x after `elapsed` years, given where it started."""
        return self.volatility**2 * hull_white_b(2 * self.mean_reversion, elapsed)


@dataclass(frozen=True)
class G2pp(GaussianRates):
    curve: Curve
    mean_reversion_1: float
    volatility_1: float
    mean_reversion_2: float
    volatility_2: float
    correlation: float

    @property
    def factors(self) -> tuple[HullWhite, ...]:
        first = (self.mean_reversion_1, self.volatility_1)
        second = (self.mean_reversion_2, self.volatility_2)
        return HullWhite(self.curve, *first), HullWhite(self.curve, *second)


@dataclass(frozen=True)
class VasicekCurve:
    """Today's curve under dr = a (long_run - r) dt + sigma dW."""

    r0: float
    mean_reversion: float
    long_run: float
    volatility: float

    def rate(self, times: ArrayLike) -> Floats:
        b = hull_white_b(self.mean_reversion, times)
        return self.r0 + (self.long_run - self.r0) * self.mean_reversion * b - (self.volatility * b) ** 2 / 2

    def integral(self, times: ArrayLike) -> Floats:
        mean = self.long_run * np.asarray(times) + (self.r0 - self.long_run) * hull_white_b(self.mean_reversion, times)
        return mean - self.volatility**2 * integrated_square(self.mean_reversion, times) / 2
