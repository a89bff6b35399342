"""Columns of text as dates and tenors. A book has few distinct ones, so each goes once through the scalar parser."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import polars as pl

from . import scalars
from .grid import matches

_EPOCH = date(1970, 1, 1)
_SERIALS_OF_EPOCH = {1900: 25569, 1904: 24107}
# Each batch of a large book has much the same dates.
_parse = lru_cache(maxsize=1 << 15)(scalars.parse_date_or_tenor)


@dataclass(frozen=True)
class Times:
    """A column of times. Each array has one entry for each record, which is NaN if the cell is of another kind."""

    day: np.ndarray  # a date, as days since 1970-01-01
    months: np.ndarray  # a tenor sets both `months` and `days`
    days: np.ndarray
    years: np.ndarray  # a plain number


def time_text(cells: pl.Series) -> pl.Series:
    """Return the cells in the form that the patterns of `scalars` match."""
    text = cells.str.to_lowercase().str.replace_all(scalars.MINUS_SIGNS, "-").str.replace_all("  +", " ")
    return text.str.replace(scalars.TIME_OF_DAY, "")


def split_lists(cells: pl.Series) -> pl.Series:
    """Split each cell at its semicolons or vertical bars."""
    return cells.str.replace_all("|", ";", literal=True).str.strip_chars_end("; ").str.split(";")


def find_date_order(columns: Iterable[pl.Series]) -> str | None:
    """Return the order, "dmy" or "mdy", that some dates prove and none contradicts, or else None."""
    orders = set()
    ends_in_year = False
    for cells in columns:
        dated = cells.filter(cells.str.contains(f"^{scalars.YEAR_LAST_DATE}")).unique()
        if dated.is_empty():
            continue
        text = time_text(split_lists(dated).explode().str.strip_chars())
        parts = text.str.extract_groups(f"^{scalars.YEAR_LAST_DATE}$").struct.unnest().drop_nulls()
        first, second, year = (part.cast(pl.Int64).to_numpy() for part in parts)
        # 25/01/17 proves nothing, as its year may come first, unless another date ends in what can be no day.
        ends_in_year |= bool((year > 31).any())
        if ((first > 12) & (first <= 31) & (second <= 12)).any():
            orders.add("dmy")
        if ((second > 12) & (second <= 31) & (first <= 12)).any():
            orders.add("mdy")
    if not ends_in_year:
        orders.discard("dmy")
    return orders.pop() if len(orders) == 1 else None


def serial_days(numbers: np.ndarray, origin: int) -> np.ndarray:
    """Read a spreadsheet's serial numbers as days since 1970-01-01. Those outside 1950 to 2199 give NaN."""
    days = np.floor(numbers) - _SERIALS_OF_EPOCH[origin]
    first, last = ((date(year, 1, 1) - _EPOCH).days for year in (1950, 2200))
    return np.where((days >= first) & (days < last), days, np.nan)


def find_swapped_dates(cells: pl.Series) -> np.ndarray:
    """Find the dates whose day and month a spreadsheet may have swapped.

    Given day-first text, a month-first spreadsheet converts the dates that it can, wrongly, and leaves the rest as
    text. So no converted date has a day above 12, and every one that is left has.
    """
    is_text = matches(cells, scalars.YEAR_LAST_DATE)
    if not is_text.any():
        return is_text
    unconverted = (
        cells.filter(is_text).str.extract_groups(scalars.YEAR_LAST_DATE).struct.unnest().cast(pl.Int64).to_numpy()
    )
    converted = cells.str.extract_groups(r"^[0-9]{4}-([0-9]{2})-([0-9]{2})").struct.unnest().cast(pl.Float64)
    month, day = converted.to_numpy().T
    fits = (unconverted[:, :2].max(axis=1) > 12).all() and not (day > 12).any()
    return fits & (day <= 12) & (day != month)


def read_dates_and_tenors(cells: pl.Series, date_order: str | None) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Parse the cells that are dates or tenors.

    Return the `day`, `months` and `days` of `Times` as an array [3, cell], and the refused spellings by cause.
    """
    spellings = cells.drop_nulls().unique()
    texts = time_text(spellings)
    is_time = matches(texts, scalars.DATE_OR_TENOR)
    spellings = spellings.filter(is_time)
    # The last column stays NaN, for the cells that are neither.
    values = np.full((3, len(spellings) + 1), np.nan)
    refused = defaultdict(list)
    for index, (spelling, text) in enumerate(zip(spellings, texts.filter(is_time), strict=True)):
        try:
            value = _parse(text, date_order)
        except scalars.AmbiguousDateError as error:
            refused[f"{error}, or set input.date_order to dmy or mdy"].append(spelling)
        except ValueError as error:
            refused[str(error)].append(spelling)
        else:
            if isinstance(value, date):
                values[0, index] = (value - _EPOCH).days
            else:
                values[1:, index] = value
    if spellings.is_empty():
        return np.full((3, len(cells)), np.nan), {}
    indices = cells.replace_strict(spellings, np.arange(len(spellings)), default=-1, return_dtype=pl.Int64)
    return values[:, indices.to_numpy()], refused
