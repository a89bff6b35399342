"""Accrual periods, by the rules of QuantLib's `Schedule`.

A roll is a date that lies a whole number of periods from the leg's anchor, before any move to a business day.
xva/trades/coupons.py makes a coupon of each period.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers, Mask, ramps, starts_run
from ..columnar import Columnar
from .calendars import Calendars
from .clock import SAME_TIME, Clock, Periods, month_end

_LONGEST_CLOSURE = 0.1  # years; dates that are further apart cannot be adjusted to the same day


@dataclass(frozen=True)
class Schedules(Columnar):
    """The terms from which accrual periods are rolled out, with one entry per leg. Times are unadjusted."""

    start: Floats
    end: Floats
    first: Floats  # where the regular periods start and end; NaN if not given
    last: Floats
    period: Periods
    backward: Mask  # dates roll back from the end, so that any stub comes first
    long_stub: Mask  # a stub joins the regular period next to it
    end_of_month: Mask
    calendar: Integers
    rule: Integers  # the business-day rule
    termination_rule: Integers  # the rule for the end date

    @property
    def roll_counts(self) -> Integers:
        """An upper bound on each leg's number of rolls.

        It holds because calendar months stray from their nominal length by less than a period in all.
        """
        return np.ceil((self.end - self.start) / self.period.nominal).astype(np.int64)


def accrual_periods(schedules: Schedules, clock: Clock, calendars: Calendars) -> tuple[Integers, Floats, Floats]:
    """Return the (leg, start, end) of every period, in order. A leg whose adjusted dates leave no time has none."""
    start = calendars.adjust(schedules.start, schedules.calendar, schedules.rule)
    end = calendars.adjust(schedules.end, schedules.calendar, schedules.termination_rule)
    leg, rolls, dates = _inner_dates(schedules, clock, calendars)
    adjusted = calendars.adjust(dates, schedules.calendar[leg], schedules.rule[leg])
    kept = (adjusted > start[leg] + SAME_TIME) & (adjusted < end[leg] - SAME_TIME)
    kept &= starts_run(leg) | (np.diff(adjusted, prepend=0.0) > SAME_TIME)
    # A roll that moves to the same day as the leg's start or end makes no stub.
    end_rule = np.where(schedules.backward, schedules.rule, schedules.termination_rule)
    for edge, rule in ((schedules.start, schedules.rule), (schedules.end, end_rule)):
        near = np.flatnonzero(np.abs(rolls - edge[leg]) < _LONGEST_CLOSURE)
        calendar = schedules.calendar[leg[near]]
        adjusted_roll = calendars.adjust(rolls[near], calendar, rule[leg[near]])
        adjusted_edge = calendars.adjust(edge[leg[near]], calendar, rule[leg[near]])
        gaps = adjusted_roll - adjusted_edge
        kept[near] &= np.abs(gaps) > SAME_TIME
    leg = leg[kept]
    adjusted = adjusted[kept]

    legs = np.arange(len(schedules))
    opening = np.searchsorted(leg, legs)
    closing = np.searchsorted(leg, legs, side="right")
    leg = np.insert(leg, opening, legs)
    starts = np.insert(adjusted, opening, start)
    ends = np.insert(adjusted, closing, end)
    lasting = ends > starts + SAME_TIME
    return leg[lasting], starts[lasting], ends[lasting]


def _inner_dates(schedules: Schedules, clock: Clock, calendars: Calendars) -> tuple[Integers, Floats, Floats]:
    """Return the dates between each leg's start and end, in order and unadjusted.

    The three arrays are the leg, the roll, and the roll under the end-of-month rule.
    """
    backward = schedules.backward
    lower = np.fmax(schedules.start, schedules.first)
    upper = np.fmin(schedules.end, schedules.last)
    anchor = np.where(backward, upper, lower)
    counts = schedules.roll_counts
    leg = np.repeat(np.arange(len(counts)), counts)
    dates = _rolls(schedules, anchor, leg, ramps(counts) + np.where(backward, -counts, 1)[leg], clock)
    kept = (dates > lower[leg] + SAME_TIME) & (dates < upper[leg] - SAME_TIME)
    if schedules.long_stub.any():
        # Unless a roll lands on the far end there is a stub, and dropping the roll next to it makes it long.
        lands = np.abs(dates - np.where(backward, lower, upper)[leg]) < SAME_TIME
        absorbs = schedules.long_stub & (np.bincount(leg[lands], minlength=len(counts)) == 0)
        before = np.diff(leg[kept], prepend=-1)
        after = np.diff(leg[kept], append=-1)
        kept[kept] = ~(absorbs[leg[kept]] & (np.where(backward[leg[kept]], before, after) != 0))
    leg = leg[kept]
    rolls = dates[kept]
    dates = dates[kept]

    if (at_end := schedules.end_of_month.copy()).any():
        at_end[at_end] = calendars.is_month_end(clock.day_of(anchor[at_end]), schedules.calendar[at_end])
        dates[at_end[leg]] = clock.time_of(month_end(clock.day_of(dates[at_end[leg]])))
    for explicit, shift in ((schedules.first, 0), (schedules.last, 1)):
        if len(stated := np.flatnonzero(~np.isnan(explicit))):
            places = np.searchsorted(leg, stated + shift)
            leg = np.insert(leg, places, stated)
            rolls = np.insert(rolls, places, explicit[stated])
            dates = np.insert(dates, places, explicit[stated])
    return leg, rolls, dates


def _rolls(schedules: Schedules, anchor: Floats, leg: Integers, counts: Integers, clock: Clock) -> Floats:
    """Return the dates that are `counts` periods from the anchor of each `leg`."""
    dates = clock.advance(anchor[leg], schedules.period[leg], counts)
    if (at_end := schedules.end_of_month.copy()).any():
        days = clock.day_of(anchor[at_end])
        at_end[at_end] = days == month_end(days)
        dates[at_end[leg]] = clock.time_of(month_end(clock.day_of(dates[at_end[leg]])))
    return dates
