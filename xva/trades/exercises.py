"""When options may be exercised: once at `expiry`, on listed dates, or at a frequency."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Integers, Mask, ends_run, ramps, starts_run
from ..columnar import Columnar
from ..dates.clock import SAME_TIME
from .columns import Columns
from .coupons import Coupons
from .flows import Flows

LISTED = "exercise_dates"
REGULAR = "exercise_frequency"
EXERCISE_COLUMNS = (LISTED, REGULAR)
MOST_DATES = 400
EXPIRED = "the option has expired"


@dataclass(frozen=True)
class Exercises(Columnar):
    """The dates on which options may be exercised, by trade and then time."""

    trade: Integers
    time: Floats

    @property
    def is_first(self) -> Mask:
        return starts_run(self.trade)

    @property
    def is_last(self) -> Mask:
        return ends_run(self.trade)

    @property
    def bermudans(self) -> Integers:
        """The trades with several dates."""
        return self.trade[self.is_first & ~self.is_last]

    def keys(self, shift: float = 0.0) -> np.ndarray:
        """Return keys that sort by trade and then by time + shift, as the two parts of a complex number do."""
        return self.trade + 1j * (self.time + shift)

    def remaining(self, columns: Columns) -> "Exercises":
        """Return the dates that are still to come, in order.

        An option in the book is alive, so past dates are dropped, and today's too unless it is the last.
        """
        dates = self[np.lexsort([self.time, self.trade])]
        dates = dates[(dates.time > SAME_TIME) | dates.is_last]
        mark_dates(columns, columns.end, dates.trade[dates.time < -SAME_TIME], EXPIRED)
        trades, counts = np.unique(dates.trade, return_counts=True)
        reject(columns, trades[counts > MOST_DATES], f"gives more than the limit of {MOST_DATES} exercise dates")
        return dates

    def underlying(self, columns: Columns, coupons: Coupons) -> Flows:
        """Return the flows of the coupons that exercise gives.

        Each flow's `trade` is the position of the last exercise date that gives its coupon. A rate that would fix
        before that date fixes on it.
        """
        date = np.searchsorted(self.keys(-SAME_TIME), coupons.trade + 1j * coupons.start, side="right") - 1
        date = np.maximum(date, np.searchsorted(self.trade, coupons.trade))
        index = coupons.index
        early = coupons.trade[np.fmin(coupons.start, index.start) < self.time[date] - SAME_TIME]
        reject(columns, early, "must not be after the swap's start, once that is moved to a business day")
        index = replace(index, fixing=np.maximum(index.fixing, self.time[date]))
        return replace(coupons, trade=date, index=index).flows()


def is_bermudan(columns: Columns) -> Mask:
    return columns.filled(LISTED) | columns.filled(REGULAR)


def reject(columns: Columns, trades: Integers, message: str) -> None:
    """Reject these trades, in the column that gives their exercise dates."""
    mark_dates(columns, columns.reject, trades, message)


def mark_dates(columns: Columns, mark: Callable[[Mask, str, str], None], trades: Integers, message: str) -> None:
    """Apply one of the ways in which `columns` marks a cell, to the column that gives each trade's dates."""
    if len(trades):
        rows = np.isin(columns.trades, trades)
        listed = columns.filled(LISTED)
        regular = columns.filled(REGULAR)
        for column, is_source in ((LISTED, listed), (REGULAR, regular & ~listed), ("expiry", ~listed & ~regular)):
            mark(rows & is_source, column, message)


def written_dates(columns: Columns, expiry_may_be_first: bool) -> tuple[Floats, Exercises]:
    """Read each row's `expiry`, which is its last date if it lists them, and the dates of rows with no frequency."""
    listed = columns.filled(LISTED)
    regular = columns.filled(REGULAR)
    columns.reject(listed & regular, REGULAR, f"`{LISTED}` already gives every date; clear one")
    listing = columns[listed]
    expiry = np.zeros(len(listed))
    lists = listing.times(LISTED)
    row = np.repeat(np.arange(len(listing.trades)), lists.count)
    place = ramps(lists.count)
    times = lists.at(row, place)
    is_unordered = (place > 0) & (np.diff(times, prepend=0.0) < SAME_TIME)
    listing.reject(row[is_unordered], LISTED, "each date must be later than the one before it")
    first = lists.values[lists.first]
    last = lists.values[lists.first + lists.count - 1]
    written = listing.time("expiry", np.nan)
    differs = (np.abs(written - last) > SAME_TIME) & ~(expiry_may_be_first & (np.abs(written - first) <= SAME_TIME))
    which = "neither the first nor the last" if expiry_may_be_first else "not the last"
    listing.reject(
        differs, "expiry", f"is {which} of `{LISTED}`, which must list every date; add it there, or clear it"
    )
    expiry[listed] = last
    expiry[~listed] = columns[~listed].time("expiry")
    once = ~listed & ~regular
    # Where `expiry` is the first of regular dates, the last is known only once they are rolled out.
    columns.end(~(regular & expiry_may_be_first) & (expiry < -SAME_TIME), "expiry", EXPIRED)
    return expiry, Exercises.join(
        [Exercises(columns.trades[once], expiry[once]), Exercises(listing.trades[row], times)]
    )
