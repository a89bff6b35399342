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
