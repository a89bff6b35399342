"""Monte Carlo estimates with their standard errors, along the last axis."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import DeviceArray, Floats


def mean_and_error(samples: np.ndarray) -> tuple[Floats, Floats]:
    count = samples.shape[-1]
    deviations = samples.astype(np.float64)
    mean = deviations.mean(axis=-1)
    deviations -= mean[..., None]
    return mean, np.sqrt(np.einsum("...p,...p->...", deviations, deviations) / (count * (count - 1)))


def independent(samples: DeviceArray, antithetic: bool) -> DeviceArray:
    """The means of mirrored pairs, which are independent where the paths are not."""
    return (samples[..., ::2] + samples[..., 1::2]) / 2 if antithetic else samples


def mean_and_error_of_sums(total: Floats, squares: Floats, count: int) -> tuple[Floats, Floats]:
    mean = total / count
    variance = squares / count - mean**2
    return mean, np.sqrt(np.where(variance > 1e-13 * mean**2, variance, 0) / (count - 1))  # below that, rounding


def quantiles(ordered: np.ndarray, levels: ArrayLike, count: int = 0) -> Floats:
    """[..., level] from sorted samples, or from the largest of `count`, interpolating between order statistics."""
    count = count or ordered.shape[-1]
    position = np.clip(levels, 0, 1) * (count - 1)
    low, high = (
        ordered[..., index.astype(int) - count].astype(np.float64) for index in (np.floor(position), np.ceil(position))
    )
    return low + (high - low) * (position % 1)


@dataclass(frozen=True)
class UpperQuantile:
    """A quantile of `count` samples and its error, from the largest few of each block of them."""

    level: float
    count: int
    antithetic: bool = False

    def kept(self, block: int) -> int:
        """Enough that a block lacks a sample that matters less than once in 10^9, by Bernstein's inequality.

        The estimate would then move by one order statistic.
        """
        needed = self.count - math.floor(max(self.level - self._spread, 0) * (self.count - 1))
        expected = block * needed / self.count
        odds = math.log(1e9) * (1 + self.antithetic)
        return min(block, needed, math.ceil(expected + math.sqrt(2 * odds * expected) + 2 * odds / 3))

    def estimate(self, largest: np.ndarray) -> tuple[Floats, Floats]:
        """The error is a quarter of the gap between the quantiles two binomial standard errors to either side."""
        levels = [self.level - self._spread, self.level, self.level + self._spread]
        low, middle, high = np.moveaxis(quantiles(np.sort(largest), levels, self.count), -1, 0)
        return middle, (high - low) / 4

    @property
    def _spread(self) -> float:
        """At worst, a mirrored pair is one sample."""
        return 2 * math.sqrt(self.level * (1 - self.level) * (1 + self.antithetic) / self.count)


def root_and_upper_bound(square_errors: np.ndarray) -> tuple[Floats, Floats]:
    """The root of the mean, 0 where that is negative, and the same with two standard errors added."""
    mean, error = mean_and_error(square_errors)
    return np.sqrt(np.maximum(mean, 0)), np.sqrt(np.maximum(mean, 0) + 2 * error)


def shortfall_terms(losses: np.ndarray, level: float) -> Floats:
    """q + (loss - q)+ / (1 - level), q being the pooled quantile: samples whose mean is the expected shortfall."""
    quantile = np.quantile(losses.astype(np.float64), level, method="inverted_cdf")
    return quantile + np.maximum(losses - quantile, 0) / (1 - level)


def best_scenarios(samples: np.ndarray, path_cost: float) -> float | None:
    """sqrt(P Q / R): the scenarios per path that give the least variance for the work, from [scenario, path] samples.

    A path costs P scenarios. R is the covariance of two scenarios on one path, and Q the variance less R.
    None where there is one scenario, or where the paths explain none of the variance.
    """
    if len(samples) < 2:
        return None
    within = samples.var(axis=0, ddof=1, dtype=np.float64).mean()
    between = samples.mean(axis=0, dtype=np.float64).var(ddof=1) - within / len(samples)
    return float(np.sqrt(path_cost * within / between)) if between > 0 else None
