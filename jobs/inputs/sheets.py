"""What the two workbook formats share: choosing sheets, writing cells as text, and making a grid of them."""

import re
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError
from . import grid
from .header_rows import SEARCH_ROWS, check_titles, find_header, missing_header
from .headers import Headers
from .options import TableOptions

Rows = list[list[str | None]]


class _StoredNumber(str):
    """The text of a cell that the workbook holds as a number."""


def named_sheets(path: Path, titles: list[str], options: TableOptions) -> list[str]:
    """Return the sheets that `input.sheet` names, or else all of them."""
    by_key = {title.strip().casefold(): title for title in titles}
    for name in options.sheets:
        if name.strip().casefold() not in by_key:
            raise InputError(f"{path.name}: input.sheet is {name!r}, but the sheets are {titles}")
    return list(dict.fromkeys(by_key[name.strip().casefold()] for name in options.sheets)) or titles


def sheets_with_tables(path: Path, tops: Mapping[str, Rows], headers: Headers, options: TableOptions) -> list[str]:
    """Return the titles of the sheets that hold a table. `tops` has the first rows of each of the `named_sheets`."""
    header_by_title = {title: find_header(_tidy_rows(rows), headers) for title, rows in tops.items()}
    counts = {title: header.known for title, header in header_by_title.items() if header}
    lacking = [title for title in tops if title not in counts]
    if not counts or (options.sheets and lacking):
        raise missing_header(f"{path.name}, sheet {', '.join(map(repr, lacking))}", headers, "")
    # A lookup sheet shares a name or two with the trades; one that shares more may hold trades too.
    enough = 0 if options.sheets else min(max(counts.values()), 3)
    return [title for title, count in counts.items() if count >= enough]


def sheet_grid(path: Path, title: str | None, rows: Rows, headers: Headers, starts_in_1904: bool) -> grid.Grid:
    """Make a grid of a sheet's rows. Cells beside the table become unnamed columns.

    `title` is given only if the workbook has other tables.
    """
    top = _tidy_rows(rows[:SEARCH_ROWS])
    header = find_header(top, headers)
    assert header is not None
    check_titles(path.name, top[: header.first], range(1, header.first + 2), header.names)
    body = rows[header.last + 1 :]
    with_names = list(zip_longest(header.names, *body))
    names = [column[0] for column in with_names]
    columns = [column[1:] for column in with_names]
    return grid.Grid(
        header=names,
        header_row=header.first + 1,
        rows=np.arange(len(body)) + header.last + 2,
        cells=[grid.tidy(pl.Series(column, dtype=pl.String)) for column in columns],
        stored_numbers={
            position: np.array([isinstance(cell, _StoredNumber) for cell in column], bool)
            for position, column in enumerate(columns)
        },
        side_columns=len(names) - len(header.names),
        sheet=title,
        serial_origin=1904 if starts_in_1904 else 1900,
    )


def cell_text(value: object, number_format: str) -> str:
    """Write a cell's value as text, keeping the percent sign and the leading zeros that its format shows."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    if _shows_percent(number_format):
        return _StoredNumber(f"{Decimal(repr(value)).scaleb(2):f}%")
    text = repr(value).removesuffix(".0")
    # The format 000 is how a sheet shows the id 007.
    is_padded = text.isdecimal() and not number_format.strip("0")
    return _StoredNumber(text.zfill(len(number_format)) if is_padded else text)


def fill_merged(path: Path, rows: Rows, ranges: list[tuple[int, int, int]]) -> None:
    """Give a value merged down a column to each record that it spans. A range is (column, first, last), from 1."""
    grid.check_size(path, sum(max(min(last, len(rows)) - first, 0) for _, first, last in ranges), 1)
    for column, first, last in ranges:
        if first > len(rows) or column > len(rows[first - 1]):
            continue
        for row in rows[first:last]:
            if any(row):
                row.extend([None] * (column - len(row)))
                row[column - 1] = rows[first - 1][column - 1]


def _tidy_rows(rows: Rows) -> Rows:
    return [grid.tidy(pl.Series(row, dtype=pl.String)).to_list() for row in rows]


@lru_cache(maxsize=256)
def _shows_percent(number_format: str) -> bool:
    """Return whether the format multiplies by 100, which a quoted or escaped % does not."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)
