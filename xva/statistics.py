"""Monte Carlo estimates with their standard errors, along the last axis."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import DeviceArray, Floats


def mean_and_error(samples: np.ndarray) -> tuple[Floats, Floats]:
    """Return the mean of independent samples and its standard error, in float64."""
    count = samples.shape[-1]
    deviations = samples.astype(np.float64)
    mean = deviations.mean(axis=-1)
    deviations -= mean[..., None]
    return mean, np.sqrt(np.einsum("...p,...p->...", deviations, deviations) / (count * (count - 1)))


def independent(samples: DeviceArray, antithetic: bool) -> DeviceArray:
    """Return independent samples: the means of the mirrored pairs if the paths are antithetic, or else the paths."""
    return (samples[..., ::2] + samples[..., 1::2]) / 2 if antithetic else samples


def mean_and_error_of_sums(total: Floats, squares: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the mean and its standard error, from the sums of `count` independent samples and of their squares."""
    mean = total / count
    variance = squares / count - mean**2
    variance = np.where(variance > 1e-13 * mean**2, variance, 0)  # anything smaller is rounding
    return mean, np.sqrt(variance / (count - 1))


def quantiles(ordered: np.ndarray, levels: ArrayLike, count: int = 0) -> Floats:
    """Return quantiles as [..., level], interpolating between the order statistics.

    `ordered` holds samples in rising order. If `count` is given, they are only the largest of that many.
    """
    count = count or ordered.shape[-1]
    position = np.clip(levels, 0, 1) * (count - 1)
    low, high = (
        ordered[..., index.astype(int) - count].astype(np.float64) for index in (np.floor(position), np.ceil(position))
    )
    return low + (high - low) * (position % 1)


@dataclass(frozen=True)
class UpperQuantile:
    """An estimator of a high quantile of `count` samples that needs only the largest few of each block of them."""

    level: float
    count: int
    antithetic: bool = False

    def kept(self, block: int) -> int:
        """Return how many of its largest samples a block of `block` samples must keep.

        By Bernstein's inequality, the block then drops a sample that matters less than once in 10^9 times. The estimate
        would then move by one order statistic.
        """
        needed = self.count - math.floor(max(self.level - self._spread, 0) * (self.count - 1))
        expected = block * needed / self.count
        log_odds = math.log(1e9) * (1 + self.antithetic)
        return min(block, needed, math.ceil(expected + math.sqrt(2 * log_odds * expected) + 2 * log_odds / 3))

    def estimate(self, largest: np.ndarray) -> tuple[Floats, Floats]:
        """Return the quantile and its standard error, from the samples that all the blocks kept.

        The error is a quarter of the gap between the quantiles two binomial standard errors to either side.
        """
        levels = [self.level - self._spread, self.level, self.level + self._spread]
        low, middle, high = np.moveaxis(quantiles(np.sort(largest), levels, self.count), -1, 0)
        return middle, (high - low) / 4

    @property
    def _spread(self) -> float:
        """Return two binomial standard errors of the level. At worst, a mirrored pair is worth one sample."""
        return 2 * math.sqrt(self.level * (1 - self.level) * (1 + self.antithetic) / self.count)


def root_and_upper_bound(square_errors: np.ndarray) -> tuple[Floats, Floats]:
    """Return a root mean square error and an upper bound on it, from twin estimates of the square error.

    Their mean can be negative, and is floored at 0. The bound adds two standard errors before taking the root, after
    Crépey et al. 2024, Algorithm 3.
    """
    mean, error = mean_and_error(square_errors)
    return np.sqrt(np.maximum(mean, 0)), np.sqrt(np.maximum(mean, 0) + 2 * error)


def shortfall_terms(losses: np.ndarray, level: float) -> Floats:
    """Return samples whose mean is the expected shortfall, by Rockafellar and Uryasev's formula.

    They are q + (loss - q)+ / (1 - level), where q is the quantile of all the losses together.
    """
    quantile = np.quantile(losses.astype(np.float64), level, method="inverted_cdf")
    return quantile + np.maximum(losses - quantile, 0) / (1 - level)


def best_scenarios(samples: np.ndarray, path_cost: float) -> float | None:
    """Return the number of default scenarios on each path that gives the least variance for the computing time.

    It is sqrt(P Q / R), from Saadeddine 2022, eq. (2.10). A market path costs as much as P = `path_cost` scenarios. R
    is the covariance of two scenarios on one path, and Q is their variance less R. Both are estimated from `samples`
    [scenario, path]. The result is None if there is one scenario, or if the paths explain none of the variance.
    """
    if len(samples) < 2:
        return None
    within = samples.var(axis=0, ddof=1, dtype=np.float64).mean()  # Q
    between = samples.mean(axis=0, dtype=np.float64).var(ddof=1) - within / len(samples)  # R
    return float(np.sqrt(path_cost * within / between)) if between > 0 else None
