"""Translates swaps, FRAs, swaptions, caps and floors into cells of the trade table.

The cells of a trade with an unsupported feature mean nothing.
"""

from datetime import date

from xva_cluster._xva.dates.conventions import index_conventions

from . import option_terms
from .caveats import Caveats, TradeCells
from .element import Element, Malformed
from .legs import Leg, read_leg

_SLACK_DAYS = 7  # holidays move the end of a period by this much at most


def swap(data: Element, caveats: Caveats) -> TradeCells:
    option_terms.is_cash_settled(data, "Physical")  # ORE prices both alike
    legs = _legs(data, caveats)
    if _is_fixed_against_floating(legs):
        return {"product": "swap"} | _swap_cells(legs)
    if len({leg.pays for leg in legs}) < len(legs):
        caveats.refuse("two legs in the same direction")
    currencies = {leg.currency for leg in legs}
    cells: TradeCells = {"product": "xccy_swap" if len(currencies) == 2 else "legs"}
    is_basis = _is_plain_pair(legs) and all(leg.floating for leg in legs)
    if is_basis:
        cells = {"product": "basis_swap", "currency": legs[0].currency}
    for leg in legs:
        leg_terms = {} if is_basis else {"currency": leg.currency, "exchange": leg.exchange}
        cells |= leg.cells("pay_" if leg.pays else "receive_", **leg_terms)
    return cells


def swaption(data: Element, caveats: Caveats) -> TradeCells:
    option = data.need("OptionData")
    legs = _legs(data, caveats)
    option.get("OptionType").pass_over()  # the legs say who pays fixed
    cash = option_terms.is_cash_settled(option, None)
    dates = option_terms.exercise_dates(option, caveats, ["European", "Bermudan"])
    method = option.get("SettlementMethod").text("ParYieldCurve" if cash else "PhysicalOTC")
    if method not in (["CollateralizedCashPrice"] if cash else ["PhysicalOTC", "PhysicalCleared"]):
        default = "" if option.get("SettlementMethod") else ", ORE's default for cash"
        caveats.refuse(f"SettlementMethod {method[:60]}{default}")
    cells: TradeCells = {
        "product": "swaption",
        "position": option_terms.position(option),
        "settlement": "cash" if cash else "physical",
        **option_terms.premium(option, caveats),
    }
    if not _is_fixed_against_floating(legs):
        if legs:
            caveats.refuse("a swaption on other than a fixed and a floating leg in one currency")
        return cells
    starts = [leg.schedule.period_starts(data) for leg in legs]
    if option_terms.style(option) == "Bermudan":
        return cells | {"exercise_dates": _bermudan_dates(dates, starts, caveats)} | _swap_cells(legs)
    if dates and any(dates[0] > leg_starts[0] for leg_starts in starts):
        caveats.refuse("exercise after the swap has started")
    return cells | {"expiry": next(iter(dates), None)} | _swap_cells(legs)


def _bermudan_dates(dates: list[date], starts: list[list[date]], caveats: Caveats) -> str:
    """Return the exercise dates as one cell. As in ORE, a date with no period left to enter is dropped.

    `starts` has the start dates of each leg's periods.
    """
    usable = [day for day in dates if day <= max(leg_starts[-1] for leg_starts in starts)]
    for day in usable or dates:
        one, other = (next((start for start in leg_starts if start >= day), None) for leg_starts in starts)
        if not (one and other):
            caveats.refuse("exercise after the start of a leg's last period")
        elif abs((one - other).days) > _SLACK_DAYS and day > min(leg_starts[0] for leg_starts in starts):
            caveats.refuse("exercise into legs whose next periods start at different times")
    return ";".join(map(str, usable))


def cap_floor(data: Element, caveats: Caveats) -> TradeCells:
    leg = read_leg(data.need("LegData"), caveats, needs_side=False)  # LongShort alone gives the sign
    cap = caveats.constant(data.get("Caps"), "Cap")
    floor = caveats.constant(data.get("Floors"), "Floor")
    if cap is None and floor is None:
        raise Malformed(data, "CapFloorData has no Cap and no Floor; add one")
    if leg and not leg.floating:
        raise Malformed(data, "the leg of a cap or floor cannot be Fixed")
    if leg and (index := index_conventions(str(leg.terms["index"]))) and index.overnight:
        caveats.refuse("a cap or floor on an overnight rate")
    if leg and leg.exchange != "none":
        caveats.refuse("Exchanges on a cap or floor")
    if cap is None:
        product = "floor"
    elif floor is None:
        product = "cap"
    else:
        product = "collar"
    return {
        "product": product,
        "position": option_terms.position(data),
        "cap_rate": cap,
        "floor_rate": floor,
        **option_terms.premium(data, caveats),
        **(leg.cells("", currency=leg.currency) if leg else {}),
    }


def forward_rate_agreement(data: Element, caveats: Caveats) -> TradeCells:
    import QuantLib as ql

    start = data.need("StartDate").day()
    end = data.need("EndDate").day()
    name = data.need("Index").text()
    if end <= start:
        raise data.get("EndDate").invalid("must be after StartDate")
    cells: TradeCells = {
        "product": "fra",
        "currency": data.need("Currency").text(),
        "notional": data.need("Notional").number(),
        "direction": "pay_fixed" if option_terms.position(data) == "long" else "receive_fixed",
        "fixed_rate": caveats.rate(data.need("Strike")),
        "index": name,
        "start": start,
    }
    standard = index_conventions(name)
    if not standard or standard.overnight or standard.currency != cells["currency"]:
        caveats.refuse(f"a FRA on {name[:60]!r}, which is not a standard term index of its currency")
        return cells
    first, last = (ql.Date(day.day, day.month, day.year) for day in (start, end))
    if abs(last - (first + standard.tenor)) > _SLACK_DAYS:
        caveats.refuse(f"a FRA whose period is not the tenor of {standard.name}")
    # ORE adjusts the end alone.
    return cells | {"maturity": standard.calendar.adjust(last, standard.index.businessDayConvention()).to_date()}


def _legs(data: Element, caveats: Caveats) -> list[Leg]:
    """Return all the legs, or none if one of them cannot be built or there are more than two."""
    read = [read_leg(element, caveats) for element in data.all("LegData")]
    if not read:
        raise Malformed(data, f"{data.tag} has no LegData; add it")
    if len(read) > 2:
        caveats.refuse("more than two legs")
    legs = [leg for leg in read if leg]
    return legs if len(legs) == len(read) <= 2 else []


def _is_plain_pair(legs: list[Leg]) -> bool:
    """Return whether there is one leg each way, in one currency, with no exchange of notionals."""
    if len(legs) != 2:
        return False
    one, other = legs
    return one.pays != other.pays and one.currency == other.currency and one.exchange == other.exchange == "none"


def _is_fixed_against_floating(legs: list[Leg]) -> bool:
    return _is_plain_pair(legs) and legs[0].floating != legs[1].floating


def _swap_cells(legs: list[Leg]) -> TradeCells:
    fixed, floating = sorted(legs, key=lambda leg: leg.floating)
    direction = "pay_fixed" if fixed.pays else "receive_fixed"
    return {"currency": fixed.currency, "direction": direction} | fixed.cells("fixed_") | floating.cells("float_")
