"""Works out how a table writes its numbers and dates.

Only the whole file can settle that, so a batch of its rows is given the file's notation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from . import number_cells, time_cells
from .columns import MatchedColumns
from .grid import Grid
from .headers import HeaderSource
from .number_cells import DecimalMark
from .options import TableOptions


@dataclass(frozen=True)
class Notation:
    """The way in which a file writes numbers and dates. A run stores these fields with its trades."""

    decimal_mark: DecimalMark
    date_order: str | None
    with_units: Sequence[str]  # the columns in which some cell has % or bp
    header_shifts: Mapping[str, int]  # by column, the decimal places that a unit in its header takes off
    rate_unit: str | None
    # Release 0.1.0 stored none of the fields below.
    is_literal: bool = True  # as in `TableOptions`
    headers: Mapping[str, str] = field(default_factory=dict)  # by column, where the file has another name for it
    sheet: str | None = None
    serial_origin: int | None = None

    @classmethod
    def of(cls, columns: MatchedColumns, grid: Grid, options: TableOptions) -> Self:
        """Infer the notation from the cells and headers, wherever the options do not give it."""
        known = columns.cells
        headings = columns.headings
        mark = DecimalMark(options.decimal) if options.decimal else _decimal_mark(columns, grid.point_is_usual)
        renamed = [name for name, heading in headings.items() if heading.source != HeaderSource.NAME]
        return cls(
            decimal_mark=mark,
            date_order=options.date_order or time_cells.find_date_order([*known.values(), *columns.unknown_text]),
            with_units=[name for name, cells in known.items() if number_cells.has_units(cells)],
            header_shifts={name: heading.unit.shift for name, heading in headings.items() if heading.unit.shift},
            rate_unit=options.rate_unit,
            is_literal=options.is_literal,
            headers={name: columns.written[name] for name in renamed},
            sheet=grid.sheet,
            serial_origin=grid.serial_origin,
        )

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**{**fields, "decimal_mark": DecimalMark(*fields["decimal_mark"])})


def _decimal_mark(columns: MatchedColumns, point_is_usual: bool) -> DecimalMark:
    """Choose the decimal mark that most text cells support. A cell under a header in % counts as a percentage."""
    texts = {name: cells.filter(~columns.stored[name]) for name, cells in columns.cells.items()}
    for name in [name for name, heading in columns.headings.items() if heading.unit.shift == 2]:
        texts[name] = texts[name].str.replace("([0-9])$", "${1}%")
    counts = number_cells.count_marks(texts.values())
    # Unknown columns may hold anything, so they count only when the known ones say nothing,
    # and never against the usual mark.
    if not any(counts.values()):
        counts = number_cells.count_marks(columns.unknown_text)
        if point_is_usual and counts[","]:
            counts = dict.fromkeys(counts, 0)
    return number_cells.choose_mark(counts, point_is_usual)
