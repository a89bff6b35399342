"""Turns dates and tenors into times: days / 365 from the as-of date."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from ..arrays import Floats, Integers
from ..columnar import Columnar

DAYS_A_YEAR = 365
SAME_TIME = 1e-8  # years; times closer than this are one time


@dataclass(frozen=True)
class Periods(Columnar):
    """Lengths of time: a tenor in `months` and `days`, or else `years`. The unused parts are 0."""

    months: Floats
    days: Floats
    years: Floats

    @property
    def nominal(self) -> Floats:
        """The length in years, without a calendar."""
        return self.months / 12 + self.days / DAYS_A_YEAR + self.years


@dataclass(frozen=True)
class Clock:
    """Converts between dates and times. Without an as-of date there are no dates, and a month is 1/12 of a year."""

    as_of: date | None = None

    @property
    def today(self) -> int:
        """The as-of date, in days since 1970-01-01."""
        if self.as_of is None:
            raise ValueError("a date needs the job's `as_of`; set it, or write times as tenors or years")
        return (self.as_of - date(1970, 1, 1)).days

    def time_of(self, day: Floats | Integers) -> Floats:
        """Convert days since 1970-01-01 to years from today."""
        return (day - self.today) / DAYS_A_YEAR

    def day_of(self, times: Floats) -> Integers:
        """Return the nearest day to each time, counted from 1970-01-01."""
        return np.rint(times * DAYS_A_YEAR).astype(np.int64) + self.today

    def describe(self, time: float) -> str:
        """Write a time for a message: as a date if it is one, and otherwise in years."""
        times = np.array([time])
        return str(self.day_of(times).astype("datetime64[D]")[0]) if self.is_date(times)[0] else f"{time:z.4f}"

    def is_date(self, times: Floats) -> np.ndarray:
        """Return whether each time is a whole day on the calendar."""
        days = times * DAYS_A_YEAR
        return (np.abs(days - np.rint(days)) < 1e-6) & (self.as_of is not None)

    def advance(self, times: Floats, periods: Periods, counts: Integers | int = 1) -> Floats:
        """Return times + counts * periods. From a date, months are calendar months."""
        later = times + counts * periods.nominal
        dated = self.is_date(times) & (periods.years == 0)
        if dated.any():
            months, days = ((counts * part)[dated].astype(np.int64) for part in (periods.months, periods.days))
            later[dated] = self.time_of(add_months(self.day_of(times[dated]), months) + days)
        return later


_MONTH_STARTS = np.arange("1800-01", "2400-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
_MONTH_OF_DAY = np.repeat(np.arange(len(_MONTH_STARTS) - 1), np.diff(_MONTH_STARTS))


def month_of(days: Integers) -> Integers:
    """Return each day's month, counted from January 1800. Look-up tables beat NumPy's calendar tenfold."""
    return _MONTH_OF_DAY[days - _MONTH_STARTS[0]]


def month_start(months: Integers) -> Integers:
    return _MONTH_STARTS[months]


def month_end(days: Integers) -> Integers:
    return month_start(month_of(days) + 1) - 1


def add_months(days: Integers, months: Integers) -> Integers:
    """Return the same day of a later month, or that month's last day if it is too short."""
    month = month_of(days)
    return np.minimum(month_start(month + months) + days - month_start(month), month_start(month + months + 1) - 1)
