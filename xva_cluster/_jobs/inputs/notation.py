"""How a table writes its numbers and dates. The whole file settles that, so a part of it must be told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import polars as pl

from xva_cluster._jobs.inputs import number_cells, time_cells
from xva_cluster._jobs.inputs.columns import Columns
from xva_cluster._jobs.inputs.number_cells import DecimalMark
from xva_cluster._jobs.inputs.options import TableOptions


@dataclass(frozen=True)
class Notation:
    """A run stores these fields with its trades."""

    decimal_mark: DecimalMark
    date_order: str | None
    with_units: Sequence[str]  # the columns in which some cell has % or bp
    header_shifts: Mapping[str, int]  # by column, the decimal places that a unit in its header takes off
    rate_unit: str | None

    @classmethod
    def of(cls, columns: Columns, point_is_usual: bool, options: TableOptions) -> Self:
        known = columns.cells
        return cls(
            DecimalMark(options.decimal) if options.decimal else _decimal_mark(columns, point_is_usual),
            options.date_order or time_cells.find_date_order([*known.values(), *columns.unknown_text]),
            [name for name, cells in known.items() if cells.str.contains(number_cells.UNIT).any()],
            {name: int(number_cells.unit_shift(pl.Series([unit]))[0]) for name, unit in columns.units.items()},
            options.rate_unit,
        )

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**{**fields, "decimal_mark": DecimalMark(*fields["decimal_mark"])})


def _decimal_mark(columns: Columns, point_is_usual: bool) -> DecimalMark:
    counts = number_cells.count_marks(cells.filter(~columns.stored[name]) for name, cells in columns.cells.items())
    # Unknown columns may hold anything, so they count only when the known ones say nothing,
    # and never against the usual mark.
    if not any(counts.values()):
        counts = number_cells.count_marks(columns.unknown_text)
        if point_is_usual and counts[","]:
            counts = dict.fromkeys(counts, 0)
    return number_cells.choose_mark(counts, point_is_usual)
