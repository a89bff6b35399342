"""An XML element that gives values as ORE spells them, and remembers which of its parts have been read."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import TypeVar

from ..scalars import COMPACT_DATE, PLAIN_NUMBER, Tenor, parse_date_or_tenor

T = TypeVar("T")

_BOOLEANS: dict[str, bool] = {
    **dict.fromkeys(("true", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "no", "n", "0"), False),
}
_DATE = rf"{COMPACT_DATE}|[0-9]{{4}}[-/.][0-9]{{2}}[-/.][0-9]{{2}}|[0-9]{{2}}[-/.][0-9]{{2}}[-/.][0-9]{{4}}"


class Malformed(ValueError):
    """The file breaks ORE's format, as opposed to using a feature that we cannot model."""

    def __init__(self, element: "Element", message: str) -> None:
        super().__init__(message)
        self.line = element.line


@dataclass(slots=True)
class Element:
    """An XML element. An empty element is treated as an absent one, and both are false."""

    tag: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    value: str = ""
    children: list["Element"] = field(default_factory=list)
    is_read: bool = False
    inner_record: "Element | None" = None  # in a record, an element of the same name at any depth

    def __bool__(self) -> bool:
        return bool(self.value) or any(self.attributes.values()) or any(self.children)

    def all(self, tag: str) -> list["Element"]:
        """Return the children of this name, and mark them as read."""
        if self.value:
            raise self.invalid("expected elements, not text")
        children = [child for child in self.children if child.tag == tag]
        for child in children:
            child.is_read = True
        return children

    def get(self, tag: str) -> "Element":
        """Return the only child of this name, or an empty element if there is none."""
        children = self.all(tag)
        if len(children) > 1:
            raise Malformed(children[1], f"{tag} appears {len(children)} times in {self.tag}; keep one")
        return children[0] if children else Element(tag, self.line)

    def need(self, tag: str) -> "Element":
        """Return the only child of this name, which must be there and not empty."""
        if not (child := self.get(tag)):
            raise Malformed(child, f"{self.tag} has no {tag}; add it")
        return child

    def attribute(self, name: str) -> "Element":
        """Remove an attribute, so that it counts as read, and return it as an element."""
        return Element(name, self.line, value=self.attributes.pop(name, ""))

    def pass_over(self) -> bool:
        """Count the whole element as read, and return whether it held anything."""
        held = bool(self)
        self.value = ""
        self.attributes = {}
        self.children = []
        return held

    def unread(self) -> Iterator[str]:
        """Yield the names of the parts that hold something and that no reader has asked for."""
        yield from (f"{self.tag} with {name[:60]}" for name, value in self.attributes.items() if value)
        for child in self.children:
            if child.is_read:
                yield from child.unread()
            elif child:
                yield f"{child.tag[:60]} in {self.tag}"

    def text(self, default: str | None = None) -> str:
        if not self.value and default is None:
            raise Malformed(self, f"{self.tag} has no value; give it one")
        return self.value or default or ""

    def number(self, default: float | None = None) -> float:
        if not self.value and default is not None:
            return default
        if not re.fullmatch(PLAIN_NUMBER, self.text()) or not math.isfinite(float(self.value)):
            raise self.invalid("expected a plain number such as 1000000 or 0.025, with no commas or % sign")
        return float(self.value)

    def count(self) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,4}", self.text()):
            raise self.invalid("expected a whole number of days")
        return int(self.value)

    def flag(self, default: bool | None = None) -> bool:
        if not self.value and default is not None:
            return default
        if self.text().lower() not in _BOOLEANS:
            raise self.invalid("expected true or false")
        return _BOOLEANS[self.value.lower()]

    def choice(self, meanings: Mapping[str, T], default: str | None = None) -> T:
        """Return the meaning of the element's text, which is one of the keys of `meanings` in any case."""
        written = self.text(default).lower()
        for spelling, meaning in meanings.items():
            if spelling.lower() == written:
                return meaning
        raise self.invalid(f"expected one of {', '.join(meanings)}")

    def day(self) -> date:
        """Parse a date. ORE reads one that ends in its year as day first."""
        parsed = self._time(_DATE, "a date such as 2027-04-03", None)
        assert isinstance(parsed, date)
        return parsed

    def optional_day(self) -> date | None:
        """Parse a date, or return None if the element is empty."""
        return self.day() if self else None

    def tenor(self, default: str | None = None) -> Tenor:
        parsed = self._time(r"(?:[0-9]+[dwmy])+", "a period such as 6M or 2W", default)
        assert isinstance(parsed, Tenor)
        return parsed

    def invalid(self, message: str) -> Malformed:
        return Malformed(self, f"{self.tag} {self.value[:60]!r}: {message}")

    def _time(self, pattern: str, expected: str, default: str | None) -> date | Tenor:
        text = self.text(default).lower()
        if not re.fullmatch(pattern, text):
            raise self.invalid(f"expected {expected}")
        try:
            return parse_date_or_tenor(text, "dmy")
        except ValueError as error:
            raise self.invalid(str(error)) from None
