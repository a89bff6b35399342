"""How a table writes its numbers and dates. The whole file settles that, so a part of it must be told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from . import number_cells, time_cells
from .columns import Columns
from .grid import Grid
from .headers import Source
from .number_cells import DecimalMark
from .options import TableOptions


@dataclass(frozen=True)
class Notation:
    """A run stores these fields with its trades."""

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
    def of(cls, columns: Columns, grid: Grid, options: TableOptions) -> Self:
        known = columns.cells
        headings = columns.headings
        return cls(
            DecimalMark(options.decimal) if options.decimal else _decimal_mark(columns, grid.point_is_usual),
            options.date_order or time_cells.find_date_order([*known.values(), *columns.unknown_text]),
            [name for name, cells in known.items() if number_cells.has_units(cells)],
            {name: heading.unit.shift for name, heading in headings.items() if heading.unit.shift},
            options.rate_unit,
            options.is_literal,
            {name: columns.written[name] for name, heading in headings.items() if heading.source != Source.NAME},
            grid.sheet,
            grid.serial_origin,
        )

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**{**fields, "decimal_mark": DecimalMark(*fields["decimal_mark"])})


def _decimal_mark(columns: Columns, point_is_usual: bool) -> DecimalMark:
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
