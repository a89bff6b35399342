"""The problems found in a table, kept as masks and put into words only when raised."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError

MOST_LISTED = 1_000
_MOST_CHARACTERS = 60


class Problems:
    """At most one problem per cell, and none for the cells of a row that is broken as a whole."""

    def __init__(
        self, path: Path, rows: np.ndarray, cells: Mapping[str, pl.Series], record_names: Sequence[str] | None
    ) -> None:
        self._name = path.name
        self._rows = rows
        self._cells = cells
        self._record_names = record_names
        self._total = 0
        self._in_header: list[str] = []
        self._broken = np.zeros(len(rows), bool)
        self._taken: dict[str, np.ndarray] = {}
        self._listed: list[tuple[np.ndarray, str | None, str]] = []

    def add_header(self, row: int, message: str) -> None:
        self._total += 1
        self._in_header.append(f"{self._name}, row {row}: {message}" if row else f"{self._name}: {message}")

    def add(self, mask: np.ndarray, column: str | None, message: str) -> None:
        """Record `message` for the masked cells of `column`, or for whole rows if that is None."""
        taken = self._broken if column is None else self._taken.setdefault(column, np.zeros(len(self._rows), bool))
        indices = np.flatnonzero(np.asarray(mask, bool) & ~taken & ~self._broken)
        if len(indices):
            taken[indices] = True
            self._total += len(indices)
            self._listed.append((indices[:MOST_LISTED].copy(), column, message))

    @property
    def faulty(self) -> np.ndarray:
        return np.logical_or.reduce([self._broken, *self._taken.values()])

    def pass_over(self, mask: np.ndarray) -> None:
        self._broken |= mask

    def raise_all(self) -> None:
        if not self._total:
            return
        found = [(int(index), column, message) for indices, column, message in self._listed for index in indices]
        found.sort(key=lambda problem: problem[0])
        lines = self._in_header + [self._describe(*problem) for problem in found[:MOST_LISTED]]
        if self._total > len(lines):
            lines.insert(0, f"{self._name}: {self._total:,} problems in all; the first ones follow")
        raise InputError(*lines)

    def _describe(self, index: int, column: str | None, message: str) -> str:
        record = self._record_names[index] if self._record_names else f"row {self._rows[index]}"
        place = f"{self._name}, {record}"
        if column is None:
            start = next((cells[index] for cells in self._cells.values() if cells[index] is not None), None)
            return f"{place} ({shown(start)}): {message}" if start else f"{place}: {message}"
        value = self._cells[column][index] if column in self._cells else None
        return f"{place}, {column}: {message}" if value is None else f"{place}, {column} {shown(value)}: {message}"


def shown(value: str) -> str:
    return repr(value if len(value) <= _MOST_CHARACTERS else value[:_MOST_CHARACTERS] + "...")
