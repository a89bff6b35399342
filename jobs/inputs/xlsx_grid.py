"""An Excel workbook as grids.

openpyxl is slower than the readers built on calamine, but those hide number formats and turn error cells and
uncalculated formulas into empty ones.
"""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string, range_boundaries

from ..errors import InputError
from . import grid, sheets
from .header_rows import SEARCH_ROWS
from .headers import Headers
from .options import TableOptions

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ROW = re.compile(rb"<(?:\w+:)?row\s(?:[^<>]*?\s)?r=[\"']([^\"']*)")
_CELL = re.compile(rb"<(?:\w+:)?c\s(?:[^<>]*?\s)?r=[\"']([A-Z]+)([0-9]+)")
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')

# Every real cell carries its own address, so real sheets pack to between a fifth and a thirtieth of their size.
_MOST_PACKING = 100
_SMALL_BYTES = 4 << 20
# openpyxl builds an object for each element of these parts. Excel itself allows 65,490 styles.
_LOADED_WHOLE = ("xl/styles.xml", "xl/workbook.xml", "[Content_Types].xml")
_MOST_LOADED_BYTES = 32 << 20
_MOST_LOADED_ELEMENTS = 500_000


def read_xlsx_grids(path: Path, headers: Headers, options: TableOptions) -> list[grid.Grid]:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_sizes(path, archive)
            with _workbook(path, values=True) as workbook:
                titles = sheets.named_sheets(path, [sheet.title for sheet in workbook.worksheets], options)
                tops = {title: _sheet_rows(path, workbook[title], SEARCH_ROWS) for title in titles}
                titles = sheets.sheets_with_tables(path, tops, headers, options)
                contents = {title: _read_rows(path, archive, workbook[title]) for title in titles}
                starts_in_1904 = workbook.epoch.year == 1904
    except InputError:
        raise
    except Exception as error:  # openpyxl and zipfile have no one class for a damaged file
        cause = str(error).partition("\n")[0]
        remedy = "save it as .xlsx, without a password"
        raise InputError(f"{path.name}: not a readable workbook ({cause}); {remedy}") from None
    return [
        sheets.sheet_grid(path, title if len(contents) > 1 else None, rows, headers, starts_in_1904)
        for title, rows in contents.items()
    ]


def _check_sizes(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse, before anything is parsed, what would take minutes and gigabytes to find empty."""
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > grid.MOST_BYTES:
        raise InputError(f"{path.name}: unpacks to over the limit of {grid.MOST_BYTES >> 20:,} MiB")
    remedy = "copy the table to a new workbook, or save it as .csv"
    sizes = [(member.filename, member.file_size, member.compress_size) for member in members]
    for part, size, packed in [*sizes, ("the workbook", unpacked, path.stat().st_size)]:
        if size > max(_SMALL_BYTES, _MOST_PACKING * packed):
            cause = f"{part} unpacks to {size >> 20:,} MiB, over the limit of {_MOST_PACKING} times its packed size"
            raise InputError(f"{path.name}: {cause}; {remedy}")
    for member in members:
        if member.filename in _LOADED_WHOLE and (
            member.file_size > _MOST_LOADED_BYTES or archive.read(member).count(b"<") > _MOST_LOADED_ELEMENTS
        ):
            limit = f"{_MOST_LOADED_BYTES >> 20} MiB or {_MOST_LOADED_ELEMENTS:,} tags"
            raise InputError(f"{path.name}: {member.filename} is over the limit of {limit}; {remedy}")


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


def _read_rows(path: Path, archive: zipfile.ZipFile, sheet: Any) -> sheets.Rows:
    """Read a whole sheet, with merged cells filled in and uncalculated formulas shown as formulas."""
    # In streaming mode openpyxl tells neither whether there are formulas nor which cells are merged.
    xml = archive.read(sheet._worksheet_path)
    _check_places(path, xml)
    rows = _sheet_rows(path, sheet)
    if _FORMULA.search(xml):
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with _workbook(path, values=False) as workbook:
            _expose_uncalculated(rows, workbook[sheet.title], awaits_calculation)
    bounds = (range_boundaries(reference.decode()) for reference in _MERGED_RANGE.findall(xml))
    sheets.fill_merged(path, rows, [(column or 1, first or 1, last or 1) for column, first, _, last in bounds])
    return rows


def _check_places(path: Path, xml: bytes) -> None:
    """Refuse a sheet whose rows or cells are out of order, or that has many very wide rows.

    openpyxl silently drops whatever is stored out of order, and pads each row up to its last cell.
    """
    # A place is (row, number of column letters, column letters), which sorts in the order of the sheet.
    rows = [(int(float(row)), 0, b"") for row in _ROW.findall(xml)]
    cells = ((int(row), len(letters), letters) for letters, row in map(re.Match.groups, _CELL.finditer(xml)))
    grid.check_size(path, max(rows, default=(0,))[0], 1)
    padded = 0
    for places in (rows, cells):
        for before, after in pairwise(chain([(0, 0, b"")], places)):
            if after <= before:
                cause = "rows or cells are stored out of order; open the file in Excel and save it again"
                raise InputError(f"{path.name}, row {after[0]}: {cause}")
            if before[1] > 2 and after[0] > before[0]:
                padded += column_index_from_string(before[2].decode())
    if padded > grid.MOST_CELLS // 30:
        raise InputError(f"{path.name}: many rows reach beyond column ZZ; delete the columns to the right of the table")


def _sheet_rows(path: Path, sheet: Any, last_row: int | None = None) -> sheets.Rows:
    rows: sheets.Rows = []
    width = 0
    for cells in sheet.iter_rows(max_row=last_row):
        row = [_cell_text(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        grid.check_size(path, len(rows), width)
    return rows


def _cell_text(cell: Any) -> str | None:
    value = cell.value
    if value is None:
        # A formula that was calculated to "" differs from one that was never calculated.
        return "" if cell.data_type == "str" else None
    return value if isinstance(value, str) else sheets.cell_text(value, cell.number_format)


def _expose_uncalculated(rows: sheets.Rows, formulas: Any, awaits_calculation: bool) -> None:
    """Put the formula itself in each cell that has no result. Libraries that cannot calculate store none, or 0."""
    for row, cells in zip(rows, formulas.iter_rows(), strict=False):
        for position, cell in enumerate(cells):
            if cell.data_type == "f":
                row.extend([None] * (position + 1 - len(row)))
                result = row[position]
                if result is None or (awaits_calculation and re.fullmatch("0+%?", result)):
                    row[position] = cell.value if isinstance(cell.value, str) else "=..."
