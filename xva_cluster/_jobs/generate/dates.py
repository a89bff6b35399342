"""A generated book's dates, as days from its today."""

from functools import cache

import numpy as np

from xva_cluster._xva.arrays import Integers
from xva_cluster._xva.trades import conventions

AS_OF = np.datetime64("2026-06-30")
MOST_YEARS = 50
HISTORY_DAYS = 366 * (MOST_YEARS + 1)  # further back than any trade starts


def dates_of(days: Integers) -> np.ndarray:
    return AS_OF + days.astype("timedelta64[D]")


def add_months(days: Integers, months: Integers) -> Integers:
    """The same day of the month, or the month's last if it is shorter."""
    dates = dates_of(days)
    month = dates.astype("datetime64[M]")
    later = month + months.astype("timedelta64[M]")
    return (np.minimum(later + (dates - month), later + 1 - np.timedelta64(1, "D")) - AS_OF).astype(np.int64)


def preceding(days: Integers, calendar: str) -> Integers:
    """Each day, or the last business day before it."""
    return (np.busday_offset(dates_of(days), 0, "backward", busdaycal=_business_days(calendar)) - AS_OF).astype(
        np.int64
    )


@cache
def _business_days(calendar: str) -> np.busdaycalendar:
    """A joint calendar is put together here, as QuantLib would walk through every day for each pair."""
    return np.busdaycalendar(holidays=np.concatenate([_holidays(part) for part in calendar.split("+")]))


@cache
def _holidays(calendar: str) -> np.ndarray:
    import QuantLib as ql

    today = ql.DateParser.parseISO(str(AS_OF))
    holidays = conventions.calendar(calendar).holidayList(today - HISTORY_DAYS, today + HISTORY_DAYS)
    return dates_of(np.array([day.serialNumber() for day in holidays]) - today.serialNumber())
