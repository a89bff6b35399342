"""Columns of text as numbers: decimal marks, thousands separators, signs and units."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from .grid import matches
from .scalars import BASIS_POINTS, EXPONENT, MINUS_SIGNS, MULTIPLES, PERCENT, PLAIN_NUMBER

Faults = list[tuple[np.ndarray, str]]

UNIT = rf" ?(?:{PERCENT}|{BASIS_POINTS})"
CURRENCY = r"(?:[A-Z]{1,2})?\$|[€£¥₹]|\b[A-Z]{3}\b|^[A-Z]{3}|[A-Z]{3}$"
_MULTIPLE = rf"([0-9]) ?((?i:{'|'.join(MULTIPLES)}))\.?(\)?)$"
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
    """A file's decimal mark, and whether it is sure enough to decide what `1,234` and `1.234` mean."""

    mark: str
    settles_commas: bool = True
    settles_points: bool = True


class Numbers(NamedTuple):
    """A column of numbers, still as text, with their units and separators taken off."""

    digits: pl.Series  # in the spelling that casts to a float; null where the cell is not a number
    shift: np.ndarray  # decimal places that the cell's unit takes off: 2 for %, 4 for bp, else 0
    faults: Faults  # cells that are numbers only under another decimal mark


def has_units(cells: pl.Series) -> bool:
    """Return whether any cell has % or bp. One search of the joined cells is much faster than one of each."""
    return bool(cells.str.join(";").str.contains(f"{PERCENT}|{BASIS_POINTS}").any())


def count_marks(columns: Iterable[pl.Series]) -> dict[str, int]:
    """Count, for each decimal mark, the cells that are numbers with that mark and no other."""
    counts = dict.fromkeys(_MARK_NAMES, 0)
    for cells in columns:
        marked = cells.filter(cells.str.contains(r"^(?:[A-Z]{3} ?)?[^A-Za-z.,]*[.,]"))
        spellings, repeats = marked.alias("cell").value_counts()
        body, shift = _without_unit(without_money(spellings)[0])
        point = matches(body, _NUMBER["."])
        comma = matches(body, _NUMBER[","])
        # No rate is in the thousands of percent, so 1.925% has a decimal point.
        is_percent = (shift == 2) & matches(body, _EITHER_WAY)
        point = point & ~(is_percent & matches(body, ".*,.*"))
        comma = comma & ~(is_percent & matches(body, r".*\..*"))
        counts["."] += int(repeats.filter(point & ~comma).sum())
        counts[","] += int(repeats.filter(comma & ~point).sum())
    return counts


def choose_mark(counts: dict[str, int], point_is_usual: bool) -> DecimalMark:
    """Choose the mark with more cells. It settles `1,234` only if no cell supports the other mark."""
    mark = "," if counts[","] > counts["."] else "."
    unanimous = counts[mark] > 0 and counts[_OTHER_MARK[mark]] == 0
    return DecimalMark(mark, unanimous, unanimous or (point_is_usual and mark == "."))


def read_numbers(cells: pl.Series, stored: np.ndarray, decimal: DecimalMark) -> Numbers:
    """Bring the cells to the spelling that casts to a float.

    `stored` marks the cells that the file holds as numbers, to which the decimal mark does not apply.
    """
    if decimal.mark == "." and decimal.settles_points and cells.str.contains(f"^{PLAIN_NUMBER}$").all():
        return Numbers(cells, np.zeros(len(cells), np.int64), [])
    body, shift = _without_unit(cells)
    mark = decimal.mark
    other = _OTHER_MARK[decimal.mark]
    valid = matches(body, _NUMBER[mark]) & ~stored
    unsettled = ""
    if not decimal.settles_commas:
        unsettled += ","
    if not decimal.settles_points:
        unsettled += "."
    ambiguous = np.zeros(len(body), bool)
    if unsettled:
        ambiguous = valid & matches(body, _EITHER_WAY.replace(".,", unsettled))
    has_other_mark = ~valid & ~stored & matches(body, _NUMBER[other])
    digits = body.str.replace_all(f"[{other} '\u2019]", "").str.replace(",", ".", literal=True)
    if stored.any():
        digits = body.zip_with(pl.Series(stored), digits)
        valid |= stored & matches(body, PLAIN_NUMBER)
    faults = [
        (ambiguous, "the separator could mark decimals or thousands; set input.decimal to point or comma"),
        (has_other_mark, f"does not fit the file's decimal {_MARK_NAMES[mark]}; correct it, or set input.decimal"),
    ]
    return Numbers(digits.set(pl.Series(~valid | ambiguous), None), shift, faults)


def to_floats(digits: pl.Series, shift: np.ndarray) -> np.ndarray:
    """Return the numbers divided by 10 ** shift, with NaN where one is null or not finite."""
    values = digits.cast(pl.Float64, strict=False).to_numpy() / 10.0**shift
    if shift.any():
        # An exponent makes 4.12% the very same float as 0.0412, which division does not.
        exact = (digits + "e" + pl.Series(-shift).cast(pl.String)).cast(pl.Float64, strict=False).to_numpy()
        values = np.where(np.isnan(exact), values, exact)
    return np.where(np.isfinite(values), values, np.nan)


def without_money(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """Take currency signs and multiples off cells such as `€2.5m`. Return them with the shift of the multiple."""
    if not cells.str.contains(r"[^0-9.,+\-eE%bp]|b$").any():
        return cells, np.zeros(len(cells), np.int64)
    # A multiple of three capitals, such as MIO, is no currency.
    cells = cells.str.replace(r"(?:MIO|MLN)\b", "m").str.replace(CURRENCY, "").str.strip_chars()
    cells = cells.str.replace(r"^([-+(]) +", "$1").str.replace(r" +\)$", ")")
    words = cells.str.extract(_MULTIPLE, 2).str.to_lowercase()
    powers = words.replace_strict(MULTIPLES, default=0, return_dtype=pl.Int64).fill_null(0)
    return cells.str.replace(_MULTIPLE, "${1}${3}"), -powers.to_numpy()


def _unit_shift(cells: pl.Series) -> np.ndarray:
    return 2 * matches(cells, f".*{PERCENT}") + 4 * matches(cells, f".*{BASIS_POINTS}")


def _without_unit(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """Return the cells with a leading ASCII minus and no unit, and the decimal shift of that unit."""
    if cells.str.contains(rf"^[+-]?[0-9.,]+{EXPONENT}$").all():
        return cells, np.zeros(len(cells), np.int64)
    cells = cells.str.replace_all(MINUS_SIGNS, "-")
    # Ledgers write negative numbers as (5) or 5-.
    negative = pl.Series(matches(cells, r"\([^()]+\)|[^-]+-"))
    if negative.any():
        bare = cells.str.strip_prefix("(").str.strip_suffix(")").str.strip_suffix("-")
        cells = ("-" + bare).zip_with(negative, cells)
    return cells.str.replace(f"{UNIT}$", ""), _unit_shift(cells)
