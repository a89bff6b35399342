"""Gives a product the typed columns of its rows."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import polars as pl

from jobs.inputs.table import Table
from xva.arrays import Floats, Integers, Mask
from xva.trades.clock import Clock, Periods

LARGEST_AMOUNT = 1e16
_SHORTEST_PERIOD = 1 / 366


def positions(cells: pl.Series, names: Mapping[str, int], missing: int = -1) -> Integers:
    return cells.replace_strict(dict(names), default=missing, return_dtype=pl.Int64).fill_null(missing).to_numpy()


def as_word(cells: pl.Series) -> pl.Series:
    """`Pay Fixed`, `pay-fixed` and `PAY_FIXED` are one word."""
    return cells.str.to_lowercase().str.replace_all(r"[\s_-]+", "")


def choices(cells: pl.Series, meanings: Mapping[str, int], missing: int) -> Integers:
    words = as_word(pl.Series(list(meanings)))
    return positions(as_word(cells), dict(zip(words, meanings.values(), strict=True)), missing)


class ParsedTable:
    """Parses each column once, however many products share it."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.number, self.rate, self.time = cache(table.number), cache(table.rate), cache(table.time)


class TradeColumns:
    """See `xva.trades.product.Columns`."""

    def __init__(self, parsed: ParsedTable, rows: Mask, product: str, currencies: Sequence[str], clock: Clock) -> None:
        self.trades = np.flatnonzero(rows)
        self._parsed, self._table, self._product = parsed, parsed.table, product
        self._currencies, self._clock = currencies, clock

    def filled(self, column: str) -> Mask:
        return self._table.filled(column)[self.trades]

    def amount(self, column: str) -> Floats:
        self._require(column)
        values = self._parsed.number(column)[self.trades]
        self.reject(values <= 0, column, "must be positive; the direction is not given by the sign")
        self.reject(values > LARGEST_AMOUNT, column, f"is over the limit of {LARGEST_AMOUNT:g}")
        return values

    def rate(self, column: str, default: float | None = None) -> Floats:
        values = self._parsed.rate(column)[self.trades]
        self.reject(np.abs(values) > 10, column, "is over the limit of 1000%")
        if default is None:
            self._require(column)
            return values
        return np.where(self.filled(column), values, default)

    def currency(self, column: str) -> Integers:
        self._require(column)
        codes = {currency.upper(): row for row, currency in enumerate(self._currencies)}
        rows = positions(self._table.text(column).gather(self.trades).str.to_uppercase(), codes)
        self.reject(
            rows < 0, column, f"unknown currency; use one of {', '.join(self._currencies)} or add it to the market"
        )
        return rows

    def choice(self, column: str, meanings: Mapping[str, int]) -> Integers:
        self._require(column)
        unknown = min(meanings.values()) - 1
        values = choices(self._table.text(column).gather(self.trades), meanings, unknown)
        self.reject(values == unknown, column, f"expected {' or '.join(meanings)}")
        return values

    def time(self, column: str) -> Floats:
        day, periods = self._times(column)
        read = ~np.isnan(periods.nominal)
        times = np.full(len(day), np.nan)
        times[read] = self._clock.advance(np.zeros(read.sum()), periods[read])
        if self._clock.as_of is None:
            self.reject(~np.isnan(day), column, "a date needs the job's `as_of`; set it, or use tenors or years")
            return times
        return np.where(read, times, self._clock.time_of(day))

    def period(self, column: str) -> Periods:
        day, periods = self._times(column)
        too_short = periods.nominal < _SHORTEST_PERIOD
        self.reject(~np.isnan(day) | too_short, column, "expected a length of at least a day, such as 6M or 0.5")
        # A bare 2, 4, 6 or 12 is far more often payments a year, or months, than years between payments.
        self.reject(periods.years > 1, column, "could be years, months or payments a year; write a tenor such as 6M")
        return periods

    def reject(self, rows: Mask, column: str, message: str) -> None:
        if rows.any():
            mask = np.zeros(len(self._table), dtype=bool)
            mask[self.trades[rows]] = True
            self._table.complain(mask, column, message)

    def _require(self, column: str) -> None:
        if column in self._table.columns:
            self.reject(~self.filled(column), column, f"is empty; a {self._product} needs it")
        else:
            first = np.arange(len(self.trades)) == 0
            self.reject(first, column, f"the file has no such column; a {self._product} needs it")

    def _times(self, column: str) -> tuple[Floats, Periods]:
        """Days, and periods that are NaN where the cell is a date or unread."""
        self._require(column)
        cells = self._parsed.time(column)
        day, months, days, years = (part[self.trades] for part in (cells.day, cells.months, cells.days, cells.years))
        is_tenor = ~np.isnan(months)
        return day, Periods(np.nan_to_num(months), np.nan_to_num(days), np.where(is_tenor, 0.0, years))
