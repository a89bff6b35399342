"""Delimited text as a grid.

Records and cells are cut with polars' string kernels because `read_csv` reports neither line numbers nor which rows
are ragged, and misreads a quote that follows a space.
"""

import re
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError
from . import grid
from .decoding import read_text
from .header_rows import SEARCH_ROWS, check_titles, find_header, missing_header
from .headers import Headers
from .options import TableOptions

_DELIMITERS = ",;\t|"
_SAMPLE_CHARACTERS = 1 << 18
_SEP_LINE = re.compile(r'"?sep=([,;\t|])"?[,;\t| ]*\n', re.IGNORECASE)
# Spreadsheet exports write ="007" to keep the zeros.
_QUOTED = r' *=?"(?:[^"]|"")*" *'


def read_csv_grid(path: Path, headers: Headers, options: TableOptions) -> grid.Grid:
    """Read delimited text. Unless the delimiter is given, choose the one whose header has the most known names."""
    text = read_text(path, options.encoding, "set input.encoding (such as cp1250, cp1251 or gbk) or save it as UTF-8")
    if not text or text.isspace():
        raise InputError(f"{path.name}: the file is empty")
    grid.check_size(path, text.count("\n") - 1, 1)
    declared = _SEP_LINE.match(text)
    sample = text[:_SAMPLE_CHARACTERS]
    delimiters = options.delimiter or (declared[1] if declared else _DELIMITERS)
    top_rows = {mark: _top_rows(sample, mark) for mark in delimiters}
    candidates = {mark: header_rows for mark, top in top_rows.items() if (header_rows := find_header(top, headers))}
    if not candidates:
        raise missing_header(path.name, headers, "; if there is one, check input.delimiter and input.encoding")
    delimiter = max(candidates, key=lambda mark: candidates[mark].known)
    header, first, last, _ = candidates[delimiter]

    records = _records(text, delimiter)
    del text
    grid.check_size(path, len(records) - last - 1, len(header))
    line_counts = records.str.count_matches("\n", literal=True).to_numpy().astype(np.int64) + 1
    rows = np.cumsum(line_counts) - line_counts + 1
    check_titles(path.name, top_rows[delimiter][:first], rows[: first + 1].tolist(), header)
    records = records[last + 1 :]
    cells, broken_rows = _columns(records, delimiter, len(header))
    swallowed = _swallows_rows(records, line_counts[last + 1 :], delimiter, len(header))
    broken_rows.append((swallowed, 'a quote (") opens here and takes in the rows below; close or remove it'))
    return grid.Grid(
        header, int(rows[first]), rows[last + 1 :], cells, point_is_usual=delimiter == ",", broken_rows=broken_rows
    )


def _cell_pattern(delimiter: str) -> str:
    return rf"(?:{_QUOTED}|[^{delimiter}\n]*)"


def _records(text: str, delimiter: str) -> pl.Series:
    """Split the text into one string for each record, blank lines included."""
    whole = pl.Series([text if text.endswith("\n") else text + "\n"])
    if '"' not in text:
        return whole.str.split("\n")[0][:-1]
    cell = _cell_pattern(delimiter)
    return whole.str.extract_all(rf"{cell}(?:[{delimiter}]{cell})*\n")[0].str.strip_suffix("\n")


def _split(records: pl.Series, delimiter: str) -> pl.Series:
    """Split each record into a list of cells. A cell may still have its quotes and the delimiter that ends it."""
    if not records.str.contains('"', literal=True).any():
        return records.str.split(delimiter)
    return (records + delimiter).str.extract_all(rf"{_cell_pattern(delimiter)}[{delimiter}]")


def _unquote(cells: pl.Series, delimiter: str) -> tuple[pl.Series, np.ndarray]:
    """Return the cells' content, and a mask of those that open a quote that does not close at the cell's end."""
    cells = cells.str.strip_suffix(delimiter)
    if not cells.str.contains('"', literal=True).any():
        return grid.tidy(cells), np.zeros(len(cells), bool)
    quoted = grid.matches(cells, _QUOTED)
    inner = cells.str.strip_chars(" =").str.strip_prefix('"').str.strip_suffix('"')
    inner = inner.str.replace_all('""', '"', literal=True)
    unclosed = ~quoted & cells.str.contains('^ *"').fill_null(False).to_numpy()
    return grid.tidy(inner.zip_with(pl.Series(quoted), cells)), unclosed


def _top_rows(sample: str, delimiter: str) -> list[list[str | None]]:
    records = _records(sample, delimiter).head(SEARCH_ROWS)
    lists = _split(records, delimiter)
    cells = iter(_unquote(lists.explode(), delimiter)[0])
    return [list(islice(cells, length)) for length in lists.list.len()]


def _columns(records: pl.Series, delimiter: str, width: int) -> tuple[list[pl.Series], list[tuple[np.ndarray, str]]]:
    """Return the first `width` columns, and masks of the broken records, each with its cause."""
    lists = _split(records, delimiter)
    columns = []
    unclosed = np.zeros(len(records), bool)
    has_quotes = records.str.contains('"', literal=True).any()
    for position in range(width):
        cells = lists.list.get(position, null_on_oob=True)
        if has_quotes:
            cells, unclosed_here = _unquote(cells, delimiter)
            unclosed |= unclosed_here
        columns.append(cells if has_quotes else grid.tidy(cells))
    ragged = (lists.list.len() > width).to_numpy()
    if ragged.any():
        ragged = lists.list.slice(width).list.join("").str.contains(rf'[^\s\x00"{delimiter}]').to_numpy()
    return columns, [
        (unclosed, 'a cell opens a quote (") that does not close at its end; close or remove it'),
        (ragged, f"data beyond the header's {width} columns; name the column, or quote values that hold {delimiter!r}"),
    ]


def _swallows_rows(records: pl.Series, line_counts: np.ndarray, delimiter: str, width: int) -> np.ndarray:
    """Return a mask of the records in which two stray quotes join several lines that are each a full row."""
    swallows = np.zeros(len(records), bool)
    spanning = np.flatnonzero(line_counts > 1)
    if len(spanning) and width > 1:
        is_full_row = pl.element().str.count_matches(delimiter, literal=True) >= width - 1
        swallows[spanning] = records.gather(spanning).str.split("\n").list.eval(is_full_row).list.sum().to_numpy() > 1
    return swallows
