"""Monte Carlo estimates with their standard errors, along the last axis."""

import numpy as np
from numpy.typing import ArrayLike

from xva.arrays import Floats


def mean_and_error(samples: np.ndarray) -> tuple[Floats, Floats]:
    count = samples.shape[-1]
    deviations = samples.astype(np.float64)
    mean = deviations.mean(axis=-1)
    deviations -= mean[..., None]
    return mean, np.sqrt(np.einsum("...p,...p->...", deviations, deviations) / (count * (count - 1)))


def quantiles(ordered: np.ndarray, levels: ArrayLike) -> Floats:
    """[..., level] from sorted samples, interpolating between order statistics."""
    position = np.clip(levels, 0, 1) * (ordered.shape[-1] - 1)
    low, high = (
        ordered[..., index.astype(int)].astype(np.float64) for index in (np.floor(position), np.ceil(position))
    )
    return low + (high - low) * (position % 1)


def quantile_and_error(ordered: np.ndarray, level: float) -> tuple[Floats, Floats]:
    """The error is a quarter of the gap between the quantiles two binomial standard errors to either side."""
    spread = 2 * np.sqrt(level * (1 - level) / ordered.shape[-1])
    low, middle, high = np.moveaxis(quantiles(ordered, [level - spread, level, level + spread]), -1, 0)
    return middle, (high - low) / 4


def root_and_upper_bound(square_errors: np.ndarray) -> tuple[Floats, Floats]:
    """The root of the mean, 0 where that is negative, and the root of the mean plus two standard errors."""
    mean, error = mean_and_error(square_errors)
    return np.sqrt(np.maximum(mean, 0)), np.sqrt(np.maximum(mean + 2 * error, 0))
