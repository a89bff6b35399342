"""Gives a product the typed columns of its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Integers, Mask, ramps
from xva_cluster._xva.dates.calendars import FIRST_YEAR, LAST_YEAR
from xva_cluster._xva.dates.clock import Periods
from xva_cluster._xva.trades.columns import EMPTY, Lists
from xva_cluster._xva.trades.reference import Reference

from ...inputs.grid import matches
from ...inputs.problems import CellMessages
from ...inputs.scalars import LARGEST_RATE, RATE_TOO_LARGE
from ...inputs.table import Table
from ...inputs.time_cells import Times

LARGEST_AMOUNT = 1e16
LONGEST_LAG = 30
SKIP_REMEDY = "set input.skip_unsupported to leave such trades out"
_SHORTEST_PERIOD = 1 / 366
_MOST_UNKNOWN_NAMES = 50
_FIRST_DAY, _LAST_DAY = np.array([f"{FIRST_YEAR}-01-01", f"{LAST_YEAR}-12-31"], dtype="datetime64[D]").astype(float)


def positions(cells: pl.Series, names: Mapping[str, int], missing: int = -1) -> Integers:
    """Return the number that `names` gives each cell's text, or `missing` for an empty or unknown cell."""
    codes = cells.replace_strict(dict(names), default=missing, return_dtype=pl.Int64)
    return codes.fill_null(missing).to_numpy(writable=True)


def as_word(cells: pl.Series) -> pl.Series:
    """Return the cells in a form in which `Pay Fixed`, `pay-fixed` and `PAY_FIXED` are one word."""
    return cells.str.to_lowercase().str.replace_all(r"[\s_-]+", "")


def choices(cells: pl.Series, meanings: Mapping[str, int], missing: int) -> Integers:
    """Return each cell's meaning, whatever its case and separators, or `missing` for an empty or unknown cell."""
    by_word = dict(zip(as_word(pl.Series(list(meanings))), meanings.values(), strict=True))
    spellings = cells.unique().drop_nulls()
    by_spelling = {
        text: by_word[word] for text, word in zip(spellings, as_word(spellings), strict=True) if word in by_word
    }
    return positions(cells, by_spelling, missing)


class ParsedTable:
    """This parses each column of a table once, however many products share it.

    A trade that has ended is a problem unless `drops_ended` is set, and an unsupported one is unless
    `skips_unsupported` is. Such trades are then listed in `ended` and `unsupported`.
    """

    def __init__(self, table: Table, drops_ended: bool = False, skips_unsupported: bool = False) -> None:
        self.table = table
        self.drops_ended = drops_ended
        self.skips_unsupported = skips_unsupported
        self.ended: dict[int, str] = {}  # by row, the reason
        self.unsupported: dict[int, str] = {}
        # Doubts about ended trades are held apart, as the table's doubts count only for the trades that are kept.
        self.ending_doubts = CellMessages(len(table))
        self.number = cache(table.number)
        self.rate = cache(table.rate)
        self.time = cache(table.time)
        self.filled = cache(table.filled)
        self.number_lists = cache(table.number_lists)
        self.time_lists = cache(table.time_lists)
        self.unread = np.zeros(len(table), dtype=bool)  # rows whose problem is reported on another row


