"""A table file as typed columns, with every problem in it reported together."""

from collections.abc import Callable, Collection
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs import number_cells, scalars, time_cells
from xva_cluster._jobs.inputs.csv_grid import read_csv_grid
from xva_cluster._jobs.inputs.decoding import check_file
from xva_cluster._jobs.inputs.grid import MOST_BYTES, Grid, header_key, header_unit, matches
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.parquet_grid import read_parquet_grid
from xva_cluster._jobs.inputs.problems import Problems
from xva_cluster._jobs.inputs.time_cells import Times

__all__ = ["Table", "Times", "read_table"]

LARGEST_BARE_RATE = 0.25
# Next to percentages, a bare 0.1 is more likely 0.1% than 10%.
DOUBTFUL_AMONG_PERCENTS = 0.1

_READING = ("decimal_mark", "date_order", "with_units", "header_shifts", "rate_unit")
_TOTAL_LABELS = {"total", "totals", "grand total", "sum"}
_SPREADSHEET_ERROR = r"#(?:N/A(?: .*)?|NV|[A-Z/0_]{3,12}[!?]|#{2,})"


class Table:
    """Accessors give one entry per record. They record problems, which `raise_problems` then raises."""

    def __init__(self, path: Path, grid: Grid, known: Collection[str], options: TableOptions) -> None:
        self.path = path
        self.unknown_columns: list[str] = []
        self._options, self._rate_unit = options, options.rate_unit
        self._point_is_usual = grid.point_is_usual
        self._cells: dict[str, pl.Series] = {}
        self._other_cells: list[pl.Series] = []
        self._stored: dict[str, np.ndarray] = {}
        self._header_shifts: dict[str, int] = {}
        self._record_names = grid.record_names

        is_record = np.zeros(len(grid.rows), bool)
        for mask in [cells.is_not_null().to_numpy() for cells in grid.cells] + [mask for mask, _ in grid.broken_rows]:
            is_record |= mask
        self.rows: np.ndarray = grid.rows[is_record]
        self._problems = Problems(path, self.rows, self._cells, grid.record_names)
        self._take_columns(grid, known, is_record)
        self.columns: list[str] = list(self._cells)
        for mask, cause in grid.broken_rows:
            self._problems.add(mask[is_record], None, cause)
        if grid.record_names is None and not grid.is_checked:
            self._refuse_totals()
            self._refuse_formulas()

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, records: np.ndarray) -> "Table":
        """These records, to be read as they would be in the whole table. Its problems so far stay behind."""
        frame, reading = self.to_frame()
        names = self._record_names and [self._record_names[k] for k in records.tolist()]
        return Table.from_frame(self.path, frame[records], reading, self._options, names)

    def to_frame(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        """The known columns as text, and what the whole file says about reading them."""
        stored = {f"stored.{name}": own for name, own in self._stored.items() if own.any()}
        reading = {name: getattr(self, f"_{name}") for name in _READING}
        return pl.DataFrame(self._cells | stored | {"row": self.rows}), reading

    @staticmethod
    def from_frame(
        path: Path, frame: pl.DataFrame, reading: dict[str, Any], options: TableOptions, names: list[str] | None = None
    ) -> "Table":
        """`names` stand for the row numbers in messages."""
        header = [name for name in frame.columns if name != "row" and not name.startswith("stored.")]
        stored = {k: frame[f"stored.{name}"].to_numpy() for k, name in enumerate(header) if f"stored.{name}" in frame}
        cells, rows = [frame[name] for name in header], frame["row"].to_numpy()
        grid = Grid(list(header), 0, rows, cells, stored_numbers=stored, record_names=names, is_checked=True)
        table = Table(path, grid, header, options)
        vars(table).update({f"_{name}": reading[name] for name in _READING})
        table._decimal_mark = number_cells.DecimalMark(*reading["decimal_mark"])
        return table

    def filled(self, column: str) -> np.ndarray:
        return self.text(column).is_not_null().to_numpy(writable=True)

    def text(self, column: str) -> pl.Series:
        """Trimmed strings, null where empty."""
        if column not in self._cells:
            return pl.repeat(None, len(self), dtype=pl.String, eager=True).alias(column)
        return self._cells[column].alias(column)

    def number(self, column: str) -> np.ndarray:
        """Finite numbers; NaN where empty or bad."""
        digits, shift = self._numbers(column)
        self.complain(digits.is_not_null().to_numpy() & (shift > 0), column, "expected a plain number, not % or bp")
        values = np.where(shift > 0, np.nan, number_cells.to_floats(digits, shift))
        self._complain_of_unread(np.isnan(values), column, "not a finite number")
        return values

    def number_lists(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For cells such as `300;200;100`: how many numbers each has, and all of them end to end."""
        lists = self.text(column).fill_null("0").str.replace_all("|", ";", literal=True).str.split(";")
        counts = lists.list.len().to_numpy().astype(np.int64)
        owner, items = np.repeat(np.arange(len(self)), counts), lists.explode().str.strip_chars()
        digits, shift, faults = number_cells.read_numbers(items, self._stored[column][owner], self._decimal_mark)
        values = np.where(shift > 0, np.nan, number_cells.to_floats(digits, shift))
        for mask, cause in [*faults, (np.isnan(values), "expected plain numbers with semicolons between: 300;200;100")]:
            self.complain(np.bincount(owner[mask], minlength=len(self)) > 0, column, cause)
        one_or_many = matches(self.text(column), r"[0-9]{1,3}(?:[ ,][0-9]{3})+") & ~self._stored[column]
        self.complain(one_or_many, column, "could be one number or several; put semicolons between several")
        return counts, values

    def rate(self, column: str, largest_bare: float = LARGEST_BARE_RATE) -> np.ndarray:
        """Rates as decimals. A value above `largest_bare` needs a unit, or `input.rate_unit`."""
        digits, shift = self._numbers(column)
        is_bare = shift == 0
        if self._rate_unit == "percent":
            shift = np.where(is_bare, 2, shift)
        values = number_cells.to_floats(digits, shift)
        if self._rate_unit is None:
            doubtful = is_bare & (np.abs(values) > largest_bare)
            if doubtful.any() or not is_bare.all() or column in self._with_units:
                doubtful |= is_bare & (np.abs(values) >= DOUBTFUL_AMONG_PERCENTS)
            remedy = "write its unit (2.5%, 25bp), or set input.rate_unit to percent or decimal"
            self.complain(doubtful, column, f"large for a decimal rate, so it may be a percentage; {remedy}")
            values[doubtful] = np.nan
        self._complain_of_unread(np.isnan(values), column, scalars.NOT_A_RATE)
        return values

    def time(self, column: str) -> Times:
        """Dates, tenors and numbers of years."""
        return self._times(self.text(column), partial(self._numbers, column), partial(self.complain, column=column))

    def time_lists(self, column: str) -> tuple[np.ndarray, Times]:
        """For cells such as `2027-01-15;2028-01-15`: how many times each has, and all of them end to end."""
        lists = time_cells.split_lists(self.text(column))
        counts = lists.list.len().fill_null(1).to_numpy().astype(np.int64)
        owner, items = np.repeat(np.arange(len(self)), counts), lists.explode().str.strip_chars()

        def complain(mask: np.ndarray, message: str) -> None:
            hint = ", with semicolons between several" if message == scalars.NOT_A_TIME else ""
            self.complain(np.bincount(owner[mask], minlength=len(self)) > 0, column, message + hint)

        def numbers() -> tuple[pl.Series, np.ndarray]:
            digits, shift, faults = number_cells.read_numbers(items, self._stored[column][owner], self._decimal_mark)
            for mask, cause in faults:
                complain(mask, cause)
            return digits, shift

        return counts, self._times(items, numbers, complain)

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

    def _take_columns(self, grid: Grid, known: Collection[str], is_record: np.ndarray) -> None:
        names = {header_key(name): name for name in known}
        positions: dict[str, int] = {}
        for position, (written, cells) in enumerate(zip(grid.header, grid.cells, strict=True)):
            cells = cells.filter(is_record)
            if written is None and cells.null_count() == len(cells):
                continue
            written = written or f"(unnamed column {position + 1})"
            key = header_key(written) or written
            stored = grid.stored_numbers.get(position, np.zeros(len(is_record), bool))[is_record]
            if (first := positions.setdefault(key, position)) != position:
                both = f"columns {first + 1} ({grid.header[first]!r}) and {position + 1} ({written!r})"
                self._problems.add_header(grid.header_row, f"{both} have the same name; rename or remove one")
            elif key in names:
                self._cells[names[key]] = cells
                self._stored[names[key]] = stored
                if unit := header_unit(written):
                    self._header_shifts[names[key]] = int(number_cells.unit_shift(pl.Series([unit]))[0])
            else:
                self.unknown_columns.append(written)
                self._other_cells.append(cells.filter(~stored))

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

    def _times(
        self, cells: pl.Series, numbers: Callable[[], tuple[pl.Series, np.ndarray]], complain: Callable[..., None]
    ) -> Times:
        text = time_cells.time_text(cells)
        needs_order = matches(text, scalars.YEAR_LAST_DATE).any()
        (day, months, days), refused = time_cells.read_dates_and_tenors(text, self._date_order if needs_order else None)
        for cause, spellings in refused.items():
            hint = "; see input.date_order" if self._options.date_order and cause.startswith("no such date") else ""
            complain(text.is_in(spellings).fill_null(False).to_numpy(), message=cause + hint)
        years = np.full(len(cells), np.nan)
        remaining = cells.is_not_null().to_numpy() & np.isnan(day) & np.isnan(months)
        if remaining.any():
            digits, shift = numbers()
            years = np.where(remaining & (shift == 0), number_cells.to_floats(digits, shift), np.nan)
            too_long = np.abs(years) > scalars.MOST_YEARS
            complain(too_long, message=scalars.TOO_MANY_YEARS)
            years[too_long] = np.nan
            complain(remaining & np.isnan(years), message=scalars.NOT_A_TIME)
        return Times(day, months, days, years)

    def _numbers(self, column: str) -> tuple[pl.Series, np.ndarray]:
        if column not in self._cells:
            return self.text(column), np.zeros(len(self), np.int64)
        digits, shift, faults = number_cells.read_numbers(self._cells[column], self._stored[column], self._decimal_mark)
        for mask, cause in faults:
            self.complain(mask, column, cause)
        return digits, np.where(shift == 0, self._header_shifts.get(column, 0), shift)

    def _complain_of_unread(self, unread: np.ndarray, column: str, message: str) -> None:
        self.complain(unread & self.filled(column), column, message)

    @cached_property
    def _decimal_mark(self) -> number_cells.DecimalMark:
        if self._options.decimal:
            return number_cells.DecimalMark(self._options.decimal)
        counts = number_cells.count_marks(cells.filter(~self._stored[name]) for name, cells in self._cells.items())
        # Unknown columns may hold anything, so they count only when the known ones say nothing,
        # and never against the usual mark.
        if not any(counts.values()):
            counts = number_cells.count_marks(self._other_cells)
            if self._point_is_usual and counts[","]:
                counts = dict.fromkeys(counts, 0)
        return number_cells.choose_mark(counts, self._point_is_usual)

    @cached_property
    def _with_units(self) -> list[str]:
        return [name for name, cells in self._cells.items() if cells.str.contains(number_cells.UNIT).any()]

    @cached_property
    def _date_order(self) -> str | None:
        return self._options.date_order or time_cells.find_date_order([*self._cells.values(), *self._other_cells])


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
