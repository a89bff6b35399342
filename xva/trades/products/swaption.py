"""An option to enter a swap: on one date, or on any of several into the periods that start from then on."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ...arrays import Floats, Integers, Mask
from ...dates.clock import DAYS_A_YEAR, SAME_TIME
from ...dates.schedules import accrual_periods
from ..columns import Columns
from ..contracts import RateOptions
from ..exercises import EXERCISE_COLUMNS, REGULAR, Exercises, is_bermudan, reject, written_dates
from ..legs import Legs
from ..product import PREMIUM_COLUMNS, Product, TradeTerms, position, premiums, rows_of
from . import swap

_LONGEST_NOTICE_DAYS = 35
_SLACK_DAYS = 7  # holidays part two legs' dates by this much at most


def read(columns: Columns) -> TradeTerms:
    legs = swap.read(columns).legs
    sign = position(columns)
    expires, written = written_dates(columns, expiry_may_be_first=True)
    cash = columns.choice("settlement", {"physical": 0, "cash": 1}) == 1
    options = RateOptions(columns.trades, legs["fixed"].currency, expires, sign.astype(float), cash)
    regular = columns.filled(REGULAR)
    every = np.zeros(len(sign))
    every[regular] = columns[regular].period(REGULAR).nominal / legs["fixed"].schedule.period.nominal[regular]
    message = "must be a whole number of the fixed leg's periods; for other dates, use `exercise_dates`"
    columns.reject(regular & (np.abs(every - np.maximum(np.rint(every), 1)) > 1e-6), REGULAR, message)
    exercises = partial(_exercises, columns, legs, expires, written, np.rint(every))
    return TradeTerms(columns, legs, options=options, payments=premiums(columns, sign), exercises=exercises)


def _exercises(
    columns: Columns, legs: Mapping[str, Legs], expiry: Floats, written: Exercises, every: Floats, sound: Mask
) -> Exercises:
    """Return the remaining exercise dates of the `sound` trades, and reject those that do not suit both legs.

    `every` is the number of fixed periods from one regular date to the next, or 0 for a row with no frequency.
    """
    written = written[sound[written.trade]]
    if not (chosen := is_bermudan(columns) & sound[columns.trades]).any():
        return written.remaining(columns)
    fixed, floating = (_period_starts(columns, leg[chosen]) for leg in legs.values())
    dates = Exercises.join([written, _regular(columns, fixed, expiry, every)]).remaining(columns)
    bermudan = dates[chosen[rows_of(columns, dates.trade)]]
    fixed_start, is_first_fixed = _next_start(fixed, bermudan)
    floating_start, is_first_floating = _next_start(floating, bermudan)
    reject(
        columns,
        bermudan.trade[np.isnan(fixed_start + floating_start)],
        "has a date after the start of a leg's last period; remove it",
    )
    is_uneven = (np.abs(fixed_start - floating_start) > _SLACK_DAYS / DAYS_A_YEAR) & ~(
        is_first_fixed & is_first_floating
    )
    message = "has a date after which the legs' next periods start at different times; each date must be on or before"
    reject(columns, bermudan.trade[is_uneven], f"{message} a start of both, once that is moved to a business day")
    return dates


def _period_starts(columns: Columns, legs: Legs) -> Exercises:
    leg, start, _ = accrual_periods(legs.schedule, columns.reference.clock, columns.reference.calendars)
    return Exercises(legs.trade[leg], start)


def _next_start(starts: Exercises, dates: Exercises) -> tuple[Floats, Mask]:
    """Return the first period start on or after each date, or NaN, and whether it is its leg's first."""
    place: Integers = np.searchsorted(starts.keys(), dates.keys(-SAME_TIME))
    is_same_trade = np.append(starts.trade, -1)[place] == dates.trade
    return np.where(is_same_trade, np.append(starts.time, 0.0)[place], np.nan), np.append(starts.is_first, False)[place]


def _regular(columns: Columns, starts: Exercises, expiry: Floats, every: Floats) -> Exercises:
    """Return a date for every so many starts of fixed periods, with as much notice as `expiry` gives of the first."""
    row = rows_of(columns, starts.trade)
    wanted = np.unique(starts.trade[every[rows_of(columns, starts.trade)] > 0])
    starts = starts[(every[row] > 0) & (starts.time > expiry[row] - SAME_TIME)]
    row = rows_of(columns, starts.trade)
    first = np.searchsorted(starts.trade, starts.trade)
    notice = np.maximum(starts.time[first] - expiry[row], 0)
    unclear = np.setdiff1d(wanted, starts.trade[notice <= _LONGEST_NOTICE_DAYS / DAYS_A_YEAR])
    message = f"is the first exercise date, so a fixed period must start within {_LONGEST_NOTICE_DAYS} days from it"
    columns.reject(rows_of(columns, unclear), "expiry", f"{message}; correct it, or use `exercise_dates`")
    is_kept = ((np.arange(len(row)) - first) % every[row] == 0) & ~np.isin(starts.trade, unclear)
    return Exercises(starts.trade, starts.time - notice)[is_kept]


_COLUMNS = (*swap.COLUMNS, "expiry", "position", "settlement", *EXERCISE_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {"swaption": Product(_COLUMNS, read)}
