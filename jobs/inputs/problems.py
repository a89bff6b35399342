"""Collects what is found in a table's cells as row numbers, and puts each kind into words once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

MOST_LISTED = 1_000
_MOST_EXAMPLES = 100
_MOST_NAMED = 5
_MOST_CHARACTERS = 60


@dataclass(frozen=True)
class Finding:
    """One cause of a problem, doubt or remark in one column of a file, with the first records that have it."""

    file: str
    column: str | None  # as the file names it; None for whole rows
    message: str
    count: int
    places: list[str]  # such as `row 7`
    values: list[str | None]
    ids: list[str | None]  # the trade ids, if the table has them

    def __str__(self) -> str:
        return self._describe(self.places)

    def by_trade(self) -> str:
        """Name the records by their ids, as results do."""
        return self._describe([f"trade {name!r}" for name in self.ids])

    def _describe(self, places: list[str]) -> str:
        value = self.values[0]
        if self.column is None:
            cell = f" ({shown(value)})" if value else ""
        elif value is None:
            cell = f", {self.column}"
        else:
            cell = f", {self.column} {shown(value)}"
        text = f"{self.file}, {places[0]}{cell}: {self.message}"
        if self.count == 1:
            return text
        others = [
            place if other in (None, value) else f"{place} ({shown(other or '')})"
            for place, other in zip(places[1:_MOST_NAMED], self.values[1:], strict=False)
        ]
        rest = ", ..." if self.count > _MOST_NAMED else ""
        return f"{text} [{self.count:,} in all: also {', '.join(others)}{rest}]"


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Join the findings of one kind that came from different parts of a file."""
    kinds: dict[tuple[str, str | None, str], Finding] = {}
    for finding in findings:
        key = finding.file, finding.column, finding.message
        first = kinds.setdefault(key, finding)
        if first is not finding:
            kinds[key] = replace(
                first,
                count=first.count + finding.count,
                places=(first.places + finding.places)[:_MOST_EXAMPLES],
                values=(first.values + finding.values)[:_MOST_EXAMPLES],
                ids=(first.ids + finding.ids)[:_MOST_EXAMPLES],
            )
    return list(kinds.values())


@dataclass(frozen=True)
class Records:
    """The parts of a table that a finding needs in order to name its records."""

    file: str
    rows: np.ndarray
    cells: Mapping[str, pl.Series]
    headers: Mapping[str, str]  # the file's name for a column, where it is not ours
    names: Sequence[str] | None  # shown in place of row numbers

    def finding(self, records: np.ndarray, column: str | None, message: str) -> Finding:
        first = records[:_MOST_EXAMPLES]
        positions: list[int] = first.tolist()
        places = [self.names[k] if self.names else f"row {self.rows[k]}" for k in positions]
        values = self._values(list(self.cells) if column is None else [column], first)
        header = column and self.headers.get(column, column)
        return Finding(self.file, header, message, len(records), places, values, self._values(["trade_id"], first))

    def _values(self, columns: list[str], records: np.ndarray) -> list[str | None]:
        """Take each record's first filled cell among these columns."""
        cells = [self.cells[column].gather(records).alias(column) for column in columns if column in self.cells]
        if not cells:
            return [None] * len(records)
        return pl.DataFrame(cells).select(pl.coalesce(pl.all())).to_series().to_list()


class CellMessages:
    """The messages on a table's cells. A cell has at most one, and none if its row is marked as a whole."""

    def __init__(self, length: int) -> None:
        self._marked_rows = np.zeros(length, bool)
        self._marked_cells: dict[str, np.ndarray] = {}
        self._records: dict[tuple[str | None, str], np.ndarray] = {}

    def add(self, mask: np.ndarray, column: str | None, message: str) -> None:
        """Record `message` for the masked cells of `column`, or for whole rows if that is None."""
        if not np.any(mask):
            return
        if column is None:
            marked = self._marked_rows
        else:
            marked = self._marked_cells.setdefault(column, np.zeros(len(self._marked_rows), bool))
        records = np.flatnonzero(np.asarray(mask, bool) & ~marked & ~self._marked_rows)
        if len(records):
            marked[records] = True
            self._records[column, message] = np.union1d(self._records.get((column, message), records), records)

    def withdraw(self, mask: np.ndarray, column: str) -> None:
        """Remove the messages on the masked cells of a column."""
        if column in self._marked_cells:
            self._marked_cells[column] &= ~mask
            self._records |= {key: rows[~mask[rows]] for key, rows in self._records.items() if key[0] == column}

    def pass_over(self, mask: np.ndarray) -> None:
        """Accept no further messages on the masked rows."""
        self._marked_rows |= mask

    def silenced(self, records: np.ndarray) -> "CellMessages":
        """Return marks for a part of the table. They are empty, and do not repeat what has been said of it."""
        part = CellMessages(len(records))
        part._marked_rows = self._marked_rows[records]
        part._marked_cells = {column: marked[records] for column, marked in self._marked_cells.items()}
        return part

    @property
    def marked(self) -> np.ndarray:
        """Return a mask of the rows that have a message or are passed over."""
        return np.logical_or.reduce([self._marked_rows, *self._marked_cells.values()])

    def findings(self, records: Records, among: np.ndarray | None = None) -> list[Finding]:
        """List each kind of message once, in the order of their first rows. `among` masks the rows that count."""
        rows_by_kind = self._records
        if among is not None:
            rows_by_kind = {kind: rows[among[rows]] for kind, rows in rows_by_kind.items()}
        kinds = [kind for kind, rows in rows_by_kind.items() if len(rows)]
        kinds.sort(key=lambda kind: rows_by_kind[kind][0])
        return [
            records.finding(rows_by_kind[column, message], column, message) for column, message in kinds[:MOST_LISTED]
        ]


def shown(value: str) -> str:
    """Quote a cell for a message, and cut it short if it is long."""
    return repr(value if len(value) <= _MOST_CHARACTERS else value[:_MOST_CHARACTERS] + "...")
