"""A table file as typed columns, with every problem in it reported together."""

from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.cells import Cells
from xva_cluster._jobs.inputs.columns import match_columns
from xva_cluster._jobs.inputs.csv_grid import read_csv_grid
from xva_cluster._jobs.inputs.decoding import check_file
from xva_cluster._jobs.inputs.grid import MOST_BYTES, Grid, matches
from xva_cluster._jobs.inputs.notation import Notation
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.parquet_grid import read_parquet_grid
from xva_cluster._jobs.inputs.problems import Problems
from xva_cluster._jobs.inputs.scalars import LARGEST_BARE_RATE, NOT_A_TIME
from xva_cluster._jobs.inputs.time_cells import Times

_TOTAL_LABELS = {"total", "totals", "grand total", "sum"}
_SPREADSHEET_ERROR = r"#(?:N/A(?: .*)?|NV|[A-Z/0_]{3,12}[!?]|#{2,})"


class Table:
    """Accessors give one entry per record. They record problems, which `raise_problems` then raises."""

    def __init__(
        self, path: Path, grid: Grid, known: Collection[str], options: TableOptions, notation: Notation | None = None
    ) -> None:
        """Rows from a table that was read before come with its `notation`."""
        found = match_columns(grid, known)
        self.path = path
        self.rows: np.ndarray = grid.rows[found.is_record]
        self.columns, self.unknown_columns = list(found.cells), found.unknown
        self._cells, self._stored = found.cells, found.stored
        self._options, self._record_names = options, grid.record_names
        self._notation = notation or Notation.of(found, grid.point_is_usual, options)
        self._problems = Problems(path, self.rows, self._cells, grid.record_names)
        for problem in found.problems:
            self._problems.add_header(grid.header_row, problem)
        for mask, cause in grid.broken_rows:
            self._problems.add(mask[found.is_record], None, cause)
        if not grid.is_checked:
            self._refuse_totals()
            self._refuse_formulas()

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, records: np.ndarray) -> "Table":
        """These records, to be read as they would be in the whole table. Its problems so far stay behind."""
        frame, notation = self.to_frame()
        names = self._record_names and [self._record_names[k] for k in records.tolist()]
        return Table.from_frame(self.path, frame[records], notation, self._options, names)

    def to_frame(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        """The known columns as text, and the fields of the file's `Notation`."""
        stored = {f"stored.{name}": own for name, own in self._stored.items() if own.any()}
        return pl.DataFrame(self._cells | stored | {"row": self.rows}), asdict(self._notation)

    @staticmethod
    def from_frame(
        path: Path, frame: pl.DataFrame, notation: dict[str, Any], options: TableOptions, names: list[str] | None = None
    ) -> "Table":
        """`names` stand for the row numbers in messages."""
        header = [name for name in frame.columns if name != "row" and not name.startswith("stored.")]
        stored = {k: frame[f"stored.{name}"].to_numpy() for k, name in enumerate(header) if f"stored.{name}" in frame}
        cells, rows = [frame[name] for name in header], frame["row"].to_numpy()
        grid = Grid(list(header), 0, rows, cells, stored_numbers=stored, record_names=names, is_checked=True)
        return Table(path, grid, header, options, Notation.from_json(notation))

    def filled(self, column: str) -> np.ndarray:
        return self.text(column).is_not_null().to_numpy(writable=True)

    def text(self, column: str) -> pl.Series:
        """Trimmed strings, null where empty."""
        if column not in self._cells:
            return pl.repeat(None, len(self), dtype=pl.String, eager=True).alias(column)
        return self._cells[column].alias(column)

    def number(self, column: str) -> np.ndarray:
        """Finite numbers; NaN where empty or bad."""
        return self._column(column).numbers()

    def number_lists(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For cells such as `300;200;100`: how many numbers each has, and all of them end to end."""
        cells = self._column(column)
        counts, items = cells.items()
        values = items.numbers(unread="expected plain numbers with semicolons between: 300;200;100")
        one_or_many = matches(cells.text, r"[0-9]{1,3}(?:[ ,][0-9]{3})+") & ~cells.stored
        self.complain(one_or_many, column, "could be one number or several; put semicolons between several")
        return counts, values

    def rate(self, column: str, largest_bare: float = LARGEST_BARE_RATE) -> np.ndarray:
        """Rates as decimals. A value above `largest_bare` needs a unit, or `input.rate_unit`."""
        return self._column(column).rates(largest_bare)

    def time(self, column: str) -> Times:
        """Dates, tenors and numbers of years."""
        return self._column(column).times(bool(self._options.date_order))

    def time_lists(self, column: str) -> tuple[np.ndarray, Times]:
        """For cells such as `2027-01-15;2028-01-15`: how many times each has, and all of them end to end."""
        counts, items = self._column(column).items()
        return counts, items.times(bool(self._options.date_order), f"{NOT_A_TIME}, with semicolons between several")

    def complain(self, mask: np.ndarray, column: str, message: str) -> None:
        """Record `message` for each masked cell that has no problem yet."""
        self._problems.add(mask, column, message)

    @property
    def faulty(self) -> np.ndarray:
        """The records with a problem so far, and those passed over."""
        return self._problems.faulty

    def pass_over(self, mask: np.ndarray) -> None:
        """Record no further problems for these records."""
        self._problems.pass_over(mask)

    def raise_problems(self) -> None:
        """Raise one InputError with the recorded problems in row order, if there are any."""
        self._problems.raise_all()

    def _column(self, name: str) -> Cells:
        stored = self._stored.get(name, np.zeros(len(self), bool))
        return Cells(self.text(name), stored, self._notation, lambda mask, cause: self.complain(mask, name, cause))

    def _refuse_totals(self) -> None:
        """A last row labelled as a total. Being mostly empty tells it from a trade with a firm of that name."""
        last = [cells[-1] for cells in self._cells.values() if len(cells) and cells[-1] is not None]
        if 0 < len(last) <= len(self._cells) / 2 and last[0].lower().rstrip(":") in _TOTAL_LABELS:
            self._problems.add(self.rows == self.rows[-1], None, "a row of totals, not a record; delete it")

    def _refuse_formulas(self) -> None:
        for column, cells in self._cells.items():
            if not (cells.str.starts_with("#") | cells.str.starts_with("=")).any():
                continue
            self.complain(matches(cells, _SPREADSHEET_ERROR), column, "a spreadsheet error; correct it and save again")
            is_formula = cells.str.starts_with("=").fill_null(False).to_numpy()
            self.complain(is_formula, column, "a formula with no saved result; recalculate and save it in Excel")


def read_table(path: Path, known: Collection[str], options: TableOptions) -> Table:
    """Read a table whose header has some of the `known` snake_case names. A file that has no such table raises."""
    check_file(path, MOST_BYTES)
    match path.suffix.lower():
        case ".csv" | ".tsv" | ".txt":
            grid = read_csv_grid(path, known, options)
        case ".xlsx" | ".xlsm":
            # Imported here to spare the other formats openpyxl's start-up time.
            from xva_cluster._jobs.inputs.xlsx_grid import read_xlsx_grid

            grid = read_xlsx_grid(path, known, options)
        case ".parquet":
            grid = read_parquet_grid(path, known)
        case _:
            raise InputError(f"{path.name}: not a supported kind of table; save it as .csv, .xlsx or .parquet")
    return Table(path, grid, known, options)
