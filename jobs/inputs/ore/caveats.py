"""Collects the unsupported features and the remarks that reading ORE's records turns up."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..scalars import LARGEST_BARE_RATE
from .element import Element

TradeCells = dict[str, object]  # by trade column; None is an empty cell


@dataclass
class Caveats:
    """The unsupported features of one trade, and the remarks on it.

    Reading goes on after an unsupported feature, so that all are named and a malformed trade is not merely skipped.
    """

    features: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def refuse(self, feature: str, *parts: Element) -> None:
        """Record an unsupported feature. The `parts` belong to it, and count as read so as not to be named again."""
        self.features.append(feature)
        for part in parts:
            part.pass_over()

    def refuse_flags(self, parent: Element, *tags: str) -> None:
        """Refuse each of these flags that is true."""
        self.features += [tag for tag in tags if parent.get(tag).flag(default=False)]

    def refuse_days(self, parent: Element, *tags: str) -> None:
        """Refuse each of these lags that is not 0."""
        self.features += [tag for tag in tags if parent.get(tag).text("0").upper() not in ("0", "0D")]

    def rate(self, element: Element) -> float:
        """Read a rate as a decimal, with a remark if it is large enough to be a percentage."""
        if abs(rate := element.number()) > LARGEST_BARE_RATE:
            self.remarks.append(f"a {element.tag} above {LARGEST_BARE_RATE} is read as a decimal, where 1 is 100%")
        return rate

    def constant(self, steps: Element, tag: str) -> float | None:
        """Return the first rate of a list by period, or None if it is empty. Refuse a rate that changes."""
        elements = [element for element in steps.all(tag) if element]
        rates = [self.rate(element) for element in elements]
        starts = [element.attribute("startDate").optional_day() for element in elements]
        if len(set(rates)) > 1 or any(starts[:1]):
            self.refuse(f"{steps.tag} that change over time")
        return rates[0] if rates else None


_MOST_NAMED = 5


class Notes:
    """The notes on one file. The same remark about many records becomes one sentence that names them."""

    def __init__(self, path: Path, kind: str) -> None:
        self._file = path.name
        self._kind = kind
        self._names: dict[str, list[str]] = {}

    def add(self, name: str, remarks: Iterable[str]) -> None:
        for remark in dict.fromkeys(remarks):
            self._names.setdefault(remark, []).append(name)

    def sentences(self) -> list[str]:
        return [f"{self._file}: {remark} ({self._listed(names)})." for remark, names in self._names.items()]

    def _listed(self, names: list[str]) -> str:
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        kind = f"{self._kind}s" if len(names) > 1 else self._kind
        return f"{kind} {', '.join(names[:_MOST_NAMED])}{more}"
