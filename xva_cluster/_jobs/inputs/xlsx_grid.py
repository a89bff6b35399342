"""An Excel workbook as a grid.

openpyxl is slower than the readers built on calamine, but those hide number formats and turn error cells and
uncalculated formulas into empty ones.
"""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from itertools import chain, pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import polars as pl
from openpyxl.utils import range_boundaries

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs import grid
from xva_cluster._jobs.inputs.options import TableOptions

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ROW = re.compile(rb"<(?:\w+:)?row\s(?:[^<>]*?\s)?r=[\"']([^\"']*)")
_CELL = re.compile(rb"<(?:\w+:)?c\s(?:[^<>]*?\s)?r=[\"']([A-Z]+)([0-9]+)")
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')


class _StoredNumber(str):
    """The text of a cell that the workbook holds as a number."""


_Rows = list[list[str | None]]


def read_xlsx_grid(path: Path, known: Collection[str], options: TableOptions) -> grid.Grid:
    try:
        rows = _read_rows(path, known, options.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl and zipfile have no one class for a damaged file
        cause, remedy = str(error).partition("\n")[0], "save it as .xlsx, without a password"
        raise InputError(f"{path.name}: not a readable workbook ({cause}); {remedy}") from None
    top = _tidy_rows(rows[: grid.HEADER_SEARCH_ROWS])
    index, _ = grid.best_header(top, known)
    header = top[index]
    while header[-1] is None:
        header.pop()
    grid.check_titles(path, top[:index], range(1, index + 2), header)
    body = rows[index + 1 :]
    columns = [column[1:] for column in zip_longest(header, *body)]
    cells = [grid.tidy(pl.Series(column, dtype=pl.String)) for column in columns]
    stored = {
        position: np.array([isinstance(cell, _StoredNumber) for cell in column], bool)
        for position, column in enumerate(columns[: len(header)])
    }
    beyond = np.zeros(len(body), bool)
    for column in cells[len(header) :]:
        beyond |= column.is_not_null().to_numpy()
    broken = [(beyond, f"data beyond the header's {len(header)} columns; name the column or clear the cell")]
    return grid.Grid(header, index + 1, np.arange(len(body)) + index + 2, cells[: len(header)], stored, False, broken)


@contextmanager
def _workbook(path: Path, values: bool) -> Iterator[Any]:
    with warnings.catch_warnings(), path.open("rb") as file:
        # openpyxl warns of the styles and extensions that it could not write back.
        warnings.simplefilter("ignore", UserWarning)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)) as workbook:
            for sheet in workbook.worksheets:
                # Some exporters understate the used range, which would cut rows off.
                sheet.reset_dimensions()
            yield workbook


def _read_rows(path: Path, known: Collection[str], sheet_name: str | None) -> _Rows:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > grid.MOST_BYTES:
            raise InputError(f"{path.name}: unpacks to over the limit of {grid.MOST_BYTES >> 20:,} MiB")
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with _workbook(path, values=True) as workbook:
            sheet = _choose_sheet(path, workbook, known, sheet_name)
            # In streaming mode openpyxl tells neither whether there are formulas nor which cells are merged.
            xml = archive.read(sheet._worksheet_path)
            _check_order(path, xml)
            rows = _sheet_rows(path, sheet)
    if _FORMULA.search(xml):
        with _workbook(path, values=False) as workbook:
            _expose_uncalculated(rows, workbook[sheet.title], awaits_calculation)
    for reference in _MERGED_RANGE.findall(xml):
        _fill_merged(rows, reference.decode())
    return rows


def _check_order(path: Path, xml: bytes) -> None:
    """openpyxl silently drops rows and cells that are stored out of order."""
    rows = [(int(float(row)), 0, b"") for row in _ROW.findall(xml)]
    cells = ((int(row), len(letters), letters) for letters, row in map(re.Match.groups, _CELL.finditer(xml)))
    grid.check_size(path, max(rows, default=(0,))[0], 1)
    for places in (rows, cells):
        for before, after in pairwise(chain([(0, 0, b"")], places)):
            if after <= before:
                cause = "rows or cells are stored out of order; open the file in Excel and save it again"
                raise InputError(f"{path.name}, row {after[0]}: {cause}")


def _choose_sheet(path: Path, workbook: Any, known: Collection[str], name: str | None) -> Any:
    sheets = workbook.worksheets
    if name is not None:
        sheets = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
        if not sheets:
            raise InputError(f"{path.name}: input.sheet is {name!r}, but the sheets are {workbook.sheetnames}")
    counts = [
        grid.best_header(_tidy_rows(_sheet_rows(path, sheet, grid.HEADER_SEARCH_ROWS)), known)[1] for sheet in sheets
    ]
    if not any(counts):
        raise grid.missing_header(f"{path.name}, sheet {', '.join(repr(sheet.title) for sheet in sheets)}", known, "")
    # A lookup sheet shares a name or two with the trades; one that shares more may hold trades too.
    tables = [sheet for sheet, count in zip(sheets, counts, strict=True) if count >= min(max(counts), 3)]
    if len(tables) > 1:
        titles = [sheet.title for sheet in tables]
        raise InputError(f"{path.name}: the sheets {titles} each hold a table; choose one with input.sheet")
    return tables[0]


def _sheet_rows(path: Path, sheet: Any, last_row: int | None = None) -> _Rows:
    rows: _Rows = []
    width = 0
    for cells in sheet.iter_rows(max_row=last_row):
        row = [_cell_text(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        grid.check_size(path, len(rows), width)
    return rows


def _tidy_rows(rows: _Rows) -> _Rows:
    return [grid.tidy(pl.Series(row, dtype=pl.String)).to_list() for row in rows]


def _cell_text(cell: Any) -> str | None:
    value = cell.value
    if value is None:
        # A formula that was calculated to "" differs from one that was never calculated.
        return "" if cell.data_type == "str" else None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    style = cell.number_format
    if _shows_percent(style):
        return _StoredNumber(f"{Decimal(repr(value)).scaleb(2):f}%")
    text = repr(value).removesuffix(".0")
    # The format 000 is how a sheet shows the id 007.
    return _StoredNumber(text.zfill(len(style)) if text.isdecimal() and not style.strip("0") else text)


@lru_cache(maxsize=256)
def _shows_percent(style: str) -> bool:
    """Whether the format multiplies by 100, which a quoted or escaped % does not."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", style)


def _expose_uncalculated(rows: _Rows, formulas: Any, awaits_calculation: bool) -> None:
    """Put the formula itself in each cell that has no result. Libraries that cannot calculate store none, or 0."""
    for row, cells in zip(rows, formulas.iter_rows(), strict=False):
        for position, cell in enumerate(cells):
            if cell.data_type == "f":
                row.extend([None] * (position + 1 - len(row)))
                result = row[position]
                if result is None or (awaits_calculation and re.fullmatch("0+%?", result)):
                    row[position] = cell.value if isinstance(cell.value, str) else "=..."


def _fill_merged(rows: _Rows, reference: str) -> None:
    """A value merged down a column belongs to each record that it spans."""
    column, first, _, last = (bound or 1 for bound in range_boundaries(reference))
    if first > len(rows) or column > len(rows[first - 1]):
        return
    for row in rows[first:last]:
        if any(row):
            row.extend([None] * (column - len(row)))
            row[column - 1] = rows[first - 1][column - 1]
