"""Columns of text as numbers: decimal marks, thousands separators, signs and units."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from xva_cluster._jobs.inputs.grid import matches
from xva_cluster._jobs.inputs.scalars import BASIS_POINTS, EXPONENT, MINUS_SIGNS, PERCENT, PLAIN_NUMBER

Faults = list[tuple[np.ndarray, str]]

UNIT = rf" ?(?:{PERCENT}|{BASIS_POINTS})"
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def _number_pattern(mark: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{_OTHER_MARK[mark]}][0-9]{{3}})+|(?:[ '\u2019][0-9]{{3}})+)"
    if mark == ".":
        grouped += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    return rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){EXPONENT}|(?:{grouped})(?:[{mark}][0-9]*)?)"


_NUMBER = {mark: _number_pattern(mark) for mark in _MARK_NAMES}


class DecimalMark(NamedTuple):
    """The mark of a file, and whether it is sure enough to decide what `1,234` and `1.234` mean."""

    mark: str
    settles_commas: bool = True
    settles_points: bool = True


class Numbers(NamedTuple):
    digits: pl.Series  # in the spelling that casts to a float; null where the cell is not a number
    shift: np.ndarray  # decimal places that the cell's unit takes off: 2 for %, 4 for bp, else 0
    faults: Faults  # cells that are numbers only under another decimal mark


def count_marks(columns: Iterable[pl.Series]) -> dict[str, int]:
    """For each decimal mark, how many cells are numbers with that mark and no other."""
    counts = dict.fromkeys(_MARK_NAMES, 0)
    for cells in columns:
        body, _ = _without_unit(cells.filter(cells.str.contains(r"^[^A-Za-z.,]*[.,]")))
        point, comma = matches(body, _NUMBER["."]), matches(body, _NUMBER[","])
        counts["."] += int((point & ~comma).sum())
        counts[","] += int((comma & ~point).sum())
    return counts


def choose_mark(counts: dict[str, int], point_is_usual: bool) -> DecimalMark:
    mark = "," if counts[","] > counts["."] else "."
    unanimous = counts[mark] > 0 and counts[_OTHER_MARK[mark]] == 0
    return DecimalMark(mark, unanimous, unanimous or (point_is_usual and mark == "."))


def read_numbers(cells: pl.Series, stored: np.ndarray, decimal: DecimalMark) -> Numbers:
    """`stored` marks the cells that the file holds as numbers, to which the decimal mark does not apply."""
    if decimal.mark == "." and decimal.settles_points and cells.str.contains(f"^{PLAIN_NUMBER}$").all():
        return Numbers(cells, np.zeros(len(cells), np.int64), [])
    body, shift = _without_unit(cells)
    mark, other = decimal.mark, _OTHER_MARK[decimal.mark]
    valid = matches(body, _NUMBER[mark]) & ~stored
    unsettled = "," * (not decimal.settles_commas) + "." * (not decimal.settles_points)
    ambiguous = np.zeros(len(body), bool)
    if unsettled:
        ambiguous = valid & matches(body, _EITHER_WAY.replace(".,", unsettled))
    foreign = ~valid & ~stored & matches(body, _NUMBER[other])
    digits = body.str.replace_all(f"[{other} '\u2019]", "").str.replace(",", ".", literal=True)
    if stored.any():
        digits = body.zip_with(pl.Series(stored), digits)
        valid |= stored & matches(body, PLAIN_NUMBER)
    faults = [
        (ambiguous, "the separator could mark decimals or thousands; set input.decimal to point or comma"),
        (foreign, f"does not fit the file's decimal {_MARK_NAMES[mark]}; correct it, or set input.decimal"),
    ]
    return Numbers(digits.set(pl.Series(~valid | ambiguous), None), shift, faults)


def to_floats(digits: pl.Series, shift: np.ndarray) -> np.ndarray:
    """The numbers divided by 10 ** shift; NaN where null or not finite."""
    values = digits.cast(pl.Float64, strict=False).to_numpy() / 10.0**shift
    if shift.any():
        # An exponent makes 4.12% the very same float as 0.0412, which division does not.
        exact = (digits + "e-" + pl.Series(shift).cast(pl.String)).cast(pl.Float64, strict=False).to_numpy()
        values = np.where(np.isnan(exact), values, exact)
    return np.where(np.isfinite(values), values, np.nan)


def unit_shift(cells: pl.Series) -> np.ndarray:
    return 2 * matches(cells, f".*{PERCENT}") + 4 * matches(cells, f".*{BASIS_POINTS}")


def _without_unit(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """The cells with a leading ASCII minus and no unit, and the shift of that unit."""
    if cells.str.contains(rf"^[+-]?[0-9.,]+{EXPONENT}$").all():
        return cells, np.zeros(len(cells), np.int64)
    cells = cells.str.replace_all(MINUS_SIGNS, "-")
    # Ledgers write negative numbers as (5) or 5-.
    negative = pl.Series(matches(cells, r"\([^()]+\)|[^-]+-"))
    if negative.any():
        bare = cells.str.strip_prefix("(").str.strip_suffix(")").str.strip_suffix("-")
        cells = ("-" + bare).zip_with(negative, cells)
    return cells.str.replace(f"{UNIT}$", ""), unit_shift(cells)
