"""A workbook in Excel's binary format, of 1997 to 2003, as grids."""

import io
from pathlib import Path

import xlrd

from ..errors import InputError
from . import grid, sheets
from .header_rows import SEARCH_ROWS
from .headers import Headers
from .options import TableOptions
from .xlsx_grid import read_xlsx_grids


def read_xls_grids(path: Path, headers: Headers, options: TableOptions) -> list[grid.Grid]:
    content = path.read_bytes()
    if content.startswith(b"PK"):  # a newer workbook under the old name
        return read_xlsx_grids(path, headers, options)
    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
        titles = sheets.named_sheets(path, book.sheet_names(), options)
        contents = {title: _sheet_rows(path, book, book.sheet_by_name(title)) for title in titles}
    except InputError:
        raise
    except Exception as error:  # xlrd has no one class for a damaged file
        cause = str(error).partition("\n")[0]
        remedy = "open it in Excel and save it as .xlsx, or name it .csv if it is text"
        raise InputError(f"{path.name}: not a readable workbook ({cause}); {remedy}") from None
    tops = {title: rows[:SEARCH_ROWS] for title, rows in contents.items()}
    titles = sheets.sheets_with_tables(path, tops, headers, options)
    return [
        sheets.sheet_grid(path, title if len(titles) > 1 else None, contents[title], headers, book.datemode == 1)
        for title in titles
    ]


def _sheet_rows(path: Path, book: xlrd.Book, sheet: xlrd.sheet.Sheet) -> sheets.Rows:
    rows = [[_cell_text(book, cell) for cell in row] for row in sheet.get_rows()]
    sheets.fill_merged(path, rows, [(column + 1, first + 1, last) for first, last, column, _ in sheet.merged_cells])
    return rows


def _cell_text(book: xlrd.Book, cell: xlrd.sheet.Cell) -> str | None:
    match cell.ctype:
        case xlrd.XL_CELL_EMPTY | xlrd.XL_CELL_BLANK:
            return None
        case xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[int(cell.value)]
        case xlrd.XL_CELL_BOOLEAN:
            return sheets.cell_text(bool(cell.value), "")
        case xlrd.XL_CELL_DATE:
            return sheets.cell_text(xlrd.xldate_as_datetime(float(cell.value), book.datemode), "")
    number_format = book.format_map[book.xf_list[cell.xf_index or 0].format_key].format_str
    return sheets.cell_text(cell.value, number_format or "General")
