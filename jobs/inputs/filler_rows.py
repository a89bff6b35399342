"""Finds the rows that a report puts among its records: totals, rulers, repeated headers and a footer."""

import re

import numpy as np
import polars as pl

from .grid import Grid
from .problems import shown

_TOTAL = r"(?i)(?:^| )(?:(?:sub|grand)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt\w*|somme|ergebnis)(?:$|[ :])"
_AMOUNT = r"^[^A-Za-z]*[0-9][^A-Za-z]*(?i:k|mm?|bn| trades| rows| deals)?$"
_RULER = r"^[-=_]+$"
_FOOTER = re.compile(
    r"\b(?:generated|created|printed|exported|produced|extracted|run (?:on|at|by|date)|source|confidential|internal use"
    r"|end of|page [0-9]|[0-9] (?:rows?|records?|trades?|deals?)|(?:row|record|trade) count|number of|erstellt|généré)"
    r"|^(?:eof|end|\*{3,}.*|[-=_]{3,}|#.*|©.*)$",
    re.IGNORECASE,
)
_MOST_FOOTER_ROWS = 20
_MOST_FOOTER_CELLS = 3
_FEWEST_WORDS = 4  # of a sentence; an id has fewer
_MOST_SHOWN = 3


def find_filler_rows(grid: Grid, filled: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the filler rows, and a note on them. `filled` counts the filled cells of each row."""
    frame = pl.DataFrame({str(position): cells for position, cells in enumerate(grid.cells)})
    is_filler = _totals(frame, filled) | _repeated_headers(grid) | _rulers(frame, filled)
    is_filler[_footer(frame, filled, is_filler)] = True
    positions = np.flatnonzero(is_filler)
    if not len(positions):
        return is_filler, []
    listed = [f"row {grid.rows[k]} ({shown(_cells(frame, k)[0])})" for k in positions[:_MOST_SHOWN]]
    more = f", and {len(positions) - _MOST_SHOWN:,} more" if len(positions) > _MOST_SHOWN else ""
    return is_filler, [f"passed over as totals, headers or footers: {', '.join(listed)}{more}."]


def _totals(frame: pl.DataFrame, filled: np.ndarray) -> np.ndarray:
    """Return a mask of the totals.

    A total has its label and little but numbers, which tells it from a trade with a firm of that name.
    """
    first = frame.to_series()
    is_short = (filled > 0) & (filled <= max(frame.width / 2, 2))
    rows = np.flatnonzero(is_short & first.str.contains(_TOTAL).fill_null(True).to_numpy())
    is_total = np.zeros(len(frame), dtype=bool)
    if len(rows):
        is_labelled = pl.any_horizontal(pl.all().str.contains(_TOTAL))
        words = pl.sum_horizontal(~pl.all().str.contains(_AMOUNT))
        is_total[rows] = frame[rows].select((is_labelled & (words <= 2)).fill_null(False)).to_series().to_numpy()
    return is_total


def _rulers(frame: pl.DataFrame, filled: np.ndarray) -> np.ndarray:
    """Find the rows that have nothing but dashes."""
    is_ruler = (filled > 0) & frame.to_series().str.contains(_RULER).fill_null(True).to_numpy()
    if is_ruler.any():
        is_ruler[is_ruler] = (
            frame.filter(is_ruler).select(pl.all_horizontal(pl.all().str.contains(_RULER).fill_null(True))).to_series()
        )
    return is_ruler


def _repeated_headers(grid: Grid) -> np.ndarray:
    is_repeat = np.full(len(grid.rows), len(grid.header) > 1)
    for name, cells in zip(grid.header, grid.cells, strict=True):
        if is_repeat.any():
            is_repeat &= cells.eq_missing(name).to_numpy()
    return is_repeat


def _footer(frame: pl.DataFrame, filled: np.ndarray, is_filler: np.ndarray) -> list[int]:
    """Return the rows of the footer, searching up from the end.

    A trade that was cut short must not pass for a footer, so each row must be short and read as text. Only the last row
    may instead be a sum with no label.
    """
    rows = np.flatnonzero((filled > 0) & ~is_filler)
    footer: list[int] = []
    for row in rows[:0:-1][:_MOST_FOOTER_ROWS].tolist():
        cells = _cells(frame, row)
        is_short = len(cells) <= min(_MOST_FOOTER_CELLS, max(frame.width // 2, 1))
        is_text = _FOOTER.search(cells[0]) or len(cells[0].split()) >= _FEWEST_WORDS
        if not (is_short and is_text) and (footer or not _is_bare_sum(frame, row, rows[:-1])):
            break
        footer.append(row)
    return footer


def _is_bare_sum(frame: pl.DataFrame, row: int, above: np.ndarray) -> bool:
    """Return whether a row has only numbers, and each is the sum of those above it."""
    cells = {column: cell for column, cell in frame.row(row, named=True).items() if cell}
    if "0" in cells or len(cells) > frame.width / 2 or not all(re.search(_AMOUNT, cell) for cell in cells.values()):
        return False
    # The decimal mark is not yet known, so both are tried.
    for thousands, mark in (",.", ".,"):
        digits = pl.col(*cells).str.replace_all(f"[{thousands} ']", "").str.replace(mark, ".", literal=True)
        numbers = frame.select(digits.cast(pl.Float64, strict=False))
        if np.allclose(numbers[above].sum().to_numpy(), numbers[row].to_numpy(), rtol=1e-6):
            return True
    return False


def _cells(frame: pl.DataFrame, row: int) -> list[str]:
    """Return the filled cells of a row, or one empty string if it has none."""
    return [cell for cell in frame.row(int(row)) if cell] or [""]
