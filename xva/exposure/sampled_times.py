"""The accurate rule's sampled times: the tables of the `sample` kernel, and what is sampled outside that kernel.

The rule is ours; see docs/methods/time.md.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import DeviceArray, Floats, namespace
from ..dates.clock import DAYS_A_YEAR
from ..kernels.tables import MOST_CALLS, SamplingTables
from .compiled_book import CompiledBook, Tables
from .paths import Paths
from .step_timing import constants_of


def sampling_tables(compiled: CompiledBook, shards: Sequence[Tables]) -> SamplingTables:
    """Return the coefficients of the `sample` kernel. `shards` holds the tables of each shard, in order."""
    collateral = compiled.collateral
    steps = np.diff(compiled.times)

    def timing(name: str) -> Floats:
        by_shard = [constants_of(tables[name], len(compiled.times)) for tables in shards if name in tables]
        return np.hstack([np.zeros((len(steps), 0)), *by_shard])

    places = np.zeros(len(compiled.maturities), dtype=np.int64)
    places[collateral.sets] = 1 + np.arange(len(collateral.sets))
    days = np.rint(steps * DAYS_A_YEAR).astype(np.int64).clip(1, MOST_CALLS)
    return SamplingTables.of(
        places=places,
        terms=collateral.terms,
        active=collateral.active.astype(float),
        lives=((compiled.maturities - compiled.times[:-1, None]) / steps[:, None]).clip(0, 2),
        switches=timing("switches"),
        timings=np.stack([timing(name) for name in ("jumps", "turns", "turn_variances", "convexities")], axis=2),
        calls=days * collateral.has_minimum_transfers,
    )


def sample_initial_margin(compiled: CompiledBook, tables: SamplingTables, paths: Paths) -> None:
    """Give each sampled time the margin of the step's start or of its end, whichever its move is from."""
    assert compiled.margin is not None
    xp = namespace(paths.value)
    steps = slice(paths.dates.start, paths.dates.stop - 1)
    places = xp.asarray(np.searchsorted(compiled.collateral.sets, compiled.margin.sets))
    share = paths.sampled_share[1:]
    is_late = share > tables.switches[steps][:, places, None]
    is_alive = share < tables.lives[steps][:, xp.asarray(compiled.margin.sets), None]
    growth = (paths.discount[:-1] / paths.discount[1:])[:, None]
    for sampled, margin in ((paths.sampled_received, paths.received), (paths.sampled_posted, paths.posted)):
        sampled[0] = margin[0]
        sampled[1:] = xp.where(is_late, margin[1:], margin[:-1] * growth) * is_alive


def between(start: DeviceArray, end: DeviceArray, share: DeviceArray) -> DeviceArray:
    """Return a martingale's value this share of the way through a step, interpolated as in `SamplingTables`."""
    return start + namespace(share).sqrt(share) * (end - start)
