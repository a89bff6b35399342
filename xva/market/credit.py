"""Default intensities: deterministic hazard curves and CIR processes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xva.arrays import Floats
from xva.market.curves import StepCurve
from xva.market.rates import decayed_time

# The steps miss the CIR survival probability by at most about 0.04 (volatility x step)^2, at any horizon. Up to this
# volatility x step, that is under 1e-3, and under 0.5% of the default probability.
LARGEST_CIR_STEP = 0.15


@dataclass(frozen=True)
class Cir:
    """dg = mean_reversion (long_run - g) dt + volatility sqrt(g) dW, from g(0) = intensity."""

    intensity: float
    mean_reversion: float
    long_run: float
    volatility: float

    def survival(self, time: float) -> float:
        """exp(-D(t) g(0) - speed long_run int D), with D the solution of CIR's Riccati equation."""
        points, weights = np.polynomial.legendre.leggauss(32)
        root = math.hypot(self.mean_reversion, math.sqrt(2) * self.volatility)
        b = decayed_time(root, np.append((points + 1) / 2, 1) * time)
        d = b / (1 + (self.mean_reversion - root) * b / 2)
        return math.exp(-d[-1] * self.intensity - self.mean_reversion * self.long_run * (weights @ d[:-1]) * time / 2)

    def step_coefficients(self, steps: Floats) -> Floats:
        """[step, 6]: (m0, m1, v0, v1, h0, h1) for steps of these lengths dt.

        The next intensity g' has mean m0 + m1 g and variance 2 (v0 + v1 g). The hazard gained is h0 + h1 (g + g'):
        the mean of int g given both ends, less half its variance given both ends, vol^2 dt^2 / 12 times that mean,
        so that exp(-hazard) has the right expectation.
        """
        speed, variance = self.mean_reversion, self.volatility**2
        decay, b = np.exp(-speed * steps), decayed_time(speed, steps)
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


def survival(independent: Iterable[Credit], time: float) -> float:
    """The probability that none of these has defaulted by `time`."""
    models = (credit.intensity for credit in independent)
    return math.prod(m.survival(time) if isinstance(m, Cir) else math.exp(-m.integral(time)) for m in models)
