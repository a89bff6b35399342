"""The form into which every table format is read: trimmed text cells under a header."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError
from .decoding import normalised

MOST_BYTES = 2 << 30
MOST_ROWS = 10_000_000
MOST_COLUMNS = 1_000
MOST_CELLS = 300_000_000

_PADDING = " \t\n\r\x00\u200b\u200e\u200f\ufeff"


@dataclass
class Grid:
    """A table as columns of text, before its header and cells are given any meaning."""

    header: list[str | None]
    header_row: int
    rows: np.ndarray  # the place in the file of each record below the header
    cells: list[pl.Series]  # one per entry of `header`; null where empty
    # By column position, the cells that the file stores as numbers. Their text has a point whatever the locale.
    stored_numbers: dict[int, np.ndarray] = field(default_factory=dict)
    point_is_usual: bool = False  # whether 1.234 is a decimal when nothing in the file says otherwise
    broken_rows: list[tuple[np.ndarray, str]] = field(default_factory=list)  # masks, each with its cause
    record_names: list[str] | None = None  # what messages call each record, in a file that is not made of rows
    is_checked: bool = False  # whether the rows come from a program or an earlier table, and not from a spreadsheet
    side_columns: int = 0  # the last columns, which lie beside the table; a row with cells only there is no record
    sheet: str | None = None  # the sheet's title, if the workbook has several tables
    serial_origin: int | None = None  # the year from which a workbook counts days


def check_size(path: Path, rows: int, columns: int) -> None:
    limits = (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns"), (rows * columns, MOST_CELLS, "cells")
    for count, limit, things in limits:
        if count > limit:
            raise InputError(f"{path.name}: {count:,} {things} is over the limit of {limit:,}")


def tidy(cells: pl.Series) -> pl.Series:
    """Trim, compose accents and make every kind of space a plain one. Empty cells become null."""
    if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
        cells = cells.str.normalize("NFC").str.replace_all(r"[\p{Zs}&&[^ ]]", " ")
    trimmed = pl.first().str.strip_chars(_PADDING)
    return cells.to_frame().select(trimmed).select(pl.when(pl.first() != "").then(pl.first())).to_series()


def tidy_name(name: str) -> str:
    """Tidy one name as `tidy` does a column, except that an empty name stays an empty string."""
    return normalised(name).strip(_PADDING)


def matches(cells: pl.Series, pattern: str) -> np.ndarray:
    """Return a mask of the cells that match `pattern` from start to end."""
    return cells.str.contains(f"^(?:{pattern})$").fill_null(False).to_numpy()
