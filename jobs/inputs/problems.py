"""What is found in a table's cells, kept as row numbers and put into words once for each kind."""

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
    """One cause in one column of a file, with the first records that have it."""

    file: str
    column: str | None  # as the file names it; None for whole rows
    message: str
    count: int
    places: list[str]  # such as `row 7`
    values: list[str | None]
    ids: list[str | None]  # of the trades, where the table has them

    def __str__(self) -> str:
        return self._describe(self.places)

    def by_trade(self) -> str:
        """Name the records by their ids, as results do."""
        return self._describe([f"trade {name!r}" for name in self.ids])

    def _describe(self, places: list[str]) -> str:
        value = self.values[0]
        if self.column is None:
            cell = f" ({shown(value)})" if value else ""
        else:
            cell = f", {self.column}" + ("" if value is None else f" {shown(value)}")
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
        if (first := kinds.setdefault(key, finding)) is not finding:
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
    """What a finding needs to name a table's records."""

    file: str
    rows: np.ndarray
    cells: Mapping[str, pl.Series]
    headers: Mapping[str, str]  # where the file's name for a column is not ours
    names: Sequence[str] | None  # in place of row numbers

    def finding(self, records: np.ndarray, column: str | None, message: str) -> Finding:
        first = records[:_MOST_EXAMPLES]
        places = [self.names[k] if self.names else f"row {self.rows[k]}" for k in first.tolist()]
        values = self._values(list(self.cells) if column is None else [column], first)
        header = column and self.headers.get(column, column)
        return Finding(self.file, header, message, len(records), places, values, self._values(["trade_id"], first))

    def _values(self, columns: list[str], records: np.ndarray) -> list[str | None]:
        """Take each record's first filled cell among these columns."""
        cells = [self.cells[column].gather(records).alias(column) for column in columns if column in self.cells]
        return (
            pl.DataFrame(cells).select(pl.coalesce(pl.all())).to_series().to_list() if cells else [None] * len(records)
        )


class Marks:
    """Messages on a table's cells: at most one for a cell, and none for the cells of a row that is marked whole."""

    def __init__(self, length: int) -> None:
        self._whole = np.zeros(length, bool)
        self._taken: dict[str, np.ndarray] = {}
        self._records: dict[tuple[str | None, str], np.ndarray] = {}

    def add(self, mask: np.ndarray, column: str | None, message: str) -> None:
        """Record `message` for the masked cells of `column`, or for whole rows if that is None."""
        if not np.any(mask):
            return
        taken = self._whole if column is None else self._taken.setdefault(column, np.zeros(len(self._whole), bool))
        if len(records := np.flatnonzero(np.asarray(mask, bool) & ~taken & ~self._whole)):
            taken[records] = True
            self._records[column, message] = np.union1d(self._records.get((column, message), records), records)

    def withdraw(self, mask: np.ndarray, column: str) -> None:
        if column in self._taken:
            self._taken[column] &= ~mask
            self._records |= {key: found[~mask[found]] for key, found in self._records.items() if key[0] == column}

    def pass_over(self, mask: np.ndarray) -> None:
        self._whole |= mask

    def silenced(self, records: np.ndarray) -> "Marks":
        """Return marks for a part of the table. They are empty, and do not repeat what has been said of it."""
        part = Marks(len(records))
        part._whole = self._whole[records]
        part._taken = {column: taken[records] for column, taken in self._taken.items()}
        return part

    @property
    def marked(self) -> np.ndarray:
        return np.logical_or.reduce([self._whole, *self._taken.values()])

    def findings(self, records: Records, among: np.ndarray | None = None) -> list[Finding]:
        """List each kind once, in the order of their first rows."""
        kinds = [(found if among is None else found[among[found]], *key) for key, found in self._records.items()]
        kinds = sorted((kind for kind in kinds if len(kind[0])), key=lambda kind: kind[0][0])
        return [records.finding(*kind) for kind in kinds[:MOST_LISTED]]


def shown(value: str) -> str:
    return repr(value if len(value) <= _MOST_CHARACTERS else value[:_MOST_CHARACTERS] + "...")
