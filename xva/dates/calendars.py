"""Business-day arithmetic on arrays, from QuantLib's holidays."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Integers, Mask
from . import conventions
from .clock import DAYS_A_YEAR, Clock, month_of, month_start

NO_CALENDAR = 0  # every day is a business day, and times need not be dates
MOST_CALENDARS = 256
UNADJUSTED, FOLLOWING, MODIFIED_FOLLOWING, PRECEDING, MODIFIED_PRECEDING, HALF_MONTH, NEAREST = range(7)

FIRST_YEAR = 1902
LAST_YEAR = 2198
_DAYS = np.arange(str(FIRST_YEAR), str(LAST_YEAR + 1), dtype="datetime64[D]").astype(np.int64)
_SERIAL_OF_1970 = 25569
_MARGIN = 400  # days that lags and adjustments may add
_KNOWN_DAYS: dict[str, Mask] = {}  # by calendar; each batch of a large book asks for them again


def rule_code(name: str) -> int:
    """Return the code of a business-day rule, which is its position in `conventions.RULES`."""
    return list(conventions.RULES).index(conventions.meaning(name, conventions.RULES, "business-day rule"))


class Calendars:
    """The calendars of a book, by code. Their days lie end to end, so one look-up serves any mix of them."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._codes = {"Null": NO_CALENDAR}
        self._days = [np.ones(len(_DAYS), dtype=bool)]

    def code(self, name: str) -> int:
        """Return the code of the calendar with this name, which may join several, as `TARGET+UK` does."""
        return self.code_of(*conventions.calendar_parts(name))

    def code_of(self, *joined: Any) -> int:
        """Return the code of the calendar that is closed whenever one of these QuantLib calendars is."""
        if (name := "+".join(calendar.name() for calendar in joined)) not in self._codes:
            if len(self._codes) > MOST_CALENDARS:
                raise ValueError(f"the book has more than the limit of {MOST_CALENDARS} calendars")
            self._days.append(np.logical_and.reduce(list(map(_business_days, joined))))
            self._codes[name] = len(self._codes)
            vars(self).pop("_places", None)  # the cached look-up lacks the new calendar
        return self._codes[name]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the business days among all the calendars' days, and how many of them precede each place."""
        is_open = np.concatenate(self._days)
        return np.flatnonzero(is_open).astype(np.int32), np.cumsum(np.append(False, is_open), dtype=np.int32)

    def covers(self, times: Floats) -> Mask:
        """Return whether each time is a date whose holidays are known."""
        if self._clock.as_of is None:
            return np.zeros(len(times), dtype=bool)
        first, last = self._clock.time_of(np.array([_DAYS[_MARGIN], _DAYS[-_MARGIN]]))
        return self._clock.is_date(times) & (times >= first) & (times <= last)

    def adjust(self, times: Floats, calendar: Integers, rule: Integers | int) -> Floats:
        """Move each time to a business day by its rule."""
        moved = np.flatnonzero((calendar != NO_CALENDAR) & (rule != UNADJUSTED))
        if not len(moved):
            return times
        days = self._clock.day_of(times[moved])
        before = self._places[1]
        places = days + (calendar[moved] * len(_DAYS) - _DAYS[0])
        closed = np.flatnonzero(before[places + 1] == before[places])  # most dates need no rule
        moved = moved[closed]
        days = days[closed]
        rule = np.broadcast_to(rule, times.shape)[moved]
        following = self._step(days - 1, calendar[moved], 1)
        preceding = self._step(days + 1, calendar[moved], -1)
        month = month_of(days)
        fifteenth = month_start(month) + 14
        leaves_month = month_of(following) != month
        goes_back = (
            (rule == PRECEDING)
            | (rule == MODIFIED_FOLLOWING) & leaves_month
            | (rule == MODIFIED_PRECEDING) & (month_of(preceding) == month)
            | (rule == HALF_MONTH) & (leaves_month | (days <= fifteenth) & (following > fifteenth))
            | (rule == NEAREST) & (days - preceding < following - days)
        )
        adjusted = times.copy()
        adjusted[moved] = self._clock.time_of(np.where(goes_back, preceding, following))
        return adjusted

    def advance(self, times: Floats, calendar: Integers, count: Integers | int, rule: Integers | int) -> Floats:
        """Return the times that are `count` business days later. The rule applies only where `count` is 0."""
        count = np.broadcast_to(count, times.shape)
        later = self.adjust(times, calendar, np.where(count == 0, rule, UNADJUSTED)) + count / DAYS_A_YEAR
        if len(moved := np.flatnonzero((calendar != NO_CALENDAR) & (count != 0))):
            days = self._step(self._clock.day_of(times[moved]), calendar[moved], count[moved])
            later[moved] = self._clock.time_of(days)
        return later

    def is_month_end(self, days: Integers, calendar: Integers) -> Mask:
        """Return whether each day's month has no later business day."""
        return month_of(self._step(days, calendar, 1)) != month_of(days)

    def business_days(self, calendar: int) -> Integers:
        """Return all of a calendar's business days, as days since 1970-01-01."""
        open_places, before = self._places
        first, last = before[[calendar * len(_DAYS), (calendar + 1) * len(_DAYS)]]
        return _DAYS[open_places[first:last] - calendar * len(_DAYS)]

    def _step(self, days: Integers, calendar: Integers, count: Integers | int) -> Integers:
        """Return the count-th business day after each day, or before it if `count` is negative."""
        offset = calendar * len(_DAYS) - _DAYS[0]
        forward = np.greater(count, 0)
        open_places, before = self._places
        return open_places[before[days + offset + forward] + count - forward] - offset


def _business_days(calendar: Any) -> Mask:
    """Return whether a QuantLib calendar is open on each of `_DAYS`."""
    import QuantLib as ql

    if calendar.name() not in _KNOWN_DAYS:
        holidays = calendar.holidayList(ql.Date(1, 1, FIRST_YEAR), ql.Date(31, 12, LAST_YEAR), True)
        _KNOWN_DAYS[calendar.name()] = ~np.isin(_DAYS + _SERIAL_OF_1970, [day.serialNumber() for day in holidays])
    return _KNOWN_DAYS[calendar.name()]
