"""What a block of paths contributes to the exposure profiles, so that the cube itself need not be kept."""

from typing import NamedTuple

import numpy as np

from ..arrays import DeviceArray, Mask, namespace
from ..exposure.compiled_book import CompiledBook
from ..exposure.margin_settings import PROFILES
from ..exposure.paths import Paths
from .settings import MEASURES

_SAMPLES_AT_ONCE = 2**15  # on a CPU, keeps the arrays in between in cache


class BlockProfile(NamedTuple):
    """One block's part of the exposure profiles. The measures are those of `MEASURES`: EPE, ENE and EE."""

    total: DeviceArray  # [date, path]: the sum of the counted sets' positive exposures
    moments: DeviceArray  # [date, set, measure, power]: sums of the independent samples, and of their squares
    tail: DeviceArray  # [date, set, rank]: the largest positive exposures, in no order


def block_profile(compiled: CompiledBook, paths: Paths, counted: Mask, tail_size: int) -> BlockProfile:
    """Reduce a block of paths to what the exposure profiles need.

    `counted` [set] marks the netting sets that enter the total. `tail_size` is the number of largest exposures that are
    kept for PFE. If it is 0, only the total is taken.
    """
    xp = namespace(paths.value)
    dates, sets, count = paths.value.shape
    total = xp.zeros((dates, count))
    weights = xp.asarray(counted, dtype=np.float64)
    moments = xp.zeros((dates, sets, len(MEASURES), 2))
    tail = xp.zeros((dates, sets, tail_size), dtype=np.float32)
    sets_at_once = max(1, _SAMPLES_AT_ONCE // count) if xp is np else sets
    cut = max(count - tail_size, 0)
    for date in range(dates):
        exposures = compiled.exposure(paths, date)
        discount = paths.discount[date].astype(np.float64)
        ones = xp.ones(count)
        for rows in (slice(first, first + sets_at_once) for first in range(0, sets, sets_at_once)):
            positive = xp.maximum(exposures[rows], 0)
            positive64 = positive.astype(np.float64)
            total[date] += weights[rows] @ positive64
            if tail_size:
                negative = (positive - exposures[rows]).astype(np.float64)
                sum_samples(moments[date, rows, ::2], positive64, [discount, ones], compiled.antithetic)
                sum_samples(moments[date, rows, 1:2], negative, [discount], compiled.antithetic)
                tail[date, rows, : count - cut] = xp.partition(exposures[rows], cut, axis=1)[:, cut:]
    return BlockProfile(total, moments, xp.maximum(tail, 0))


def margin_moments(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return undiscounted sums of samples and of their squares: [date, set with initial margin, PROFILES, power]."""
    assert compiled.margin is not None
    xp = namespace(paths.value)
    dates, sets, count = paths.posted.shape
    moments = xp.zeros((dates, sets, len(PROFILES), 2))
    margin_sets = xp.asarray(compiled.margin.sets)
    csa_rows = xp.asarray(np.searchsorted(compiled.collateral.sets, compiled.margin.sets))
    for date in range(dates):
        exposures = (
            xp.maximum(values, 0) for values in (paths.value[date][margin_sets], paths.exposure[date][csa_rows])
        )
        for k, values in enumerate([paths.received[date], paths.posted[date], paths.gap[date], *exposures]):
            sum_samples(moments[date, :, k : k + 1], values.astype(np.float64), [xp.ones(count)], compiled.antithetic)
    return moments


def sum_samples(out: DeviceArray, values: DeviceArray, factors: list[DeviceArray], antithetic: bool) -> None:
    """Fill `out` [set, factor, power] with the sums of the samples value * factor, and of their squares.

    `values` is [set, path], and each factor is [path]. With antithetic paths, a sample is the mean of a pair.
    """
    squares = values * values
    crossed = values[:, ::2] * values[:, 1::2] if antithetic else None
    for k, factor in enumerate(factors):
        first = values @ factor
        second = squares @ (factor * factor)
        if antithetic:
            first = first / 2
            second = second / 4 + crossed @ (factor[::2] * factor[1::2]) / 2
        out[:, k, 0] = first
        out[:, k, 1] = second
