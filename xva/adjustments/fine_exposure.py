"""Expected exposure between the grid's dates, for Basel's measures under the accurate rule.

Effective EE is a running maximum, so it needs the exposure on the eve of each payment, which no mean over a step
gives. So in the first year every path's sampled time is set to the end of each day in turn. Later steps enter only
through an integral, for which their random sampled times serve. The method is ours; see docs/methods/time.md.
"""

import numpy as np
from scipy.special import ndtri

from ..arrays import DeviceArray
from ..dates.clock import SAME_TIME
from ..exposure.compiled_book import CompiledBook
from ..exposure.paths import Paths
from ..exposure.simulator import Simulator
from ..kernels.tables import TILE
from ..simulation.counters import Purpose, stream
from .basel import fine_times
from .profiles import sum_samples

_EVE = 1e-4  # sampling this share of a step before a time leaves a payment at that time still owed


def fine_moments(simulator: Simulator, paths: Paths, block: range) -> DeviceArray:
    """Return the sums of a training block's positive exposures, and of their squares, as [fine time, set, power]."""
    compiled = simulator.compiled
    times = fine_times(compiled.times)
    dates = np.searchsorted(compiled.times, times - SAME_TIME)
    last = min(int(np.searchsorted(compiled.times, 1 - SAME_TIME)), len(compiled.times) - 1)
    moments = simulator.xp.zeros((len(times), len(compiled.maturities), 1, 2))
    sum_samples(moments[0], _positive(compiled, paths, 0), [simulator.xp.ones(len(block))], compiled.antithetic)
    for row in np.flatnonzero(dates > last).tolist():
        _add_step(moments[row], compiled, paths.at(dates[row] - 1, 2))

    state = simulator.history(block.start, block.stop, stream(Purpose.TRAINING), last)
    early = simulator.allocate(len(state) * TILE, 0, last)
    simulator.read(state, block.start // TILE, early, 0)
    # Backward, as sampling a step again changes the collateral at its end.
    for row in np.flatnonzero((dates > 0) & (dates <= last))[::-1].tolist():
        date = int(dates[row])
        share = (times[row] - compiled.times[date - 1]) / (compiled.times[date] - compiled.times[date - 1])
        # The state holds the sampled time as a normal draw.
        state[:, date, compiled.layout.clock] = float(ndtri(np.clip(share - _EVE, _EVE, 1 - _EVE)))
        step = early.at(date - 1, 2)
        simulator.sample(state, step, 0)
        _add_step(moments[row], compiled, step.take(block.start % TILE, block.start % TILE + len(block)))
    return moments[:, :, 0]


def _add_step(out: DeviceArray, compiled: CompiledBook, step: Paths) -> None:
    """Write the moments of the exposure at the step's sampled time into `out`.

    That exposure is in money of the step's end, so it is first brought back to money of its own time, as EE is.
    """
    step_growth = (step.discount[0] / step.discount[1]).astype(np.float64)
    growth_to_end = step_growth + (1 - step_growth) * step.sampled_share[1, 0]
    sum_samples(out, _positive(compiled, step.sampled, 1), [1 / growth_to_end], compiled.antithetic)


def _positive(compiled: CompiledBook, paths: Paths, row: int) -> DeviceArray:
    return compiled.exposure(paths, row).clip(0, None).astype(np.float64)
