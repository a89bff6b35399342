"""Tables of named rows, whose cells are amounts with their errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .amounts import change_text, figure_text

Figure = Mapping[str, Any]  # value and stderr; perhaps change, change_stderr and stderr_covers
Figures = Mapping[str, Figure]  # by metric
Cell = tuple[str, str]  # a value and its "± error", apart so that each lines up in its own column

BLANK: Cell = ("", "")
MOST_ROWS = 300  # the most rows shown of a table that is whole in a CSV file


class Term(NamedTuple):
    """The words with which a metric or a method is shown."""

    name: str
    meaning: str = ""
    reading: str = ""  # what a reader of its profile needs to know


class Column(NamedTuple):
    name: str
    footnotes: Sequence[int] = ()


@dataclass(frozen=True)
class ReportTable:
    """A table of the report. Each row is a name, and one cell for each column."""

    title: str
    remark: str
    names: str  # the first column's heading
    columns: Sequence[Column]
    rows: Sequence[tuple[str, Sequence[Cell]]]
    left_out: int = 0  # the number of rows that are not shown
    source: str = "summary.json"  # where the rows left out are


class SectionTable(NamedTuple):
    """One table of a report section that has only tables, with a sentence on how to read it."""

    table: ReportTable
    reading: str = ""


def row_cell(row: Mapping[str, Any], name: str) -> Cell:
    """Return the cell for the column `name` of a result table's row, with its standard error if the row has one."""
    error = row.get("stderr" if name == "value" else f"{name}_stderr") or 0.0
    return BLANK if row[name] is None else value_cell({"value": row[name], "stderr": error})


def value_cell(figure: Figure | None) -> Cell:
    return _apart(figure_text(figure)) if figure else BLANK


def change_cell(figure: Figure | None) -> Cell:
    return _apart(change_text(figure))


def base_cell(figure: Figure) -> Cell:
    """Return the cell of the value before a change. Its error is not known, so it is rounded like the new value."""
    return value_cell({"value": figure["value"] - figure["change"], "stderr": figure["stderr"]})[0], ""


def metrics_of(parties: Mapping[str, Figures]) -> list[str]:
    """Return the metrics that any party has, in the order first met."""
    return list(dict.fromkeys(metric for figures in parties.values() for metric in figures))


def _apart(written: str) -> Cell:
    value, _, error = written.partition(" ")
    return value, error
