"""A table file as typed columns, with every problem in it reported together."""

from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from .cells import Cells
from .columns import MatchedColumns, match_columns
from .csv_grid import read_csv_grid
from .decoding import check_file
from .grid import MOST_BYTES, Grid, matches
from .headers import Headers, header_key
from .notation import Notation
from .options import TableOptions
from .parquet_grid import read_parquet_grid
from .problems import CellMessages, Finding, Records
from .scalars import LARGEST_BARE_RATE, NOT_A_TIME
from .time_cells import Times

SPREADSHEET_ERROR = r"#(?:N/A(?: .*)?|NV|[A-Z/0_]{3,12}[!?]|#{2,})"


class Table:
    """A table whose accessors parse a column and give one entry for each record.

    The accessors record problems, and `raise_problems` then raises them together. A table also keeps `doubts`, which
    become a run's flags, and `remarks`, which become its notes.
    """

    def __init__(
        self,
        path: Path,
        grid: Grid,
        known: Collection[str] | Headers,
        options: TableOptions,
        notation: Notation | None = None,
    ) -> None:
        """Match the grid's columns to the `known` names. Rows of a table read earlier come with its `notation`."""
        if isinstance(known, Headers):
            headers = known
        else:
            headers = Headers(known, TableOptions() if grid.is_checked else options)
        columns = match_columns(grid, headers)
        if not grid.is_checked:
            _map_values(columns, options)
        self.path = path
        self.rows: np.ndarray = grid.rows[columns.is_record]
        self.notation = notation or Notation.of(columns, grid, options)
        self.name = path.name + (f", sheet {self.notation.sheet!r}" if self.notation.sheet else "")
        self.headings = columns.headings
        self.unknown = columns.unknown
        self.notes = [f"{self.name}: {note}" for note in columns.notes]
        self.doubts = CellMessages(len(self.rows))
        self.remarks = CellMessages(len(self.rows))
        self._cells = columns.cells
        self._stored = columns.stored
        self._options = options
        self._record_names = grid.record_names
        self._problems = CellMessages(len(self.rows))
        place = f"{self.name}, row {grid.header_row}" if grid.header_row else self.name
        self.header_problems = [f"{place}: {problem}" for problem in columns.problems]
        for mask, cause in grid.broken_rows:
            self._problems.add(mask[columns.is_record], None, cause)
        if not grid.is_checked:
            self._refuse_formulas()

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> list[str]:
        return list(self._cells)

    @property
    def unknown_columns(self) -> list[str]:
        return list(self.unknown)

    def take(self, records: np.ndarray) -> "Table":
        """Return a table of these records, read as in the whole table. It does not repeat earlier problems."""
        frame, notation = self.to_frame()
        names = self._record_names and [self._record_names[k] for k in records.tolist()]
        part = Table.from_frame(self.path, frame[records], notation, self._options, names)
        part._problems = self._problems.silenced(records)
        return part

    def to_frame(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        """Return the known columns as text, and the fields of the file's `Notation`."""
        stored = {f"stored.{name}": mask for name, mask in self._stored.items() if mask.any()}
        return pl.DataFrame(self._cells | stored | {"row": self.rows}), asdict(self.notation)

    @staticmethod
    def from_frame(
        path: Path, frame: pl.DataFrame, notation: dict[str, Any], options: TableOptions, names: list[str] | None = None
    ) -> "Table":
        """Rebuild a table from what `to_frame` returned. `names` stand for the row numbers in messages."""
        header = [name for name in frame.columns if name != "row" and not name.startswith("stored.")]
        stored = {k: frame[f"stored.{name}"].to_numpy() for k, name in enumerate(header) if f"stored.{name}" in frame}
        cells = [frame[name] for name in header]
        rows = frame["row"].to_numpy()
        grid = Grid(list(header), 0, rows, cells, stored_numbers=stored, record_names=names, is_checked=True)
        return Table(path, grid, header, options, Notation.from_json(notation))

    def filled(self, column: str) -> np.ndarray:
        return self.text(column).is_not_null().to_numpy(writable=True)

    def text(self, column: str) -> pl.Series:
        """Return a column as trimmed strings, with null where a cell is empty or the column is absent."""
        if column not in self._cells:
            return pl.repeat(None, len(self), dtype=pl.String, eager=True).alias(column)
        return self._cells[column].alias(column)

    def number(self, column: str) -> np.ndarray:
        """Return a column as finite numbers, with NaN where a cell is empty or bad."""
        return self._column(column).numbers()

    def number_lists(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Parse cells such as `300;200;100`. Return how many numbers each has, and all of them end to end."""
        cells = self._column(column)
        counts, items = cells.items()
        values = items.numbers(unread="expected plain numbers with semicolons between: 300;200;100")
        one_or_many = matches(cells.text, r"[0-9]{1,3}(?:[ ,][0-9]{3})+") & ~cells.stored
        self.complain(one_or_many, column, "could be one number or several; put semicolons between several")
        return counts, values

    def rate(self, column: str, largest_bare: float = LARGEST_BARE_RATE) -> np.ndarray:
        """Return a column of rates as decimals. A value above `largest_bare` needs a unit, or `input.rate_unit`."""
        return self._column(column).rates(largest_bare)

    def time(self, column: str) -> Times:
        """Return a column as dates, tenors and numbers of years."""
        return self._column(column).times(bool(self._options.date_order))

    def time_lists(self, column: str) -> tuple[np.ndarray, Times]:
        """Parse cells such as `2027-01-15;2028-01-15`. Return how many times each has, and all of them end to end."""
        counts, items = self._column(column).items()
        return counts, items.times(bool(self._options.date_order), f"{NOT_A_TIME}, with semicolons between several")

    def rewrite(self, mask: np.ndarray, column: str, cells: pl.Series | None, source: str | None = None) -> None:
        """Put `cells`, or nothing, in the masked rows of a column. Their notation is that of the `source` column."""
        if not mask.any():
            return
        text = self.text(column)
        self._cells[column] = (
            text.set(pl.Series(mask), None) if cells is None else cells.zip_with(pl.Series(mask), text)
        )
        self._stored[column] = np.where(mask, self._stored_numbers(source or column), self._stored_numbers(column))
        self._problems.withdraw(mask, column)

    def drop(self, column: str) -> None:
        """Forget a column that has been dealt with."""
        self._cells.pop(column, None)
        self._stored.pop(column, None)

    def complain(self, mask: np.ndarray, column: str, message: str) -> None:
        """Record `message` for each masked cell that has no problem yet."""
        self._problems.add(mask, column, message)

    @property
    def faulty(self) -> np.ndarray:
        """Return a mask of the records that have a problem so far or are passed over."""
        return self._problems.marked

    def pass_over(self, mask: np.ndarray) -> None:
        """Record no further problems for these records."""
        self._problems.pass_over(mask)

    def findings(self, marks: CellMessages | None = None, among: np.ndarray | None = None) -> list[Finding]:
        """List each kind of problem, or of these other `marks`, once."""
        records = Records(self.name, self.rows, self._cells, self.notation.headers, self._record_names)
        return (marks or self._problems).findings(records, among)

    def raise_problems(self) -> None:
        """Raise one InputError with the recorded problems, if there are any."""
        if problems := [*self.header_problems, *map(str, self.findings())]:
            raise InputError(*problems)

    def _stored_numbers(self, column: str) -> np.ndarray:
        return self._stored.get(column, np.zeros(len(self), bool))

    def _column(self, name: str) -> Cells:
        return Cells(
            self.text(name),
            self._stored_numbers(name),
            self.notation,
            complain=lambda mask, cause: self.complain(mask, name, cause),
            remark=lambda mask, remark: self.remarks.add(mask, name, remark),
        )

    def _refuse_formulas(self) -> None:
        for column, cells in self._cells.items():
            if not (cells.str.starts_with("#") | cells.str.starts_with("=")).any():
                continue
            self.complain(matches(cells, SPREADSHEET_ERROR), column, "a spreadsheet error; correct it and save again")
            is_formula = cells.str.starts_with("=").fill_null(False).to_numpy()
            self.complain(is_formula, column, "a formula with no saved result; recalculate and save it in Excel")


def _map_values(columns: MatchedColumns, options: TableOptions) -> None:
    """Apply `input.values`, which names a column as we do or as the file does. Case does not matter."""
    by_key = {header_key(column): meanings for column, meanings in options.values.items()}
    for name, cells in columns.cells.items():
        meanings = by_key.get(header_key(name), {}) | by_key.get(header_key(columns.written[name]), {})
        if meanings:
            folded = {word.lower(): meaning for word, meaning in meanings.items()}
            columns.cells[name] = cells.str.to_lowercase().replace_strict(folded, default=cells, return_dtype=pl.String)


def read_grids(path: Path, headers: Headers, options: TableOptions) -> list[Grid]:
    """Read a file's table, or the table of each sheet that has one. A file that has none raises."""
    check_file(path, MOST_BYTES)
    # The workbook readers are imported here to spare the other formats their start-up time.
    match path.suffix.lower():
        case ".csv" | ".tsv" | ".txt":
            return [read_csv_grid(path, headers, options)]
        case ".xlsx" | ".xlsm":
            from .xlsx_grid import read_xlsx_grids

            return read_xlsx_grids(path, headers, options)
        case ".xls":
            from .xls_grid import read_xls_grids

            return read_xls_grids(path, headers, options)
        case ".parquet":
            return [read_parquet_grid(path, headers)]
    raise InputError(f"{path.name}: not a supported kind of table; save it as .csv, .xlsx or .parquet")


def read_table(path: Path, known: Collection[str] | Headers, options: TableOptions) -> Table:
    """Read a file that holds one table, whose header has some of the `known` snake_case names."""
    headers = known if isinstance(known, Headers) else Headers(known, options)
    grids = read_grids(path, headers, options)
    if len(grids) > 1:
        titles = [grid.sheet for grid in grids]
        raise InputError(f"{path.name}: the sheets {titles} each hold a table; choose one with input.sheet")
    return Table(path, grids[0], headers, options)
