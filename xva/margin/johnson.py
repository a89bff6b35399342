"""Quantiles of Johnson's laws, under which g + e J((Y - xi) / lambda) is standard normal.

J is asinh for the unbounded family, logit for the bounded one, and ln between them. A result is NaN where no law fits.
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
    """From the first four raw moments along axis 0, at normal `scores`.

    Solving for a law's shape can fail to converge, so the laws are tabulated by skewness and kurtosis instead.
    """
    mean, second, third, fourth = moments
    with np.errstate(invalid="ignore", divide="ignore"):
        deviation = np.sqrt(second - mean**2)
        skew = (third - 3 * mean * second + 2 * mean**3) / deviation**3
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / deviation**4
        places = np.nan_to_num(_places(np.abs(skew), kurtosis), nan=-1.0, posinf=-1.0, neginf=-1.0)
    signs = np.where(skew < 0, -1.0, 1.0)
    signed = signs * scores
    standard = np.empty(skew.shape)
    for score in np.unique(signed).tolist():
        standard[signed == score] = _standard_quantiles(score)(places[signed == score])
    return mean + deviation * signs * standard


def quantile_from_percentiles(percentiles: Floats, scores: Floats) -> Floats:
    """From those at -3, -1, 1 and 3 times PERCENTILE_STEP along axis 0, by Slifker and Shapiro's ratios.

    With p the middle gap and q p and r p the upper and lower ones, the law is unbounded if q r > 1, else bounded.
    """
    lowest, low, high, highest = percentiles
    middle = high - low
    centre = (high + low) / 2
    reach = scores / (2 * PERCENTILE_STEP)
    with np.errstate(all="ignore"):
        q = (highest - high) / middle
        r = (low - lowest) / middle
        q = np.where(np.abs(q * r - 1) < 1e-6, (1 + 1e-6) / r, q)  # the lognormal and the normal are limits of both
        root = np.sqrt(q * r - 1)
        angle = reach * np.arccosh((q + r) / 2) - np.arcsinh((r - q) / (2 * root))
        unbounded = (4 * root * np.sinh(angle) / np.sqrt(q + r + 2) + r - q) / (2 * (q + r - 2))

        product = (1 + 1 / q) * (1 + 1 / r)
        excess = 1 / (q * r) - 1
        offset = np.arcsinh((1 / r - 1 / q) * np.sqrt(product - 4) / (2 * excess))
        angle = 2 * reach * np.arccosh(np.sqrt(product) / 2) - offset
        bounded = (np.sqrt(product * (product - 4)) * np.tanh(angle / 2) + 1 / r - 1 / q) / (2 * excess)
        return np.where((q > 0) & (r > 0), centre + middle * np.where(q * r > 1, unbounded, bounded), np.nan)


def _places(skew: Floats, kurtosis: Floats) -> Floats:
    """Coordinates in which the table is smooth. No law has a kurtosis under skew^2 + 1."""
    return np.stack([np.arcsinh(skew), np.log(kurtosis - skew**2 - 1)], axis=-1)


def _shapes(normal: Floats) -> Floats:
    """[law, ...]: a grid of laws with positive skew, each as its transform of a standard normal."""
    tilt = np.linspace(0, 1, 40)[:, None, None] ** 2
    bounded = expit(np.geomspace(0.02, 6, 90)[:, None] * normal - 14 * tilt)
    unbounded = np.sinh(np.geomspace(0.02, 1.3, 60)[:, None] * normal + 4 * tilt)
    return np.concatenate([own.reshape(-1, len(normal)) for own in (bounded, unbounded)])


@cache
def _table() -> tuple[Delaunay, np.ndarray, Floats, Floats]:
    """The laws' places, which of them are kept, and their means and deviations."""
    values = _shapes(_NODES)
    weights = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
    mean = values @ weights
    values -= mean[:, None]
    squares = values * values
    deviation = np.sqrt(squares @ weights)
    skew = (squares * values) @ weights / deviation**3
    kurtosis = (squares * squares) @ weights / deviation**4
    kept = (skew < _LARGEST_SKEW) & (kurtosis < _LARGEST_KURTOSIS)
    return Delaunay(_places(np.where(skew < 1e-9, -1e-9, skew), kurtosis)[kept]), kept, mean, deviation


@cache
def _standard_quantiles(score: float) -> LinearNDInterpolator:
    places, kept, mean, deviation = _table()
    return LinearNDInterpolator(places, ((_shapes(np.array([score]))[:, 0] - mean) / deviation)[kept])
