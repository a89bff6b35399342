"""What every table format is read into: trimmed text cells under a header."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.decoding import normalised
from xva_cluster._jobs.inputs.scalars import BASIS_POINTS, PERCENT

MOST_BYTES = 2 << 30
MOST_ROWS = 10_000_000
MOST_COLUMNS = 1_000
MOST_CELLS = 300_000_000
HEADER_SEARCH_ROWS = 100

_LONGEST_TITLE = 6  # cells; a trade fills more, though perhaps few of a mixed book's columns
_PADDING = " \t\n\r\x00\u200b\u200e\u200f\ufeff"
_HEADER_UNIT = re.compile(rf"[(\[ ](?:in )?({PERCENT}|{BASIS_POINTS})[)\]]?$|({PERCENT})$")


@dataclass
class Grid:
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
    """`tidy` for one value."""
    return normalised(name).strip(_PADDING)


def matches(cells: pl.Series, pattern: str) -> np.ndarray:
    """Which cells are, as a whole, of the form `pattern`."""
    return cells.str.contains(f"^(?:{pattern})$").fill_null(False).to_numpy()


def header_key(name: str) -> str:
    """What `Trade ID`, `TradeId` and `trade_id` have in common."""
    return re.sub(r"[\s_./-]", "", _HEADER_UNIT.sub("", name)).casefold()


def header_unit(name: str) -> str | None:
    """The `%` of `Fixed rate (%)`."""
    match = _HEADER_UNIT.search(name)
    return (match[1] or match[2]) if match else None


def best_header(rows: Sequence[Sequence[str | None]], known: Collection[str]) -> tuple[int, int]:
    """The index of the first row with the most known names, and how many it has."""
    keys = {header_key(name) for name in known}
    counts = [len(keys & {header_key(cell) for cell in row if cell}) for row in rows] or [0]
    return counts.index(max(counts)), max(counts)


def missing_header(place: str, known: Collection[str], remedy: str) -> InputError:
    names = ", ".join(list(known)[:10])
    return InputError(f"{place}: no header in the first {HEADER_SEARCH_ROWS} rows, with names such as {names}{remedy}")


def check_titles(
    path: Path, titles: Sequence[Sequence[str | None]], rows: Sequence[int], header: Sequence[str | None]
) -> None:
    """Refuse records above the header, where sorting a sheet leaves them, or they would be skipped like a title."""
    longest_title = np.clip(sum(1 for name in header if name) / 2, 2, _LONGEST_TITLE)
    problems = []
    for title, row in zip(titles, rows, strict=False):
        cells = [cell for cell in title if cell]
        if len(cells) > longest_title and sum(cell.lstrip("+-.")[:1].isdigit() for cell in cells) >= 2:
            problems.append(
                f"{path.name}, row {row}: {cells[0]!r} looks like a record but is above the header "
                f"in row {rows[len(titles)]}; move it below the header or delete it"
            )
    if problems:
        raise InputError(*problems)
