"""Finds which of our columns a header means: by its name, by a usual alias or by the job's mapping."""

import re
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple

from .options import TableOptions
from .scalars import BASIS_POINTS, MULTIPLES, PERCENT

REFERENCE_NPV = "reference_npv"

_RATE_UNIT = re.compile(rf"[(\[ ](?:in )?({PERCENT}|{BASIS_POINTS})[)\]]?$|({PERCENT})$")
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]+)[)\]]$")
_LAST_WORD = re.compile(r"[ _](?:in[ _])?(k|m|mm|mn|mio|bn|millions?|thousands?|bps?|pct|percent)$", re.IGNORECASE)
_DATE_FORMAT = re.compile(r"[dmy]{1,4}(?:[-/. ]?[dmy]{1,4}){2}", re.IGNORECASE)
_CURRENCY = re.compile(r"[€$£¥]|\b[A-Z]{3}(?![A-Z])")
_FULL_WIDTH = str.maketrans("\uff08\uff09\uff3b\uff3d\uff05", "()[]%")
_UNIT_HINT = re.compile(
    r"[(\[%‰]|\b[tkm](?:eur|usd|gbp|chf)\b|\btsd\b|tausend|thousand|mill|\bmio\b|basis.?p|\bbps?\b|cent\b|prozent|000",
    re.IGNORECASE,
)
_SHIFTS = {"%": 2, "pct": 2, "percent": 2, "bp": 4, "bps": 4, "basispoints": 4, "000": -3, "000s": -3, "": 0}
_SHIFTS |= {word: -power for word, power in MULTIPLES.items()}


class Unit(NamedTuple):
    """The unit that a header gives to the cells below it."""

    shift: int = 0  # the decimal places that it takes off: 2 for %, and -6 for millions
    currency: str | None = None  # a code or a sign


class HeaderSource(IntEnum):
    """The way in which a header got its meaning. If two headers have the same meaning, the lower value wins."""

    MAPPING = 0
    NAME = 1
    ALIAS = 2


class HeaderMeaning(NamedTuple):
    """The meaning of one header: the name of our column, the unit of its cells and how it was matched."""

    name: str
    unit: Unit
    source: HeaderSource


def header_key(name: str) -> str:
    """Return what `Trade ID`, `TradeId` and `trade_id` have in common."""
    return re.sub(r"[\s_./-]", "", _RATE_UNIT.sub("", name.translate(_FULL_WIDTH))).casefold()


def read_unit(text: str) -> Unit | None:
    """Read a unit such as `%`, `in bp`, `EUR m` or `'000`. Other text gives None."""
    if (shift := _SHIFTS.get(_unit_word(text))) is not None:
        return Unit(shift)
    if currency := _CURRENCY.search(text):
        shift = _SHIFTS.get(_unit_word(text.replace(currency[0], "", 1)))
        return None if shift is None else Unit(shift, currency[0])
    return None


def split_unit(header: str) -> tuple[str, Unit]:
    """Split `Notional (EUR m)` into its name and its unit."""
    header = header.translate(_FULL_WIDTH)
    for pattern in (_RATE_UNIT, _BRACKETS, _LAST_WORD):
        if match := pattern.search(header):
            text = match[match.lastindex or 0]
            unit = Unit() if _DATE_FORMAT.fullmatch(text) else read_unit(text)
            if unit is not None:
                return header[: match.start()].strip(), unit
    return header, Unit()


def has_unread_unit(header: str) -> bool:
    """Return whether a header seems to give a unit in a form that `split_unit` does not know."""
    return bool(_UNIT_HINT.search(split_unit(header)[0]))


def _unit_word(text: str) -> str:
    return re.sub(r"^\s*in\b|[\s'\u2019.,]|p\.?a\.?$", "", text.casefold())


class Headers:
    """The known columns of one kind of table. `aliases` gives their other usual names, by `header_key`."""

    def __init__(self, known: Collection[str], options: TableOptions, aliases: Mapping[str, str] | None = None) -> None:
        self.known = list(known)
        self._names = {header_key(name): name for name in known}
        self._aliases = {} if options.is_literal else {**(aliases or {}), **self._names}
        self._ignored = {header_key(header) for header in options.ignore_columns}
        self._mapped = {header_key(header): target for header, target in options.columns.items()}
        if options.reference_npv:
            self._mapped[header_key(options.reference_npv)] = REFERENCE_NPV

    def is_ignored(self, header: str) -> bool:
        key = header_key(header)
        return key in self._ignored and key not in self._mapped

    def meaning(self, header: str) -> HeaderMeaning | None:
        """Return what a header means, or None if it is unknown or ignored."""
        if self.is_ignored(header):
            return None
        key = header_key(header)
        name, unit = split_unit(header)
        if target := self._mapped.get(key) or self._mapped.get(header_key(name)):
            target, given_unit = split_unit(target)
            if column := self._names.get(header_key(target)):
                source = HeaderSource.MAPPING if key in self._mapped else HeaderSource.ALIAS
                return HeaderMeaning(column, unit if given_unit == Unit() else given_unit, source)
        if key in self._names:
            return HeaderMeaning(self._names[key], unit, HeaderSource.NAME)
        if column := self._aliases.get(header_key(name)):
            return HeaderMeaning(column, unit, HeaderSource.ALIAS)
        return None

    def count(self, row: Collection[str | None]) -> int:
        """Count the different columns that a row names."""
        return len({heading.name for cell in row if cell and (heading := self.meaning(cell))})
