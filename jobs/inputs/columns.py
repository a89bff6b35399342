"""Picks out a grid's records, and matches its header to the known column names."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from .filler_rows import find_filler_rows
from .grid import Grid
from .headers import HeaderMeaning, Headers, HeaderSource, header_key
from .problems import shown


@dataclass(frozen=True)
class MatchedColumns:
    """The records of a grid, as columns under their known names."""

    is_record: np.ndarray  # the rows of the grid that are records; the cells below are theirs alone
    cells: dict[str, pl.Series] = field(default_factory=dict)
    stored: dict[str, np.ndarray] = field(default_factory=dict)  # the cells that the file holds as numbers
    headings: dict[str, HeaderMeaning] = field(default_factory=dict)
    written: dict[str, str] = field(default_factory=dict)  # each column's header in the file
    unknown: dict[str, pl.Series] = field(default_factory=dict)  # the other columns, by their headers
    unknown_text: list[pl.Series] = field(default_factory=list)  # their cells, less the stored numbers
    problems: list[str] = field(default_factory=list)  # what is wrong with the header
    notes: list[str] = field(default_factory=list)


def match_columns(grid: Grid, headers: Headers) -> MatchedColumns:
    """Give each column of the grid its known name, and set aside the columns that have none."""
    is_record, notes = _records(grid)
    columns = MatchedColumns(is_record, notes=notes)
    written = [name or f"(unnamed column {position + 1})" for position, name in enumerate(grid.header)]
    cells = grid.cells if is_record.all() else [column.filter(is_record) for column in grid.cells]
    meanings = _meanings(grid, written, cells, headers, columns.problems)
    for position, header in enumerate(written):
        stored = grid.stored_numbers.get(position, np.zeros(len(is_record), bool))[is_record]
        if heading := meanings.get(position):
            columns.cells[heading.name] = cells[position]
            columns.stored[heading.name] = stored
            columns.headings[heading.name] = heading
            columns.written[heading.name] = header
        elif position in meanings:
            columns.unknown[header] = cells[position]
            columns.unknown_text.append(cells[position].filter(~stored))
    return columns


def _records(grid: Grid) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the rows that are records, and notes on the filled rows that are not."""
    if grid.is_checked:
        return np.ones(len(grid.rows), dtype=bool), []
    filled = np.zeros(len(grid.rows), np.int16)
    for cells in grid.cells[: len(grid.cells) - grid.side_columns]:
        filled += cells.is_not_null().to_numpy()
    is_record = np.logical_or.reduce([filled > 0, *(mask for mask, _ in grid.broken_rows)])
    is_filler, notes = find_filler_rows(grid, filled)
    return is_record & ~is_filler, notes


def _meanings(
    grid: Grid, written: list[str], cells: list[pl.Series], headers: Headers, problems: list[str]
) -> dict[int, HeaderMeaning | None]:
    """Return the meaning of each header by its position, with None for an unknown one.

    Each known column goes to one header. Blank columns and exact copies of another are left out.
    """
    meanings: dict[int, HeaderMeaning | None] = {}
    first_positions: dict[str, int] = {}

    def both(first: int, second: int) -> str:
        return f"columns {first + 1} ({shown(written[first])}) and {second + 1} ({shown(written[second])})"

    for position, header in enumerate(written):
        if grid.header[position] is None and cells[position].null_count() == len(cells[position]):
            continue
        first = first_positions.setdefault(header_key(header) or header, position)
        if first == position:
            meanings[position] = headers.meaning(header)
        elif not headers.is_ignored(header):
            problems.append(f"{both(first, position)} have the same name; rename or remove one")

    owners: dict[str, tuple[int, HeaderSource]] = {}
    named = [(heading.source, position, heading.name) for position, heading in meanings.items() if heading]
    for source, position, name in sorted(named):
        owner, owners_source = owners.setdefault(name, (position, source))
        if owner == position:
            continue
        meanings[position] = None
        if cells[position].equals(cells[owner]):
            del meanings[position]
        elif source == owners_source:
            remedy = "map one of them under input.columns, or list the other under input.ignore_columns"
            problems.append(f"{both(owner, position)} could each be {name}; {remedy}")
    return meanings
