"""Draws the dates on which generated trades start and end. All dates are counted in days from `AS_OF`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.dates import conventions

AS_OF = np.datetime64("2026-06-30")
MOST_YEARS = 50
HISTORY_DAYS = 366 * (MOST_YEARS + 1)  # further back than any trade starts


def dates_of(days: Integers) -> np.ndarray:
    return AS_OF + days.astype("timedelta64[D]")


def add_months(days: Integers, months: Integers) -> Integers:
    """Add months to each day, keeping the day of the month, or taking the month's last if it is shorter."""
    dates = dates_of(days)
    month = dates.astype("datetime64[M]")
    new_month = month + months.astype("timedelta64[M]")
    month_end = new_month + 1 - np.timedelta64(1, "D")
    return (np.minimum(new_month + (dates - month), month_end) - AS_OF).astype(np.int64)


def preceding(days: Integers, calendar: str) -> Integers:
    """Return each day if it is a business day, or else the last business day before it."""
    adjusted = np.busday_offset(dates_of(days), 0, "backward", busdaycal=_business_days(calendar))
    return (adjusted - AS_OF).astype(np.int64)


@cache
def _business_days(calendar: str) -> np.busdaycalendar:
    """Build a calendar. A joint one is put together here, as QuantLib would walk through every day for each pair."""
    return np.busdaycalendar(holidays=np.concatenate([_holidays(part) for part in calendar.split("+")]))


@cache
def _holidays(calendar: str) -> np.ndarray:
    import QuantLib as ql

    today = ql.DateParser.parseISO(str(AS_OF))
    holidays = conventions.calendar(calendar).holidayList(today - HISTORY_DAYS, today + HISTORY_DAYS)
    return dates_of(np.array([day.serialNumber() for day in holidays]) - today.serialNumber())


# The weight with which each tenor, in months, is drawn.
SWAP_TENORS = {12: 8, 24: 14, 36: 12, 60: 22, 84: 10, 120: 18, 180: 5, 240: 5, 360: 6, 480: 0.5, 600: 0.5}
XCCY_TENORS = {12: 10, 24: 20, 36: 20, 60: 25, 84: 10, 120: 12, 180: 2, 240: 1}
FORWARD_TENORS = {3: 30, 6: 30, 9: 10, 12: 20, 24: 10}

_FORWARD_STARTING = 0.08  # the share of trades that start after today, where the horizon leaves room
_LATEST_START = 730  # days
_FEWEST_DAYS_LEFT = 21  # so that moving to a business day leaves a trade alive
_LONG_DATED_DAYS = 800  # so that every client has an exposure worth a profile
_HOLIDAY_DAYS = 10  # days by which a holiday can put off the last payment


@dataclass(frozen=True)
class TradeDates:
    """Trades' dates, in days from today. The maturity is unadjusted, and a whole tenor after the start."""

    start: Integers
    maturity: Integers

    @property
    def trade_date(self) -> Integers:
        """Return the day whose market set the terms: the start, or today for a trade that starts later."""
        return np.minimum(self.start, 0)


def draw_trade_dates(
    tenors: Mapping[int, float], long_dated: Mask, calendar: str, years: int, random: np.random.Generator
) -> TradeDates:
    """Draw the dates of one trade for each entry of `long_dated`, which marks those that must have years left.

    `tenors` gives the weight of each tenor in months. All trades end within `years`.
    """
    count = len(long_dated)
    horizon = 365 * years - _HOLIDAY_DAYS
    months = np.array(list(tenors))
    weights = np.array(list(tenors.values()), dtype=float)
    # The first tenor to reach the horizon is kept, so that the book fills it.
    weights[np.searchsorted(months, 12 * years) + 1 :] = 0
    tenor = random.choice(months, count, p=weights / weights.sum())
    tenor = np.where(long_dated, np.maximum(tenor, min(36, months[weights > 0][-1])), tenor)

    length = np.ceil(tenor * 365.25 / 12).astype(np.int64) + 2  # at least the tenor, whichever months it spans
    most = np.minimum(length, horizon)
    least = np.minimum(np.where(long_dated, _LONG_DATED_DAYS, _FEWEST_DAYS_LEFT), most)
    days_left = most - (most - least) * random.random(count) ** 1.5  # a growing book has more young trades than old
    room = np.minimum(horizon - length, _LATEST_START)
    is_forward = (random.random(count) < _FORWARD_STARTING) & (room > 0)
    unadjusted = np.where(is_forward, room * random.random(count), days_left - length)
    start = preceding(unadjusted.astype(np.int64), calendar)
    return TradeDates(start, add_months(start, tenor))
