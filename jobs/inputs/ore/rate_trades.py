"""Swaps, FRAs, swaptions, caps and floors. The cells of a trade with an unsupported feature mean nothing."""

from datetime import date

from xva_cluster._xva.dates.conventions import index_conventions

from . import options
from .element import Element, Malformed
from .findings import Cells, Findings
from .legs import Leg, read_leg

_SLACK_DAYS = 7  # holidays move the end of a period by this much at most


def swap(data: Element, found: Findings) -> Cells:
    options.is_cash_settled(data, "Physical")  # ORE prices both alike
    legs = _legs(data, found)
    if _is_fixed_against_floating(legs):
        return {"product": "swap"} | _swap_cells(legs)
    if len({leg.pays for leg in legs}) < len(legs):
        found.refuse("two legs in the same direction")
    currencies = {leg.currency for leg in legs}
    cells: Cells = {"product": "xccy_swap" if len(currencies) == 2 else "legs"}
    if is_basis := _is_plain_pair(legs) and all(leg.floating for leg in legs):
        cells = {"product": "basis_swap", "currency": legs[0].currency}
    for leg in legs:
        own = {} if is_basis else {"currency": leg.currency, "exchange": leg.exchange}
        cells |= leg.cells("pay_" if leg.pays else "receive_", **own)
    return cells


def swaption(data: Element, found: Findings) -> Cells:
    option = data.need("OptionData")
    legs = _legs(data, found)
    option.get("OptionType").pass_over()  # the legs say who pays fixed
    cash = options.is_cash_settled(option, None)
    dates = options.exercise_dates(option, found, ["European", "Bermudan"])
    method = option.get("SettlementMethod").text("ParYieldCurve" if cash else "PhysicalOTC")
    if method not in (["CollateralizedCashPrice"] if cash else ["PhysicalOTC", "PhysicalCleared"]):
        default = "" if option.get("SettlementMethod") else ", ORE's default for cash"
        found.refuse(f"SettlementMethod {method[:60]}{default}")
    cells: Cells = {
        "product": "swaption",
        "position": options.position(option),
        "settlement": "cash" if cash else "physical",
        **options.premium(option, found),
    }
    if not _is_fixed_against_floating(legs):
        if legs:
            found.refuse("a swaption on other than a fixed and a floating leg in one currency")
        return cells
    starts = [leg.schedule.period_starts(data) for leg in legs]
    if options.style(option) == "Bermudan":
        return cells | {"exercise_dates": _bermudan_dates(dates, starts, found)} | _swap_cells(legs)
    if dates and any(dates[0] > own[0] for own in starts):
        found.refuse("exercise after the swap has started")
    return cells | {"expiry": next(iter(dates), None)} | _swap_cells(legs)


def _bermudan_dates(dates: list[date], starts: list[list[date]], found: Findings) -> str:
    """As in ORE, a date with no period left to enter is dropped."""
    kept = [day for day in dates if day <= max(own[-1] for own in starts)]
    for day in kept or dates:
        one, other = (next((start for start in own if start >= day), None) for own in starts)
        if not (one and other):
            found.refuse("exercise after the start of a leg's last period")
        elif abs((one - other).days) > _SLACK_DAYS and day > min(own[0] for own in starts):
            found.refuse("exercise into legs whose next periods start at different times")
    return ";".join(map(str, kept))


def cap_floor(data: Element, found: Findings) -> Cells:
    leg = read_leg(data.need("LegData"), found, needs_side=False)  # LongShort alone gives the sign
    cap = found.constant(data.get("Caps"), "Cap")
    floor = found.constant(data.get("Floors"), "Floor")
    if cap is None and floor is None:
        raise Malformed(data, "CapFloorData has no Cap and no Floor; add one")
    if leg and not leg.floating:
        raise Malformed(data, "the leg of a cap or floor cannot be Fixed")
    if leg and (index := index_conventions(str(leg.terms["index"]))) and index.overnight:
        found.refuse("a cap or floor on an overnight rate")
    if leg and leg.exchange != "none":
        found.refuse("Exchanges on a cap or floor")
    return {
        "product": "floor" if cap is None else "cap" if floor is None else "collar",
        "position": options.position(data),
        "cap_rate": cap,
        "floor_rate": floor,
        **options.premium(data, found),
        **(leg.cells("", currency=leg.currency) if leg else {}),
    }


def forward_rate_agreement(data: Element, found: Findings) -> Cells:
    import QuantLib as ql

    start = data.need("StartDate").day()
    end = data.need("EndDate").day()
    name = data.need("Index").text()
    if end <= start:
        raise data.get("EndDate").invalid("must be after StartDate")
    cells: Cells = {
        "product": "fra",
        "currency": data.need("Currency").text(),
        "notional": data.need("Notional").number(),
        "direction": "pay_fixed" if options.position(data) == "long" else "receive_fixed",
        "fixed_rate": found.rate(data.need("Strike")),
        "index": name,
        "start": start,
    }
    standard = index_conventions(name)
    if not standard or standard.overnight or standard.currency != cells["currency"]:
        found.refuse(f"a FRA on {name[:60]!r}, which is not a standard term index of its currency")
        return cells
    first, last = (ql.Date(day.day, day.month, day.year) for day in (start, end))
    if abs(last - (first + standard.tenor)) > _SLACK_DAYS:
        found.refuse(f"a FRA whose period is not the tenor of {standard.name}")
    # ORE adjusts the end alone.
    return cells | {"maturity": standard.calendar.adjust(last, standard.index.businessDayConvention()).to_date()}


def _legs(data: Element, found: Findings) -> list[Leg]:
    """All of them, or none if any is missing from what we support."""
    read = [read_leg(element, found) for element in data.all("LegData")]
    if not read:
        raise Malformed(data, f"{data.tag} has no LegData; add it")
    if len(read) > 2:
        found.refuse("more than two legs")
    legs = [leg for leg in read if leg]
    return legs if len(legs) == len(read) <= 2 else []


def _is_plain_pair(legs: list[Leg]) -> bool:
    """One leg each way, in one currency, with no exchange of notionals."""
    if len(legs) != 2:
        return False
    one, other = legs
    return one.pays != other.pays and one.currency == other.currency and one.exchange == other.exchange == "none"


def _is_fixed_against_floating(legs: list[Leg]) -> bool:
    return _is_plain_pair(legs) and legs[0].floating != legs[1].floating


def _swap_cells(legs: list[Leg]) -> Cells:
    fixed, floating = sorted(legs, key=lambda leg: leg.floating)
    direction = "pay_fixed" if fixed.pays else "receive_fixed"
    return {"currency": fixed.currency, "direction": direction} | fixed.cells("fixed_") | floating.cells("float_")
