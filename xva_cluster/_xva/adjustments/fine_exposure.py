"""Expected exposure between the grid's dates, for Basel's measures under the accurate rule.

Effective EE is a running maximum, so it needs the exposure on the eve of each payment, which no mean over a step
gives. So in the first year every path's sampled time is set to the end of each day in turn. Later steps enter only
through an integral, for which their random sampled times serve.
"""

import numpy as np
from scipy.special import ndtri

from xva_cluster._xva.adjustments.basel import fine_times
from xva_cluster._xva.adjustments.profiles import sum_samples
from xva_cluster._xva.arrays import DeviceArray
from xva_cluster._xva.kernels.tables import TILE
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.simulation.counters import Purpose, stream
from xva_cluster._xva.simulation.paths import Paths
from xva_cluster._xva.simulation.plan import Plan
from xva_cluster._xva.simulation.simulator import Simulator

_EVE = 1e-4  # of a step: so much before a time, a payment at that time is still owed


def fine_moments(simulator: Simulator, paths: Paths, block: range) -> DeviceArray:
    """[fine time, set, power]: the sums of the positive exposures on these training paths, and of their squares."""
    plan = simulator.plan
    times = fine_times(plan.times)
    dates = np.searchsorted(plan.times, times - SAME_TIME)
    last = min(int(np.searchsorted(plan.times, 1 - SAME_TIME)), len(plan.times) - 1)
    moments = simulator.xp.zeros((len(times), len(plan.maturities), 1, 2))
    sum_samples(moments[0], _positive(plan, paths, 0), [simulator.xp.ones(len(block))], plan.antithetic)
    for row in np.flatnonzero(dates > last).tolist():
        _add_step(moments[row], plan, paths.at(dates[row] - 1, 2))

    state = simulator.history(block.start, block.stop, stream(Purpose.TRAINING), last)
    early = simulator.allocate(len(state) * TILE, 0, last)
    simulator.read(state, block.start // TILE, early, 0)
    # Backward, as sampling a step again changes the collateral at its end.
    for row in np.flatnonzero((dates > 0) & (dates <= last))[::-1].tolist():
        date = int(dates[row])
        share = (times[row] - plan.times[date - 1]) / (plan.times[date] - plan.times[date - 1])
        state[:, date, plan.layout.clock] = float(ndtri(np.clip(share - _EVE, _EVE, 1 - _EVE)))
        step = early.at(date - 1, 2)
        simulator.sample(state, step, 0)
        _add_step(moments[row], plan, step.take(block.start % TILE, block.start % TILE + len(block)))
    return moments[:, :, 0]


def _add_step(out: DeviceArray, plan: Plan, step: Paths) -> None:
    """The sampled exposure is in money of the step's end, and EE is in money of its own time."""
    growth = (step.discount[0] / step.discount[1]).astype(np.float64)
    carry = growth + (1 - growth) * step.sampled_share[1, 0]
    sum_samples(out, _positive(plan, step.sampled, 1), [1 / carry], plan.antithetic)


def _positive(plan: Plan, paths: Paths, row: int) -> DeviceArray:
    return plan.exposure(paths, row).clip(0, None).astype(np.float64)
