"""Translates a fixed or floating LegData into the leg terms of the trade table."""

import bisect
import re
from dataclasses import dataclass

from xva_cluster._xva.dates.conventions import index_conventions

from . import names
from .caveats import Caveats, TradeCells
from .element import Element, Malformed
from .schedule import ScheduleRules, read_schedule

_EXCHANGES = {(False, False): "none", (True, False): "initial", (False, True): "final", (True, True): "both"}
# A term index is named CCY-NAME-TENOR. This leaves out swap rates, municipal averages and overnight rates.
_TERM_INDEX = re.compile(r"([A-Z]{3})-(?!CMS|SIFMA|BMA).+-(?!1D$)[0-9]+[DWMY]")


@dataclass(frozen=True)
class Leg:
    """One leg of a trade. `exchange` tells which notionals are exchanged: none, initial, final or both."""

    pays: bool
    floating: bool
    currency: str
    exchange: str
    schedule: ScheduleRules
    terms: TradeCells

    def cells(self, prefix: str, **more: object) -> TradeCells:
        """Return the leg's terms and `more` as cells, in the columns that start with `prefix`."""
        return {prefix + term: value for term, value in (self.schedule.cells | self.terms | more).items()}


def read_leg(data: Element, caveats: Caveats, needs_side: bool = True) -> Leg | None:
    """Read a leg, or return None if too little of it is supported to build it."""
    kind = data.need("LegType").text()
    if kind.lower() not in ("fixed", "floating"):
        caveats.refuse(f"LegType {kind[:60]}", data)
        return None
    pays = (data.need("Payer") if needs_side else data.get("Payer")).flag(default=False)
    currency = data.need("Currency").text()
    floating = kind.lower() == "floating"
    schedule = read_schedule(data.need("ScheduleData"), caveats)
    notionals = data.need("Notionals")
    amounts = _notionals(notionals, schedule)
    terms: TradeCells = {
        "notional" if len(amounts) == 1 else "notionals": ";".join(map(repr, amounts)),
        "day_count": names.day_count(data.need("DayCounter"), caveats),
        "payment_rule": names.business_rule(data.get("PaymentConvention"), caveats) or "unadjusted",
        "payment_calendar": names.calendar(data.get("PaymentCalendar"), caveats),
        "payment_lag": _payment_lag(data.get("PaymentLag"), caveats),
    }
    caveats.refuse_flags(data, "StrictNotionalDates")
    caveats.refuse_days(data, "NotionalPaymentLag")
    if floating:
        terms |= _floating_terms(data.need("FloatingLegData"), currency, caveats)
        index = index_conventions(str(terms["index"]))
        if index and index.overnight and not terms["payment_calendar"]:
            terms["payment_calendar"] = names.overnight_calendar(index)
    else:
        rates = data.need("FixedLegData").need("Rates")
        terms["rate"] = caveats.constant(rates, "Rate")
        if terms["rate"] is None:
            raise Malformed(rates, "Rates has no Rate; add it")
    exchange = _exchange(notionals.get("Exchanges"), len(amounts) > 1, caveats)
    return Leg(pays, floating, currency, exchange, schedule, terms) if schedule else None


def _notionals(data: Element, schedule: ScheduleRules | None) -> list[float]:
    """Return one notional for each period from the first, or a single one if they are all the same."""
    elements = data.all("Notional")
    if not elements:
        raise Malformed(data, "Notionals has no Notional; add it")
    amounts = [element.number() for element in elements]
    first, *changes = [element.attribute("startDate").optional_day() for element in elements]
    dates = [day for day in changes if day]
    if first or (dates and dates != changes) or dates != sorted(set(dates)):
        raise Malformed(data, "startDate belongs on every Notional but the first, in increasing order, or on none")
    if dates and schedule:
        dates = [schedule.adjusted(day) for day in dates]
        amounts = [amounts[bisect.bisect_right(dates, start)] for start in schedule.period_starts(data)]
    return amounts if len(set(amounts)) > 1 else amounts[:1]


def _exchange(data: Element, amortises: bool, caveats: Caveats) -> str:
    initial, final, amortising = (
        data.get(f"Notional{when}Exchange").flag(default=False) for when in ("Initial", "Final", "Amortizing")
    )
    if amortises and amortising != final:
        caveats.refuse("changing notionals with only one of NotionalAmortizingExchange and NotionalFinalExchange")
    return _EXCHANGES[initial, final]


def _payment_lag(element: Element, caveats: Caveats) -> int | None:
    if re.fullmatch(r"[0-9]{1,4}[dD]?", element.text("0")):
        return int(element.text("0").rstrip("dD")) or None
    element.tenor()
    caveats.refuse(f"PaymentLag {element.value[:60]}, which is not in days")
    return None


def _floating_terms(data: Element, currency: str, caveats: Caveats) -> TradeCells:
    name = data.need("Index").text()
    standard = index_conventions(name)
    is_term_index = _TERM_INDEX.fullmatch(name)
    overnight = bool(standard and standard.overnight)
    fixing_days = data.get("FixingDays")
    lag = fixing_days.count() if fixing_days else None
    if not standard and not is_term_index:
        caveats.refuse(f"Index {name[:60]!r}")
    elif (standard.currency if standard else name[:3]) != currency:
        caveats.refuse(f"Index {name[:60]!r} on a leg in {currency[:60]}")
    elif not standard and lag is None:
        caveats.refuse(f"Index {name[:60]!r}, whose fixing days are not known, without FixingDays")
    elif not standard:
        caveats.remarks.append(f"index {name[:60]} is not a standard one, so it takes its leg's day count and calendar")

    if data.get("IsInArrears").flag(default=overnight) != overnight:
        caveats.refuse("an overnight rate fixed in advance (IsInArrears false)" if overnight else "IsInArrears")
    caveats.refuse_flags(data, "HasSubPeriods", "NakedOption")
    # ORE gives these a meaning only on an overnight rate, on sub-periods or with caps.
    switched_on = [tag for tag in ("IsAveraged", "IncludeSpread") if data.get(tag).flag(default=False)]
    data.get("LocalCapFloor").flag(default=False)
    if overnight:
        caveats.features += switched_on
        if lag:
            caveats.refuse("FixingDays on an overnight rate")
    caveats.refuse_days(data, "Lookback", "RateCutoff")
    gearings = data.get("Gearings")
    if any(gearing.number(1) != 1 for gearing in gearings.all("Gearing")):
        caveats.refuse("Gearings", gearings)
    spread = caveats.constant(data.get("Spreads"), "Spread")
    compounded = None if standard else "no"  # to ORE, a name with a tenor is always a term rate
    return {"index": name, "spread": spread or None, "fixing_lag": None if overnight else lag, "compounded": compounded}
