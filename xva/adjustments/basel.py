"""The Basel internal model method: effective exposure, exposure at default and risk-weighted assets.

The formulas are those of the Basel framework for counterparty credit risk and for internal ratings (IRB). See "Basel
measures" in docs/methods/adjustments.md.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Floats
from ..dates.clock import SAME_TIME

LEAST_PD = 0.0005  # the floor on a corporate or bank's one-year probability of default
# Exposure grows fastest at first, so the first two weeks go in quarters of a day, and two months in halves.
_FINE_DAYS = np.concatenate([np.arange(0, 14, 0.25), np.arange(14, 60, 0.5), np.arange(60, 366)])


def fine_times(times: Floats) -> Floats:
    """Return the grid's times, together with at least every day of its first year."""
    days = _FINE_DAYS / 365
    is_new = np.abs(days[:, None] - times[times < 2]).min(axis=1) > SAME_TIME
    return np.union1d(times, days[is_new & (days < times[-1])])


def step_means(profile: Floats) -> Floats:
    """Return each step's mean of a [date, set] profile by the trapezoid rule, in the row of the step's end.

    Exposure may jump just after today, so the first step takes the value at its end.
    """
    return np.concatenate([profile[:2], (profile[1:-1] + profile[2:]) / 2])


def effective_exposure(ee: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return effective EE (EEE), the running maximum of EE [date, set], and the error of the EE that sets it."""
    eee = np.maximum.accumulate(ee, axis=0)
    source = np.maximum.accumulate(np.where(ee == eee, np.arange(len(ee))[:, None], 0), axis=0)
    return eee, np.take_along_axis(error, source, axis=0)


def first_year_mean(times: Floats, profile: Floats, maturity: Floats) -> Floats:
    """Return the mean of a [date, set] profile up to one year, or to the set's maturity if that is sooner.

    Each date stands for the step that ends at it. The mean of EEE is effective EPE (EEPE).
    """
    spans = np.diff(np.minimum(times[:, None], np.minimum(maturity, 1.0)), axis=0)
    return (profile[1:] * spans).sum(axis=0) / np.maximum(spans.sum(axis=0), 1e-12)


def effective_maturity(times: Floats, ee: Floats, eee: Floats, discount: Floats) -> Floats:
    """Return M = min(5, 1 + int_1^T EE P dt / int_0^1 EEE P dt) in years, where P is today's discount curve."""
    early = np.diff(np.minimum(times, 1.0)) * discount[1:]
    late = np.diff(np.maximum(times, 1.0)) * discount[1:]
    return np.minimum(5.0, 1 + late @ ee[1:] / np.maximum(early @ eee[1:], 1e-300))


def risk_weight(pd: Floats, lgd: Floats, maturity: Floats) -> Floats:
    """Return risk-weighted assets per unit of exposure at default, by the IRB formula for corporates."""
    pd = np.clip(pd, LEAST_PD, 1 - 1e-12)
    blend = np.expm1(-50 * pd) / np.expm1(-50)
    correlation = 0.12 * blend + 0.24 * (1 - blend)
    maturity_slope = (0.11852 - 0.05478 * np.log(pd)) ** 2
    stressed_pd = ndtr((ndtri(pd) + np.sqrt(correlation) * ndtri(0.999)) / np.sqrt(1 - correlation))
    return 12.5 * lgd * (stressed_pd - pd) * (1 + (maturity - 2.5) * maturity_slope) / (1 - 1.5 * maturity_slope)
