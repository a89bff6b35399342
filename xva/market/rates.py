"""One-factor Gaussian short rates. Vasicek is Hull-White on its own curve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from xva.arrays import Floats
from xva.market.curves import Curve


def decayed_time(speed: ArrayLike, times: ArrayLike) -> Floats:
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


@dataclass(frozen=True)
class HullWhite:
    """r = x + shift(t) with dx = -a x dt + sigma dW and x(0) = 0, fitted to `curve`."""

    curve: Curve
    mean_reversion: float
    volatility: float

    def loading(self, terms: ArrayLike) -> Floats:
        """B: how far the log of a bond with this time to maturity falls per unit of x."""
        return decayed_time(self.mean_reversion, terms)

    def variance(self, elapsed: ArrayLike) -> Floats:
        """Variance of x after `elapsed` years, given where it started."""
        return self.volatility**2 * decayed_time(2 * self.mean_reversion, elapsed)

    def shift(self, times: ArrayLike) -> Floats:
        return self.curve.rate(times) + (self.volatility * self.loading(times)) ** 2 / 2

    def shift_integral(self, times: ArrayLike) -> Floats:
        return self.curve.integral(times) + self.volatility**2 * integrated_square(self.mean_reversion, times) / 2

    def bond(self, time: ArrayLike, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """(A, B) with ln P(time, maturity) = A - B x(time)."""
        loading = self.loading(np.subtract(maturity, time))
        convexity = loading * (loading * self.variance(time) + (self.volatility * self.loading(time)) ** 2) / 2
        return self.curve.integral(time) - self.curve.integral(maturity) - convexity, loading


@dataclass(frozen=True)
class VasicekCurve:
    """Today's curve under dr = a (long_run - r) dt + sigma dW."""

    r0: float
    mean_reversion: float
    long_run: float
    volatility: float

    def rate(self, times: ArrayLike) -> Floats:
        b = decayed_time(self.mean_reversion, times)
        return self.r0 + (self.long_run - self.r0) * self.mean_reversion * b - (self.volatility * b) ** 2 / 2

    def integral(self, times: ArrayLike) -> Floats:
        mean = self.long_run * np.asarray(times) + (self.r0 - self.long_run) * decayed_time(self.mean_reversion, times)
        return mean - self.volatility**2 * integrated_square(self.mean_reversion, times) / 2


def vasicek(r0: float, mean_reversion: float, long_run: float, volatility: float) -> HullWhite:
    return HullWhite(VasicekCurve(r0, mean_reversion, long_run, volatility), mean_reversion, volatility)
