"""What a block of paths contributes to the exposure profiles, so that the cube itself need not be kept."""

from typing import NamedTuple

import numpy as np

from xva_cluster._xva.adjustments.settings import MEASURES
from xva_cluster._xva.arrays import DeviceArray, Mask, namespace
from xva_cluster._xva.margin.settings import PROFILES
from xva_cluster._xva.simulation.paths import Paths
from xva_cluster._xva.simulation.plan import Plan

_SAMPLES_AT_ONCE = 2**15  # on a CPU, keeps the arrays in between in cache


class BlockProfile(NamedTuple):
    total: DeviceArray  # [date, path]: the sum of the counted sets' positive exposures
    moments: DeviceArray  # [date, set, measure, power]: sums of the independent samples, and of their squares
    tail: DeviceArray  # [date, set, rank]: the largest positive exposures, in no order


def block_profile(plan: Plan, paths: Paths, counted: Mask, kept: int) -> BlockProfile:
    """If no exposure is to be `kept`, only the total is taken."""
    xp, (dates, sets, count) = namespace(paths.value), paths.value.shape
    total, weights = xp.zeros((dates, count)), xp.asarray(counted, dtype=np.float64)
    moments, tail = xp.zeros((dates, sets, len(MEASURES), 2)), xp.zeros((dates, sets, kept), dtype=np.float32)
    step, cut = max(1, _SAMPLES_AT_ONCE // count) if xp is np else sets, max(count - kept, 0)
    for date in range(dates):
        exposures = plan.exposure(paths, date)
        discount, ones = paths.discount[date].astype(np.float64), xp.ones(count)
        for rows in (slice(first, first + step) for first in range(0, sets, step)):
            positive = xp.maximum(exposures[rows], 0)
            wide = positive.astype(np.float64)
            total[date] += weights[rows] @ wide
            if kept:
                negative = (positive - exposures[rows]).astype(np.float64)
                sum_samples(moments[date, rows, ::2], wide, [discount, ones], plan.antithetic)
                sum_samples(moments[date, rows, 1:2], negative, [discount], plan.antithetic)
                tail[date, rows, : count - cut] = xp.partition(exposures[rows], cut, axis=1)[:, cut:]
    return BlockProfile(total, moments, xp.maximum(tail, 0))


def margin_moments(plan: Plan, paths: Paths) -> DeviceArray:
    """[date, set with initial margin, PROFILES, power], undiscounted."""
    assert plan.margin is not None
    xp, (dates, sets, count) = namespace(paths.value), paths.posted.shape
    moments, own = xp.zeros((dates, sets, len(PROFILES), 2)), xp.asarray(plan.margin.sets)
    margined = xp.asarray(np.searchsorted(plan.collateral.sets, plan.margin.sets))
    for date in range(dates):
        exposures = (xp.maximum(values, 0) for values in (paths.value[date][own], paths.exposure[date][margined]))
        for k, values in enumerate([paths.received[date], paths.posted[date], paths.gap[date], *exposures]):
            sum_samples(moments[date, :, k : k + 1], values.astype(np.float64), [xp.ones(count)], plan.antithetic)
    return moments


def sum_samples(out: DeviceArray, values: DeviceArray, factors: list[DeviceArray], antithetic: bool) -> None:
    """Fill [set, factor, power] for the samples value * factor, or for the means of their pairs."""
    squares = values * values
    crossed = values[:, ::2] * values[:, 1::2] if antithetic else None
    for k, factor in enumerate(factors):
        first, second = values @ factor, squares @ (factor * factor)
        if antithetic:
            first, second = first / 2, second / 4 + crossed @ (factor[::2] * factor[1::2]) / 2
        out[:, k, 0], out[:, k, 1] = first, second
