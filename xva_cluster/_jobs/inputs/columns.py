"""A grid's records, by the known names that its header matches."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from xva_cluster._jobs.inputs.grid import Grid, header_key, header_unit
from xva_cluster._jobs.inputs.problems import shown


@dataclass(frozen=True)
class Columns:
    is_record: np.ndarray  # the rows of the grid that hold anything; the cells below are theirs alone
    cells: dict[str, pl.Series] = field(default_factory=dict)
    stored: dict[str, np.ndarray] = field(default_factory=dict)  # the cells that the file holds as numbers
    units: dict[str, str] = field(default_factory=dict)  # those given in the header
    unknown: list[str] = field(default_factory=list)  # the other headers, as written
    unknown_text: list[pl.Series] = field(default_factory=list)  # their cells, less the stored numbers
    problems: list[str] = field(default_factory=list)  # of the header


def match_columns(grid: Grid, known: Collection[str]) -> Columns:
    is_record = np.zeros(len(grid.rows), bool)
    for mask in [cells.is_not_null().to_numpy() for cells in grid.cells] + [mask for mask, _ in grid.broken_rows]:
        is_record |= mask
    columns, names = Columns(is_record), {header_key(name): name for name in known}
    firsts: dict[str, tuple[int, str]] = {}
    for position, (written, cells) in enumerate(zip(grid.header, grid.cells, strict=True)):
        cells = cells.filter(is_record)
        if written is None and cells.null_count() == len(cells):
            continue
        written = written or f"(unnamed column {position + 1})"
        key = header_key(written) or written
        stored = grid.stored_numbers.get(position, np.zeros(len(is_record), bool))[is_record]
        first, first_name = firsts.setdefault(key, (position, written))
        if first != position:
            both = f"columns {first + 1} ({shown(first_name)}) and {position + 1} ({shown(written)})"
            columns.problems.append(f"{both} have the same name; rename or remove one")
        elif key in names:
            columns.cells[names[key]], columns.stored[names[key]] = cells, stored
            if unit := header_unit(written):
                columns.units[names[key]] = unit
        else:
            columns.unknown.append(written)
            columns.unknown_text.append(cells.filter(~stored))
    return columns
