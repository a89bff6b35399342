"""Finds a table's header among its first rows. It may follow titles, and take two rows."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .headers import Headers, read_unit

SEARCH_ROWS = 100

_LONGEST_TITLE = 6  # cells; a trade fills more, though perhaps few of a mixed book's columns
_NARROWEST_UNKNOWN_HEADER = 6

Row = Sequence[str | None]


class HeaderRows(NamedTuple):
    """A header, and the one or two rows that it takes."""

    names: list[str | None]
    first: int  # the positions of its rows among those searched
    last: int
    known: int  # how many of our columns it names


def find_header(rows: Sequence[Row], headers: Headers) -> HeaderRows | None:
    """Choose the first row with the most known names or, if no name is known, the widest row of words."""
    counts = [headers.count(row) for row in rows]
    if not any(counts):
        widths = [0 if _numeric_cells(row) else sum(map(bool, row)) for row in rows]
        if max(widths, default=0) < _NARROWEST_UNKNOWN_HEADER:
            return None
        widest = widths.index(max(widths))
        return HeaderRows(_trimmed(rows[widest]), widest, widest, 0)
    index = counts.index(max(counts))
    best = HeaderRows(_trimmed(rows[index]), index, index, counts[index])
    next_row = rows[index + 1] if index + 1 < len(rows) else []
    below = [None if cell == "-" else cell for cell in next_row]
    # The second row of a header may hold only units.
    if any(below) and all(read_unit(cell) for cell in below if cell) and not below[0]:
        names = [f"{name} ({unit})" if name and unit else name for name, unit in _pairs(rows[index], below)]
        return best._replace(names=_trimmed(names), last=index + 1)
    # Otherwise a row above or below belongs to the header if joining the two gives more known names.
    for first in (index - 1, index):
        if 0 <= first < len(rows) - 1 and not _numeric_cells([*rows[first], *rows[first + 1]]):
            names = _joined(rows[first], rows[first + 1], headers)
            if headers.count(names) > best.known:
                best = HeaderRows(_trimmed(names), first, first + 1, headers.count(names))
    return best


def missing_header(place: str, headers: Headers, remedy: str) -> InputError:
    names = ", ".join(headers.known[:10])
    return InputError(f"{place}: no header in the first {SEARCH_ROWS} rows, with names such as {names}{remedy}")


def check_titles(place: str, titles: Sequence[Row], rows: Sequence[int], header: Row) -> None:
    """Refuse records above the header, where sorting a sheet leaves them, or they would be skipped like a title."""
    longest_title = np.clip(sum(1 for name in header if name) / 2, 2, _LONGEST_TITLE)
    problems = []
    for title, row in zip(titles, rows, strict=False):
        cells = [cell for cell in title if cell]
        if len(cells) > longest_title and _numeric_cells(cells) >= 2:
            problems.append(
                f"{place}, row {row}: {cells[0]!r} looks like a record but is above the header "
                f"in row {rows[len(titles)]}; move it below the header or delete it"
            )
    if problems:
        raise InputError(*problems)


def _joined(upper: Row, lower: Row, headers: Headers) -> list[str | None]:
    """Join a row of groups, such as `Fixed leg`, to the row of terms below it. A group runs on until the next."""
    names: list[str | None] = []
    repeats = Counter(lower)
    last_group = max((position for position, cell in enumerate(upper) if cell), default=0)
    group = None
    for position, (above, below) in enumerate(_pairs(upper, lower)):
        if not below or below == above:
            names.append(above)
            group = None
            continue
        group = above or group
        joined = f"{group} {below}"
        # Nothing closes the last group, so a term that is known by itself may lie beyond it.
        stands_alone = position > last_group and repeats[below] == 1 and headers.meaning(below)
        is_joined = group and not stands_alone and (headers.meaning(joined) or repeats[below] > 1)
        names.append(joined if is_joined else below)
    return names


def _pairs(upper: Row, lower: Row) -> list[tuple[str | None, str | None]]:
    """Pair the cells of two rows, padding the shorter row with None."""
    width = max(len(upper), len(lower))
    padded = ([*row, *[None] * (width - len(row))] for row in (upper, lower))
    return list(zip(*padded, strict=True))


def _numeric_cells(row: Row) -> int:
    return sum(cell.lstrip("+-.")[:1].isdigit() for cell in row if cell)


def _trimmed(row: Row) -> list[str | None]:
    names = list(row)
    while names and names[-1] is None:
        names.pop()
    return names
