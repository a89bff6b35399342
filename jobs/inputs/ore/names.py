"""ORE's names for calendars, day counts and rules, as ours."""

from collections.abc import Callable
from functools import lru_cache

from xva_cluster._xva.dates import conventions

from .element import Element
from .findings import Findings

# Only where ORE's meaning differs from ours, or we lack its spelling.
_DAY_COUNTS = {"30/360": "30U/360", "ACT": "ACT/ACT", "30E/360E": "30E/360 ISDA", "Actual/365 (JGB)": "NL/365"}
_CALENDARS = {"FRA": "DE"}
_OVERNIGHT_CALENDARS = {"USD-SOFR": "US-SOFR", "USD-FedFunds": "US-FED", "GBP-SONIA": "XLON"}


def calendar(element: Element, found: Findings) -> str | None:
    parts = [part.strip() for part in element.text("").split(",")]
    return _known(",".join(_CALENDARS.get(part, part) for part in parts), conventions.calendar, element, found)


def day_count(element: Element, found: Findings) -> str | None:
    return _known(_DAY_COUNTS.get(element.text(), element.text()), conventions.day_counter, element, found)


def business_rule(element: Element, found: Findings) -> str | None:
    return _known(element.text(""), conventions.business_rule, element, found)


def overnight_calendar(index: conventions.IndexConventions) -> str:
    return _OVERNIGHT_CALENDARS.get(index.name, index.currency)


def _known(name: str, look_up: Callable[[str], object], element: Element, found: Findings) -> str | None:
    if name and not _is_known(name, look_up):
        found.refuse(f"{element.tag} {element.value[:60]!r}")
        return None
    return name or None


@lru_cache(maxsize=1024)
def _is_known(name: str, look_up: Callable[[str], object]) -> bool:
    try:
        look_up(name)
    except ValueError:
        return False
    return True
