"""Day counts on arrays. Their codes are positions in `conventions.DAY_COUNTS`."""

import numpy as np

from ..arrays import Floats, Integers, Mask
from . import conventions
from .clock import DAYS_A_YEAR, Clock, month_end, month_of, month_start

ACT_365, ACT_360, BOND_BASIS, THIRTY_US, THIRTY_EUROPEAN, THIRTY_ISDA, ACT_ACT, NO_LEAP = range(8)
_FEBRUARY = 1


def day_count_code(name: str) -> int:
    return list(conventions.DAY_COUNTS).index(conventions.meaning(name, conventions.DAY_COUNTS, "day count"))


def year_fractions(start: Floats, end: Floats, codes: Integers, clock: Clock, final: Mask | bool = False) -> Floats:
    """Return the year fraction of each period under its day count.

    `final` marks the periods that end a leg, which 30E/360 ISDA counts differently.
    """
    fractions = end - start
    fractions[codes == ACT_360] *= DAYS_A_YEAR / 360
    for code in np.unique(codes[codes > ACT_360]):
        rows = codes == code
        first = clock.day_of(start[rows])
        last = clock.day_of(end[rows])
        if code == ACT_ACT:
            fractions[rows] = _in_years(last) - _in_years(first)
        elif code == NO_LEAP:
            fractions[rows] = (_without_leap_days(last) - _without_leap_days(first)) / 365
        else:
            fractions[rows] = _thirty_day_months(first, last, code, np.broadcast_to(final, rows.shape)[rows]) / 360
    return fractions


def _in_years(days: Integers) -> Floats:
    """Return each day as a number of years, so that differences are ACT/ACT ISDA year fractions."""
    year = month_of(days) // 12
    start = month_start(12 * year)
    return year + np.divide(days - start, month_start(12 * year + 12) - start)  # pyright: ignore[reportReturnType]


def _without_leap_days(days: Integers) -> Integers:
    """Number the days, leaving out every 29 February."""
    year = month_of(days) // 12
    start = month_start(12 * year)
    is_leap = month_start(12 * year + 12) - start == 366
    return 365 * year + days - start - (is_leap & (days - start >= 59))


def _ends_february(days: Integers) -> Mask:
    return (month_of(days) % 12 == _FEBRUARY) & (days == month_end(days))


def _thirty_day_months(first: Integers, last: Integers, code: int, final: Mask) -> Integers:
    """Count the days from `first` to `last` under one of the 30/360 conventions."""
    start = first - month_start(month_of(first)) + 1
    end = last - month_start(month_of(last)) + 1
    starts_late = _ends_february(first)
    ends_late = _ends_february(last)
    if code in (THIRTY_US, THIRTY_ISDA):
        start[starts_late] = 30
        end[ends_late & (starts_late if code == THIRTY_US else ~final)] = 30
    end[(end == 31) & ((start >= 30) | (code in (THIRTY_EUROPEAN, THIRTY_ISDA)))] = 30
    return 30 * (month_of(last) - month_of(first)) + end - np.minimum(start, 30)
