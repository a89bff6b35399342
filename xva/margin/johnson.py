"""Quantiles of Johnson distributions, fitted to moments or to percentiles (Sanglier 2025, section 3.4).

Y has a Johnson distribution if gamma + delta J((Y - xi) / lambda) is standard normal. J is asinh for the unbounded
family, logit for the bounded one, and ln between them. A result is NaN where no such distribution fits.
"""

from functools import cache

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay
from scipy.special import expit

from ..arrays import Floats

PERCENTILE_STEP = 0.8  # percentiles are at the normal scores +-0.8 and +-2.4, so the outer ones lie near 99%
_LARGEST_SKEW = 6.0
_LARGEST_KURTOSIS = 100.0
_NODES = np.linspace(-12, 12, 961)


def quantile_from_moments(moments: Floats, scores: Floats) -> Floats:
    """Return the quantiles at the normal `scores`, given the first four raw moments along axis 0.

    Solving for a distribution's shape can fail to converge, so the shapes are tabulated by skewness and kurtosis, and
    the quantile is interpolated.
    """
    mean, second, third, fourth = moments
    with np.errstate(invalid="ignore", divide="ignore"):
        deviation = np.sqrt(second - mean**2)
        # Sanglier 2025, eqs. (41) and (42)
        skew = (third - 3 * mean * second + 2 * mean**3) / deviation**3
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / deviation**4
        coordinates = np.nan_to_num(_table_coordinates(np.abs(skew), kurtosis), nan=-1.0, posinf=-1.0, neginf=-1.0)
    # The table has only positive skews, so a negative one is read from its mirror image.
    signs = np.where(skew < 0, -1.0, 1.0)
    signed = signs * scores
    standard = np.empty(skew.shape)
    for score in np.unique(signed).tolist():
        standard[signed == score] = _standard_quantiles(score)(coordinates[signed == score])
    return mean + deviation * signs * standard


def quantile_from_percentiles(percentiles: Floats, scores: Floats) -> Floats:
    """Return the quantiles at the normal `scores`, by Slifker and Shapiro's fit to four percentiles.

    The percentiles lie along axis 0, at scores of -3, -1, 1 and 3 times PERCENTILE_STEP. Let q and r be the upper and
    the lower gap between them, each over the middle gap. The distribution is unbounded if q r > 1, and otherwise
    bounded. See Sanglier 2025, section 3.4.2.
    """
    lowest, low, high, highest = percentiles
    middle = high - low
    centre = (high + low) / 2
    relative_score = scores / (2 * PERCENTILE_STEP)
    with np.errstate(all="ignore"):
        q = (highest - high) / middle
        r = (low - lowest) / middle
        q = np.where(np.abs(q * r - 1) < 1e-6, (1 + 1e-6) / r, q)  # the lognormal and the normal are limits of both
        root = np.sqrt(q * r - 1)
        angle = relative_score * np.arccosh((q + r) / 2) - np.arcsinh((r - q) / (2 * root))
        unbounded = (4 * root * np.sinh(angle) / np.sqrt(q + r + 2) + r - q) / (2 * (q + r - 2))

        product = (1 + 1 / q) * (1 + 1 / r)
        excess = 1 / (q * r) - 1
        offset = np.arcsinh((1 / r - 1 / q) * np.sqrt(product - 4) / (2 * excess))
        angle = 2 * relative_score * np.arccosh(np.sqrt(product) / 2) - offset
        bounded = (np.sqrt(product * (product - 4)) * np.tanh(angle / 2) + 1 / r - 1 / q) / (2 * excess)
        return np.where((q > 0) & (r > 0), centre + middle * np.where(q * r > 1, unbounded, bounded), np.nan)


def _table_coordinates(skew: Floats, kurtosis: Floats) -> Floats:
    """Return coordinates in which the table is smooth. No distribution has a kurtosis under skew^2 + 1."""
    return np.stack([np.arcsinh(skew), np.log(kurtosis - skew**2 - 1)], axis=-1)


def _shapes(normal: Floats) -> Floats:
    """Transform standard normal values by each of a grid of distributions with positive skew: [distribution, value]."""
    tilt = np.linspace(0, 1, 40)[:, None, None] ** 2
    bounded = expit(np.geomspace(0.02, 6, 90)[:, None] * normal - 14 * tilt)
    unbounded = np.sinh(np.geomspace(0.02, 1.3, 60)[:, None] * normal + 4 * tilt)
    return np.concatenate([family.reshape(-1, len(normal)) for family in (bounded, unbounded)])


@cache
def _table() -> tuple[Delaunay, np.ndarray, Floats, Floats]:
    """Return the tabulated distributions' triangulation, a mask of them, and every shape's mean and deviation."""
    values = _shapes(_NODES)
    weights = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
    mean = values @ weights
    values -= mean[:, None]
    squares = values * values
    deviation = np.sqrt(squares @ weights)
    skew = (squares * values) @ weights / deviation**3
    kurtosis = (squares * squares) @ weights / deviation**4
    is_tabulated = (skew < _LARGEST_SKEW) & (kurtosis < _LARGEST_KURTOSIS)
    return (
        Delaunay(_table_coordinates(np.where(skew < 1e-9, -1e-9, skew), kurtosis)[is_tabulated]),
        is_tabulated,
        mean,
        deviation,
    )


@cache
def _standard_quantiles(score: float) -> LinearNDInterpolator:
    """Return the standardised quantile at a normal score, as a function of the table's coordinates."""
    coordinates, is_tabulated, mean, deviation = _table()
    return LinearNDInterpolator(coordinates, ((_shapes(np.array([score]))[:, 0] - mean) / deviation)[is_tabulated])
