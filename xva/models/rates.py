"""One currency's Gaussian short rate: Hull-White, or G2++ with two factors. Vasicek is Hull-White on its own curve.

This is the part of `GaussianModel` that needs no other currency. Its bond formulas run on millions of flows, so they
call the covariances of `factors` directly. The formulas are those of Brigo and Mercurio, "Interest Rate Models: Theory
and Practice", written in covariances so that they do not assume a constant volatility.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from .curves import Curve
from .factors import Factor, cross_covariance, hull_white_b, integral_covariance, level_covariance


class GaussianRates:
    """A short rate r = shift(t) + the sum of the factors, each with dx = -a x dt + sigma dW and x(0) = 0.

    The shift fits `curve`, and the law is that under the currency's risk-neutral measure. Times are in years from
    today. Loadings, and whatever else each factor has, come with the factors on their first axis.
    """

    curve: Curve
    correlation: float  # of two factors

    @property
    def factors(self) -> tuple[Factor, ...]:
        raise NotImplementedError

    @property
    def slowest_factor(self) -> int:
        """The position of the factor that reverts least."""
        return int(np.argmin([factor.mean_reversion for factor in self.factors]))

    def loadings(self, time: ArrayLike, maturity: ArrayLike) -> Floats:
        """Return B(time, maturity), by which the log of a zero bond falls per unit of each factor."""
        return np.array([factor.loading(time, maturity) for factor in self.factors])

    def earlier_loadings(self, t0: ArrayLike, t1: Floats, loadings: Floats) -> Floats:
        """Return the loadings [factor, claim] at t0 of claims that have these at t1.

        They are B(t0, t1) + exp(-a (t1 - t0)) loadings, and that exponential is 1 - a B(t0, t1).
        """
        result = self.loadings(t0, t1)
        result += (1 - [[factor.mean_reversion] for factor in self.factors] * result) * loadings
        return result

    def term_of(self, loadings: Floats) -> Floats:
        """Return the years left of the zero bond that has these loadings, judged by the slowest factor."""
        slowest = self.slowest_factor
        speed = self.factors[slowest].mean_reversion
        return -np.log1p(-np.minimum(speed * loadings[slowest], 1 - 1e-12)) / speed if speed else loadings[slowest]

    def decays(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return the weight of each x(t0) in x(t1)."""
        return np.array([factor.decay(t0, t1) for factor in self.factors])

    def covariance(self, t0: ArrayLike, t1: ArrayLike, a: Floats, b: Floats) -> Floats:
        """Return the covariance of a . x(t1) and b . x(t1), given x(t0)."""
        factors = self.factors
        total = reduce(add, (factor.variance(t0, t1) * a[k] * b[k] for k, factor in enumerate(factors)))
        if self.correlation:
            shared = self.correlation * level_covariance(factors[0], factors[1], t0, t1)
            total = total + shared * (a[0] * b[1] + a[1] * b[0])
        return np.asarray(total)

    def forward_measure_drift(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return M = Cov(x(t1), int_t0^t1 r). Under the t1-forward measure, x(t1) has the mean decay x(t0) - M."""
        factors = self.factors
        drift = np.array([cross_covariance(factor, factor, t0, t1) for factor in factors])
        if self.correlation:
            drift[0] += self.correlation * cross_covariance(factors[0], factors[1], t0, t1)
            drift[1] += self.correlation * cross_covariance(factors[1], factors[0], t0, t1)
        return drift

    def integral_variance(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return V(t0, t1), the variance of int_t0^t1 r given x(t0)."""
        factors = self.factors
        total = reduce(add, (integral_covariance(factor, factor, t0, t1) for factor in factors))
        if self.correlation:
            total = total + 2 * self.correlation * integral_covariance(factors[0], factors[1], t0, t1)
        return np.asarray(total)

    def shift(self, times: ArrayLike) -> Floats:
        """Return the shift f(0, t) + sum M(0, t), with which the model reprices today's curve."""
        return self.curve.rate(times) + self.forward_measure_drift(0.0, times).sum(axis=0)

    def shift_integral(self, times: ArrayLike) -> Floats:
        """Return the integral of the shift from today, -ln P(0, t) + V(0, t) / 2."""
        return self.curve.integral(times) + self.integral_variance(0.0, times) / 2

    def convexity(self, time: ArrayLike, loadings: Floats) -> Floats:
        """Return Var(B . x) / 2 + B . M(0, time): at x(time) = 0, a log bond lies this far below its forward."""
        variance = self.covariance(0.0, time, loadings, loadings)
        return variance / 2 + dot(loadings, self.forward_measure_drift(0.0, time))

    def log_bond(self, time: ArrayLike, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """Return (A, B) with ln P(time, maturity) = A - B . x(time)."""
        loadings = self.loadings(time, maturity)
        return self.curve.integral(time) - self.curve.integral(maturity) - self.convexity(time, loadings), loadings


def dot(first: Any, second: Any) -> Any:
    """Return the sum of products over the factors. What each factor has may differ in shape, or be linear forms."""
    return reduce(add, (one * other for one, other in zip(first, second, strict=True)))


@dataclass(frozen=True)
class HullWhite(GaussianRates):
    """The Hull-White model, which has one factor."""

    curve: Curve
    mean_reversion: float
    volatility: float
    correlation = 0.0

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (Factor(self.mean_reversion, self.volatility),)


@dataclass(frozen=True)
class G2pp(GaussianRates):
    """The G2++ model, which has two correlated factors."""

    curve: Curve
    mean_reversion_1: float
    volatility_1: float
    mean_reversion_2: float
    volatility_2: float
    correlation: float

    @property
    def factors(self) -> tuple[Factor, ...]:
        return Factor(self.mean_reversion_1, self.volatility_1), Factor(self.mean_reversion_2, self.volatility_2)


@dataclass(frozen=True)
class VasicekCurve:
    """Today's curve under dr = a (long_run - r) dt + sigma dW."""

    r0: float
    mean_reversion: float
    long_run: float
    volatility: float

    def rate(self, times: ArrayLike) -> Floats:
        factor = Factor(self.mean_reversion, self.volatility)
        mean = self.r0 + (self.long_run - self.r0) * self.mean_reversion * hull_white_b(self.mean_reversion, times)
        return mean - cross_covariance(factor, factor, 0.0, times)

    def integral(self, times: ArrayLike) -> Floats:
        factor = Factor(self.mean_reversion, self.volatility)
        mean = self.long_run * np.asarray(times) + (self.r0 - self.long_run) * hull_white_b(self.mean_reversion, times)
        return mean - integral_covariance(factor, factor, 0.0, times) / 2
