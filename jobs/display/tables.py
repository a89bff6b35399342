"""Tables of named rows, whose cells are amounts with their errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .amounts import change_text, figure_text

Figure = Mapping[str, Any]  # value and stderr; perhaps change, change_stderr and stderr_covers
Figures = Mapping[str, Figure]  # by metric
Cell = tuple[str, str]  # a value and its "± error", apart so that each lines up in its own column

BLANK: Cell = ("", "")
MOST_ROWS = 300  # of a table whose whole is in a CSV file


class Term(NamedTuple):
    """These are the words with which a figure is shown."""

    name: str
    meaning: str = ""
    reading: str = ""  # what a reader of its profile needs to know


class Column(NamedTuple):
    name: str
    footnotes: Sequence[int] = ()


@dataclass(frozen=True)
class Table:
    title: str
    remark: str
    names: str  # the first column's heading
    columns: Sequence[Column]
    rows: Sequence[tuple[str, Sequence[Cell]]]
    left_out: int = 0
    source: str = "summary.json"  # where the rows left out are


class Part(NamedTuple):
    """Of a section that has only tables."""

    table: Table
    reading: str = ""


def row_cell(row: Mapping[str, Any], name: str) -> Cell:
    """A column of a result table, with its standard error if the row has one."""
    error = row.get("stderr" if name == "value" else f"{name}_stderr") or 0.0
    return BLANK if row[name] is None else value_cell({"value": row[name], "stderr": error})


def value_cell(figure: Figure | None) -> Cell:
    return _apart(figure_text(figure)) if figure else BLANK


def change_cell(figure: Figure | None) -> Cell:
    return _apart(change_text(figure))


def base_cell(figure: Figure) -> Cell:
    """Its error is not known, so it is rounded like the changed value."""
    return value_cell({"value": figure["value"] - figure["change"], "stderr": figure["stderr"]})[0], ""


def metrics_of(parties: Mapping[str, Figures]) -> list[str]:
    return list(dict.fromkeys(metric for own in parties.values() for metric in own))


def _apart(written: str) -> Cell:
    value, _, error = written.partition(" ")
    return value, error
