"""Translates ORE's names for calendars, day counts and business day rules into ours."""

from collections.abc import Callable
from functools import lru_cache

from xva_cluster._xva.dates import conventions

from .caveats import Caveats
from .element import Element

# A name is listed only where ORE's meaning differs from ours, or we lack its spelling.
_DAY_COUNTS = {"30/360": "30U/360", "ACT": "ACT/ACT", "30E/360E": "30E/360 ISDA", "Actual/365 (JGB)": "NL/365"}
_CALENDARS = {"FRA": "DE"}
_OVERNIGHT_CALENDARS = {"USD-SOFR": "US-SOFR", "USD-FedFunds": "US-FED", "GBP-SONIA": "XLON"}


def calendar(element: Element, caveats: Caveats) -> str | None:
    parts = [part.strip() for part in element.text("").split(",")]
    return _known(",".join(_CALENDARS.get(part, part) for part in parts), conventions.calendar, element, caveats)


def day_count(element: Element, caveats: Caveats) -> str | None:
    return _known(_DAY_COUNTS.get(element.text(), element.text()), conventions.day_counter, element, caveats)


def business_rule(element: Element, caveats: Caveats) -> str | None:
    return _known(element.text(""), conventions.business_rule, element, caveats)


def overnight_calendar(index: conventions.IndexConventions) -> str:
    return _OVERNIGHT_CALENDARS.get(index.name, index.currency)


def _known(name: str, look_up: Callable[[str], object], element: Element, caveats: Caveats) -> str | None:
    """Return the name, or None if it is empty or unknown. An unknown name is refused."""
    if name and not _is_known(name, look_up):
        caveats.refuse(f"{element.tag} {element.value[:60]!r}")
        return None
    return name or None


@lru_cache(maxsize=1024)
def _is_known(name: str, look_up: Callable[[str], object]) -> bool:
    try:
        look_up(name)
    except ValueError:
        return False
    return True
