"""Turns the job's times into years: single values, curve pillars and the simulation grid."""

import itertools
import math
from datetime import date

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME, Clock, Periods

from ..inputs.scalars import MOST_YEARS, Tenor, parse_time
from .schema.job import MOST_STEPS, SimulationSpec

QUARTERLY = "3M"
# The default grid has these beside the quarters. It depends on no trade, as random numbers are drawn by step.
_EARLY_TENORS = ("1D", "2D", "4D", "1W", "10D", "2W", "3W", "1M", "45D", "2M", "75D", "4M", "5M", "32W", "45W")
_SHORTEST_STEP = 1e-4  # years


def years(text: str, clock: Clock) -> float:
    """Return the years from today to a time that is written as a date, a tenor or a number of years."""
    parsed = parse_time(text)
    if isinstance(parsed, date):
        return float(clock.time_of(np.array((parsed - date(1970, 1, 1)).days)))
    return float(clock.advance(np.zeros(1), _periods(text, 1))[0])


def pillars(values: dict[str, float], clock: Clock) -> tuple[Floats, Floats]:
    """Return a curve's times in years, in increasing order, and its values in the same order."""
    ordered = sorted((years(text, clock), text) for text in values)
    if ordered[0][0] <= 0:
        raise ValueError(f"pillar {ordered[0][1]} is not after today; remove it")
    for (first, one), (second, other) in itertools.pairwise(ordered):
        if second - first < SAME_TIME:
            raise ValueError(f"pillars {one} and {other} are the same time; remove one")
    return np.array([time for time, _ in ordered]), np.array([values[text] for _, text in ordered])


def grid(simulation: SimulationSpec, clock: Clock, last_payment: float) -> Floats:
    """Return the simulation's times in years, from 0.

    Unless the job says where the grid ends, it covers the book's `last_payment`. docs/methods/time.md describes the
    default grid.
    """
    if simulation.times:
        return _given_grid(simulation.times, clock)
    horizon = years(simulation.horizon, clock) if simulation.horizon else last_payment
    if simulation.horizon and horizon <= SAME_TIME:
        raise ValueError("the horizon must be after today")
    if simulation.steps and simulation.horizon:
        return np.linspace(0, horizon, simulation.steps + 1)
    step = simulation.step or QUARTERLY
    length = _periods(step, 1).nominal[0]
    if length < _SHORTEST_STEP:
        raise ValueError(f"the step must be at least {_SHORTEST_STEP} years")
    count = simulation.steps or math.ceil(horizon / length) + 1
    if count > MOST_STEPS + 1 or (simulation.steps or 0) * length > MOST_YEARS:
        raise ValueError(f"the grid exceeds the limit of {MOST_STEPS} steps or {MOST_YEARS} years; shorten it")
    times = clock.advance(np.zeros(count + 1), _periods(step, count + 1), np.arange(count + 1))
    if simulation.steps:
        return times
    if not simulation.step:
        times = np.union1d(times, [years(tenor, clock) for tenor in _EARLY_TENORS])
    times = times[: max(1, int(np.searchsorted(times, horizon - SAME_TIME))) + 1]
    return np.minimum(times, horizon) if simulation.horizon else times


def _given_grid(texts: list[str], clock: Clock) -> Floats:
    """Return the grid that `simulation.times` lists. Today may be among the times, and their order is free."""
    ordered = sorted((years(text, clock), text) for text in texts)
    if ordered[0][0] < -SAME_TIME:
        raise ValueError(f"{ordered[0][1]} is before today; remove it from times")
    for (first, one), (second, other) in itertools.pairwise(ordered):
        if second - first < _SHORTEST_STEP:
            raise ValueError(f"{one} and {other} are the same time, or within {_SHORTEST_STEP} years; remove one")
    times = np.array([0.0, *(time for time, _ in ordered if time > SAME_TIME)])
    if len(times) < 2 or times[1] < _SHORTEST_STEP:
        raise ValueError(f"the first of the times after today must be at least {_SHORTEST_STEP} years away")
    if times[-1] > MOST_YEARS:
        raise ValueError(f"{ordered[-1][1]} is beyond the limit of {MOST_YEARS} years; remove it from times")
    return times


def nearest_dates(texts: list[str], times: Floats, clock: Clock) -> tuple[int, ...]:
    """Return the positions of the grid dates nearest to these times, never the last: nothing is learned there."""
    wanted = {text: years(text, clock) for text in texts}
    for text, time in wanted.items():
        if not 0 <= time < times[-1]:
            raise ValueError(f"{text} is outside the simulation, which runs from 0 to {times[-1]:.4g} years")
    return tuple(sorted({int(np.abs(times[:-1] - time).argmin()) for time in wanted.values()}))


def _periods(text: str, count: int) -> Periods:
    """Return `count` copies of a length of time that is written as a tenor or a number of years."""
    parsed = parse_time(text)
    if isinstance(parsed, date):
        raise ValueError(f"{text} is a date; expected a length of time such as 3M or 0.25")
    months_days_years = (*parsed, 0) if isinstance(parsed, Tenor) else (0, 0, parsed)
    return Periods(*(np.full(count, float(length)) for length in months_days_years))