@dataclass(frozen=True)
class TradeColumns:
    """These are the rows of one product in a table. `_xva.trades.columns.Columns` documents the methods."""

    parsed: ParsedTable
    product: str
    reference: Reference
    rows: Integers  # positions in the table
    trades: Integers  # the same rows' positions in the book

    @property
    def is_literal(self) -> bool:
        return self.parsed.table.notation.is_literal

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, rows=self.rows[rows], trades=self.trades[rows])

    def filled(self, column: str) -> Mask:
        if column not in self.parsed.table.columns:
            return np.zeros(len(self.rows), dtype=bool)
        return self.parsed.filled(column)[self.rows]

    def amount(self, column: str, default: float | None = None) -> Floats:
        values = self._numbers(self.parsed.number, column, default)
        self.reject(
            values <= 0, column, "must be positive; a sign is dropped only if it follows every trade's direction"
        )
        self.reject(values > LARGEST_AMOUNT, column, f"is over the limit of {LARGEST_AMOUNT:g}")
        return values

    def amounts(self, column: str) -> Lists:
        if not self._has_any(column, required=True):
            return Lists.single(np.full(len(self.rows), np.nan))
        counts, values = self.parsed.number_lists(column)
        outside = np.repeat(np.arange(len(counts)), counts)[(values < 0) | (values > LARGEST_AMOUNT)]
        self.reject(np.isin(self.rows, outside), column, f"each amount must be from 0 to {LARGEST_AMOUNT:g}")
        return Lists(np.cumsum(counts) - counts, counts, values)[self.rows]

    def days(self, column: str) -> Integers:
        if not self._has_any(column, required=False):
            return np.full(len(self.rows), EMPTY)
        digits = self._text(column).str.extract(r"^([0-9]{1,2})(?:[.,]0+| ?(?i:b?d|days?))?$")
        values = digits.cast(pl.Int64).fill_null(EMPTY).to_numpy()
        bad = self.filled(column) & ((values == EMPTY) | (values > LONGEST_LAG))
        self.reject(bad, column, f"expected a whole number of business days from 0 to {LONGEST_LAG}")
        return values

    def rate(self, column: str, default: float | None = None) -> Floats:
        values = self._numbers(self.parsed.rate, column, default)
        self.reject(np.abs(values) > LARGEST_RATE, column, RATE_TOO_LARGE)
        notation = self.parsed.table.notation
        if column.endswith("spread") and notation.rate_unit == "percent" and column not in notation.header_shifts:
            message = "is read as a percentage, by input.rate_unit, but may be in basis points; give it a unit"
            self.doubt(matches(self._text(column), "-?[1-9][0-9]*"), column, message)
        return values

    def currency(self, column: str) -> Integers:
        self._has_any(column, required=True)
        known = self.reference.market.currencies
        rows = positions(self._text(column).str.to_uppercase(), {name.upper(): row for row, name in enumerate(known)})
        remedy = f"use one of {', '.join(known)} or add it to the market"
        self.reject((rows < 0) & self.filled(column), column, f"unknown currency; {remedy}")
        return rows

    def choice(self, column: str, meanings: Mapping[str, int], default: int | None = None) -> Integers:
        unknown = min(meanings.values()) - 1
        fallback = np.full(len(self.rows), unknown if default is None else default)
        if not self._has_any(column, required=default is None):
            return fallback
        values = choices(self._text(column), meanings, unknown)
        # The message offers the first word for each meaning.
        usual = sorted({meant: word for word, meant in reversed(list(meanings.items()))}.values())
        self.reject((values == unknown) & self.filled(column), column, f"expected {' or '.join(usual)}")
        return np.where(values == unknown, fallback, values)

    def named(self, column: str, code: Callable[[str], int], default: int | None = None) -> Integers:
        fallback = EMPTY if default is None else default
        if not self._has_any(column, required=default is None):
            return np.full(len(self.rows), fallback)
        text = self._text(column)
        codes = {}
        unknown = 0
        for name in text.drop_nulls().unique(maintain_order=True):
            try:
                codes[name] = code(name)
            except ValueError as error:
                self.reject((text == name).fill_null(False).to_numpy(), column, str(error))
                unknown += 1
                if unknown == _MOST_UNKNOWN_NAMES:
                    self.parsed.unread[self.rows] = True
                    break
        return positions(text, codes, fallback)

    def time(self, column: str, default: float | None = None) -> Floats:
        fallback = np.full(len(self.rows), np.nan if default is None else default)
        if not self._has_any(column, required=default is None):
            return fallback
        times = self._years(column, *_split(self.parsed.time(column), self.rows), np.arange(len(self.rows)))
        return np.where(np.isnan(times), fallback, times)

    def times(self, column: str) -> Lists:
        if not self._has_any(column, required=True):
            return Lists.single(np.full(len(self.rows), np.nan))
        counts, cells = self.parsed.time_lists(column)
        row_counts = counts[self.rows]
        row = np.repeat(np.arange(len(self.rows)), counts[self.rows])
        items = (np.cumsum(counts) - counts)[self.rows[row]] + ramps(row_counts)
        return Lists(np.cumsum(row_counts) - row_counts, row_counts, self._years(column, *_split(cells, items), row))

    def period(self, column: str) -> Periods:
        self._has_any(column, required=True)
        day, periods = _split(self.parsed.time(column), self.rows)
        too_short = periods.nominal < _SHORTEST_PERIOD
        self.reject(~np.isnan(day) | too_short, column, "expected a length of at least a day, such as 6M or 0.5")
        # A bare 2, 4, 6 or 12 is far more often payments a year, or months, than years between payments.
        self.reject(periods.years > 1, column, "could be years, months or payments a year; write a tenor such as 6M")
        return periods

    def reject(self, rows: np.ndarray, column: str, message: str) -> None:
        if len(self.rows[rows]):
            self.parsed.table.complain(self._in_table(rows), column, message)

    def unsupported(self, rows: np.ndarray, column: str, message: str) -> None:
        if not len(self.rows[rows]):
            return
        table = self.parsed.table
        mask = self._in_table(rows)
        if self.parsed.skips_unsupported:
            self.parsed.unsupported |= dict.fromkeys(np.flatnonzero(mask & ~table.faulty).tolist(), message)
        else:
            table.complain(mask, column, f"{message}; remove the trade, or {SKIP_REMEDY}")
        table.pass_over(mask)

    def refuse(self, rows: np.ndarray, column: str, message: str, is_feature: bool = False) -> None:
        if self.is_literal:
            self.doubt(rows, column, message)
        elif is_feature:
            self.unsupported(rows, column, message)
        else:
            self.reject(rows, column, message)

    def doubt(self, rows: np.ndarray, column: str, message: str) -> None:
        if len(self.rows[rows]):
            self.parsed.table.doubts.add(self._in_table(rows), column, message)

    def end(self, rows: np.ndarray, column: str, reason: str) -> None:
        if self.parsed.drops_ended:
            self.parsed.ended |= dict.fromkeys(self.rows[rows].tolist(), reason)
        else:
            self.reject(rows, column, f"{reason}; remove it, or check `as_of`")

    def _in_table(self, rows: np.ndarray) -> Mask:
        """Turn a mask of these rows, or positions among them, into a mask of the whole table."""
        mask = np.zeros(len(self.parsed.table), dtype=bool)
        mask[self.rows[rows]] = True
        return mask

    def _has_any(self, column: str, required: bool) -> bool:
        """Return whether any cell is filled. Empty ones are rejected if the column is required."""
        filled = self.filled(column)
        if required and column in self.parsed.table.columns:
            self.reject(~filled, column, f"is empty; this {self.product} needs it")
        elif required:
            self.reject(~filled, column, f"the file has no such column; this {self.product} needs it")
            self.parsed.unread[self.rows] = True
        return bool(filled.any())

    def _text(self, column: str) -> pl.Series:
        return self.parsed.table.text(column).gather(self.rows)

    def _numbers(self, parse: Callable[[str], Floats], column: str, default: float | None) -> Floats:
        fallback = np.full(len(self.rows), np.nan if default is None else default)
        if not self._has_any(column, required=default is None):
            return fallback
        return np.where(self.filled(column), parse(column)[self.rows], fallback)

    def _years(self, column: str, day: Floats, periods: Periods, row: Integers) -> Floats:
        """Return dates and periods as years from today, or NaN where a cell is unread.

        `row` gives the row that each time is in, as a cell may hold a list.
        """
        clock = self.reference.clock
        times = np.full(len(day), np.nan)
        read = ~np.isnan(periods.nominal)
        times[read] = clock.advance(np.zeros(read.sum()), periods[read])
        if clock.as_of is None:
            self.reject(row[~np.isnan(day)], column, "a date needs the job's `as_of`; set it, or use tenors or years")
            return times
        times = np.where(np.isnan(day), times, clock.time_of(day))
        first, last = clock.time_of(np.array([_FIRST_DAY, _LAST_DAY]))
        self.reject(row[(times < first) | (times > last)], column, f"must lie in the years {FIRST_YEAR} to {LAST_YEAR}")
        return times


def _split(cells: Times, chosen: Integers) -> tuple[Floats, Periods]:
    """Return the chosen cells' dates, NaN for any other cell, and their periods, NaN for a date or an unread cell."""
    day, months, days, years = (part[chosen] for part in (cells.day, cells.months, cells.days, cells.years))
    return day, Periods(np.nan_to_num(months), np.nan_to_num(days), np.where(np.isnan(months), years, 0.0))
