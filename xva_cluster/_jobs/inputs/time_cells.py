"""Columns of text as dates and tenors. A book has few distinct ones, so each goes once through the scalar parser."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from xva_cluster._jobs.inputs import scalars
from xva_cluster._jobs.inputs.grid import matches

_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Times:
    """One entry per record, NaN where the cell is not of that kind."""

    day: np.ndarray  # a date, as days since 1970-01-01
    months: np.ndarray  # a tenor sets both `months` and `days`
    days: np.ndarray
    years: np.ndarray  # a plain number


def time_text(cells: pl.Series) -> pl.Series:
    """The cells in the form that the scalar patterns match."""
    text = cells.str.to_lowercase().str.replace_all(scalars.MINUS_SIGNS, "-").str.replace_all("  +", " ")
    return text.str.replace(scalars.TIME_OF_DAY, "")


def split_lists(cells: pl.Series) -> pl.Series:
    return cells.str.replace_all("|", ";", literal=True).str.strip_chars_end("; ").str.split(";")


def find_date_order(columns: Iterable[pl.Series]) -> str | None:
    """The order that some dates prove and none contradicts."""
    orders = set()
    for cells in columns:
        dated = cells.filter(cells.str.contains(f"^{scalars.YEAR_LAST_DATE}")).unique()
        if dated.is_empty():
            continue
        text = time_text(split_lists(dated).explode().str.strip_chars())
        parts = text.str.extract_groups(f"^{scalars.YEAR_LAST_DATE}$").struct.unnest().drop_nulls()
        first, second, year = (part.cast(pl.Int64).to_numpy() for part in parts)
        # 25/01/17 proves nothing, as its year may come first.
        if ((first > 12) & (first <= 31) & (second <= 12) & (year > 99)).any():
            orders.add("dmy")
        if ((second > 12) & (second <= 31) & (first <= 12)).any():
            orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None


def read_dates_and_tenors(text: pl.Series, date_order: str | None) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Rows of day, months and days for `time_text` cells, and the refused spellings under each cause."""
    spellings = text.drop_nulls().unique()
    spellings = spellings.filter(matches(spellings, scalars.DATE_OR_TENOR))
    # The last column stays NaN, for the cells that are neither.
    values = np.full((3, len(spellings) + 1), np.nan)
    refused = defaultdict(list)
    for index, spelling in enumerate(spellings):
        try:
            value = scalars.parse_date_or_tenor(spelling, date_order)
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
        return np.full((3, len(text)), np.nan), {}
    indices = text.replace_strict(spellings, np.arange(len(spellings)), default=-1, return_dtype=pl.Int64)
    return values[:, indices.to_numpy()], refused
