"""Default intensities: deterministic hazard curves, and CIR processes that may be shifted to fit one.

Survival under CIR is the bond formula of Cox, Ingersoll and Ross (1985), and the shifted process is Brigo and
Mercurio's CIR++. Times are in years from today. See "Market models" in docs/methods/valuation.md.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from .curves import StepCurve
from .factors import hull_white_b

# The steps miss the CIR survival probability by at most about 0.04 (volatility x step)^2, at any horizon. Up to this
# volatility x step, that is under 1e-3, and under 0.5% of the default probability.
LARGEST_CIR_STEP = 0.15
_ROUNDING = 1e-12  # of a hazard rate


def riccati(speed: ArrayLike, volatility: ArrayLike, terms: ArrayLike) -> tuple[Floats, Floats]:
    """Return (D, speed int_0^term D), where D solves CIR's Riccati equation.

        D' = 1 - speed D - volatility^2 D^2 / 2,        D(0) = 0.

    Both are written in forms that stay accurate as the speed or the volatility goes to 0.
    """
    root = np.hypot(speed, np.multiply(math.sqrt(2), volatility))
    total = np.maximum(speed + root, 1e-100)
    b = hull_white_b(root, terms)
    excess = np.maximum(np.square(volatility) / total, 1e-100)  # (root - speed) / 2
    return b / (1 - excess * b), 2 * (speed / total) * (np.asarray(terms) + np.log1p(-excess * b) / excess)  # pyright: ignore[reportReturnType]


@dataclass(frozen=True)
class Cir:
    """The process dg = mean_reversion (long_run - g) dt + volatility sqrt(g) dW, from g(0) = intensity.

    With a `curve`, the default intensity is g + psi(t), where the shift psi makes survival from today the curve's.
    """

    intensity: float
    mean_reversion: float
    long_run: float
    volatility: float
    curve: StepCurve | None = None

    @property
    def meets_feller(self) -> bool:
        """True if Feller's condition holds, under which g stays above 0."""
        return 2 * self.mean_reversion * self.long_run >= self.volatility**2

    @property
    def longest_step(self) -> float:
        """The longest step, in years, over which the simulation keeps its accuracy."""
        return LARGEST_CIR_STEP / self.volatility if self.volatility else math.inf

    def diffusion(self, intensity: ArrayLike) -> Floats:
        """Return the coefficient of dW, volatility sqrt(g), where g has these values."""
        return self.volatility * np.sqrt(intensity)

    def exponents(self, terms: ArrayLike) -> tuple[Floats, Floats]:
        """Return (A, D) with ln E exp(-int g) = A - D g, for integrals over these terms that start from the value g."""
        loading, pull = riccati(self.mean_reversion, self.volatility, terms)
        return -self.long_run * pull, loading

    def integral(self, times: ArrayLike) -> Floats:
        """Return minus the log of the probability of survival from today, as `Curve.integral` does."""
        return self.curve.integral(times) if self.curve else self._unshifted_integral(times)

    def survival(self, time: float) -> float:
        return math.exp(-self.integral(time))

    def forward(self, times: ArrayLike) -> Floats:
        """Return the hazard rate of g without its shift, which is the mean of g among the survivors."""
        return self._forward(self.exponents(times)[1])

    def shift(self, times: ArrayLike) -> Floats:
        """Return psi, the curve's hazard rate less that of g. It is 0 without a curve."""
        return self.curve.rate(times) - self.forward(times) if self.curve else np.zeros(np.shape(times))

    def shift_integral(self, times: ArrayLike) -> Floats:
        """Return the integral of psi from today."""
        return self.curve.integral(times) - self._unshifted_integral(times) if self.curve else np.zeros(np.shape(times))

    def first_negative_shift(self, times: Floats) -> tuple[float, float, float] | None:
        """Find the first interval between these times and the curve's pillars in which psi < 0.

        Return its end, the highest hazard rate of g in it, and the curve's rate there; or None if there is none.
        """
        if not self.curve:
            return None
        edges = np.union1d(times, self.curve.pillars[self.curve.pillars < times[-1] - 1e-8])
        loading = self.exponents(edges)[1]
        rates = self.curve.rate((edges[:-1] + edges[1:]) / 2)
        # The forward rate is a concave parabola in D, which rises with time.
        vertex = (
            self.mean_reversion * (self.long_run - self.intensity) / max(self.intensity * self.volatility**2, 1e-100)
        )
        highest = self._forward(np.clip(vertex, loading[:-1], loading[1:]))
        above = np.flatnonzero(highest > rates + _ROUNDING)
        return (edges[above[0] + 1], highest[above[0]], rates[above[0]]) if len(above) else None  # pyright: ignore[reportReturnType]

    def _unshifted_integral(self, times: ArrayLike) -> Floats:
        level, loading = self.exponents(times)
        return loading * self.intensity - level

    def _forward(self, loading: Floats) -> Floats:
        """Return the hazard rate of g at the terms where D has these values."""
        pull = self.mean_reversion * (self.long_run - self.intensity)
        return self.intensity * (1 - (self.volatility * loading) ** 2 / 2) + pull * loading

    def step_coefficients(self, steps: Floats) -> Floats:
        """Return (m0, m1, v0, v1, h0, h1), as [step, 6], for steps of these lengths dt.

        The next intensity g' has mean m0 + m1 g and variance 2 (v0 + v1 g). The hazard gained is h0 + h1 (g + g'):
        the mean of int g given both ends, less half its variance given both ends, vol^2 dt^2 / 12 times that mean,
        so that exp(-hazard) has the right expectation.
        """
        speed = self.mean_reversion
        variance = self.volatility**2
        decay = np.exp(-speed * steps)
        b = hull_white_b(speed, steps)
        pull = self.long_run * speed * b
        end_weight = b / (1 + decay)
        half_variance = variance * steps**2 / 24 / (1 + (speed * steps) ** 2 / 10)
        hazard = np.stack([self.long_run * (steps - 2 * end_weight), end_weight]) * (1 - half_variance)
        return np.stack([pull, decay, variance * b * pull / 4, variance * b * decay / 2, *hazard], axis=1)


@dataclass(frozen=True)
class Credit:
    """A name or, with `members`, a common shock at which all of them default."""

    intensity: StepCurve | Cir
    recovery: float
    members: tuple[str, ...] = ()

    @property
    def is_shifted(self) -> bool:
        return isinstance(self.intensity, Cir) and self.intensity.curve is not None


def survival(independent: Iterable[Credit], time: float) -> float:
    """Return the probability that none of these independent names and shocks has defaulted by `time`."""
    return math.exp(-sum(float(credit.intensity.integral(time)) for credit in independent))
