"""The cells of one column, or the items of its lists, as numbers, rates or times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from . import number_cells, scalars, time_cells
from .notation import Notation
from .time_cells import Times

# Next to percentages, a bare 0.1 is more likely 0.1% than 10%.
DOUBTFUL_AMONG_PERCENTS = 0.1


@dataclass(frozen=True)
class Cells:
    """The text cells of one column, with methods that parse them.

    A parsed value is NaN where its cell is empty or bad. `complain` is called with a mask of the bad cells and the
    cause, and `remark` with a mask of the cells that deserve a note.
    """

    text: pl.Series  # named after the column
    stored: np.ndarray  # the cells that the file holds as numbers
    notation: Notation
    complain: Callable[[np.ndarray, str], None]
    remark: Callable[[np.ndarray, str], None]

    def items(self) -> tuple[np.ndarray, "Cells"]:
        """Split cells such as `300;200;100`. Return the number of items in each cell, and all the items end to end."""
        lists = time_cells.split_lists(self.text)
        counts = lists.list.len().fill_null(1).to_numpy().astype(np.int64)
        cell_of_item = np.repeat(np.arange(len(counts)), counts)

        def by_cell(report: Callable[[np.ndarray, str], None]) -> Callable[[np.ndarray, str], None]:
            def report_cells(mask: np.ndarray, message: str) -> None:
                report(np.bincount(cell_of_item[mask], minlength=len(counts)) > 0, message)

            return report_cells

        text = lists.explode().str.strip_chars()
        items = Cells(text, self.stored[cell_of_item], self.notation, by_cell(self.complain), by_cell(self.remark))
        return counts, items

    def numbers(self, unread: str = "not a finite number") -> np.ndarray:
        """Parse amounts, which may have a currency and a multiple. `unread` is the complaint about any other text."""
        text, multiple = number_cells.without_money(self.text)
        if multiple.any() and self.text.str.contains("MM$").any():
            is_doubtful = self.text.str.contains("[0-9 ]M$").fill_null(False).to_numpy()
            self.complain(is_doubtful, "beside amounts in MM, an M may mean thousands; write k or MM")
        digits, shift = replace(self, text=text)._digits()
        self.complain(digits.is_not_null().to_numpy() & (shift > 0), "expected a plain number, not % or bp")
        values = np.where(shift > 0, np.nan, number_cells.to_floats(digits, np.where(multiple, multiple, shift)))
        self.complain(np.isnan(values) & self._filled, unread)
        return values

    def rates(self, largest_bare: float) -> np.ndarray:
        """Parse rates as decimals. A rate with no unit is refused if it is large enough to be a percentage."""
        digits, shift = self._digits()
        is_bare = shift == 0
        unit = self.notation.rate_unit
        values = number_cells.to_floats(digits, np.where(is_bare, 2, shift) if unit == "percent" else shift)
        values[shift < 0] = np.nan
        if unit is None:
            doubtful = is_bare & (np.abs(values) > largest_bare)
            if doubtful.any() or not is_bare.all() or self.text.name in self.notation.with_units:
                doubtful |= is_bare & (np.abs(values) >= DOUBTFUL_AMONG_PERCENTS)
            remedy = "write its unit (2.5%, 25bp), or set input.rate_unit to percent or decimal"
            self.complain(doubtful, f"large for a decimal rate, so it may be a percentage; {remedy}")
            values[doubtful] = np.nan
        self.complain(np.isnan(values) & self._filled, scalars.NOT_A_RATE)
        return values

    def times(self, order_is_set: bool, unread: str = scalars.NOT_A_TIME) -> Times:
        """Parse dates, tenors and years. `order_is_set` tells whether the job gives the order of day and month."""
        (day, months, days), refused = time_cells.read_dates_and_tenors(self.text, self.notation.date_order)
        for cause, spellings in refused.items():
            hint = "; see input.date_order" if order_is_set and cause.startswith("no such date") else ""
            self.complain(self.text.is_in(spellings).fill_null(False).to_numpy(), cause + hint)
        years = np.full(len(self.text), np.nan)
        remaining = self._filled & np.isnan(day) & np.isnan(months)
        if remaining.any():
            digits, shift = self._digits()
            years = np.where(remaining & (shift == 0), number_cells.to_floats(digits, shift), np.nan)
            dates = time_cells.serial_days(years, self.notation.serial_origin or 1900)
            is_serial = ~np.isnan(dates)
            day[is_serial] = dates[is_serial]
            years[is_serial] = np.nan
            remaining &= ~is_serial
            if not self.notation.serial_origin:
                self.remark(is_serial, "read as a spreadsheet's serial number for a date, where 46023 is 2026-01-01")
            too_long = np.abs(years) > scalars.MOST_YEARS
            self.complain(too_long, scalars.TOO_MANY_YEARS)
            years[too_long] = np.nan
            self.complain(remaining & np.isnan(years), unread)
        return Times(day, months, days, years)

    @property
    def _filled(self) -> np.ndarray:
        return self.text.is_not_null().to_numpy()

    def _digits(self) -> tuple[pl.Series, np.ndarray]:
        """Return the digits and decimal shifts, as in `number_cells.Numbers`. A cell's unit wins over its header's."""
        digits, shift, faults = number_cells.read_numbers(self.text, self.stored, self.notation.decimal_mark)
        for mask, cause in faults:
            self.complain(mask, cause)
        return digits, np.where(shift == 0, self.notation.header_shifts.get(self.text.name, 0), shift)
