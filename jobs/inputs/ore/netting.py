"""Reads ORE's netting set definitions into the terms of the job's `csa` block."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..grid import tidy_name
from .caveats import Notes
from .element import Element, Malformed
from .xml_file import read_records

NOT_NETTED = " (not netted)"  # ends the name of the set that a trade with no NettingSetId gets

_DIRECTIONS = {"Bilateral": "bilateral", "CallOnly": "receive_only", "PostOnly": "pay_only"}
_AMOUNTS = {
    "threshold_receive": "ThresholdReceive",
    "threshold_pay": "ThresholdPay",
    "mta_receive": "MinimumTransferAmountReceive",
    "mta_pay": "MinimumTransferAmountPay",
}
_UNREACHABLE = 1e16  # files write an infinite threshold as any huge number
_DAYS_A_MONTH = 30
_LONGEST_MARGIN_PERIOD = 365


@dataclass(frozen=True)
class OreNetting:
    """The netting sets of one file, each with the terms of its CSA."""

    sets: dict[str, dict[str, Any] | None]  # None without an active CSA
    currencies: dict[str, str]  # the currency of the amounts in each active CSA
    notes: list[str]


def read_ore_netting(path: Path) -> OreNetting:
    sets: dict[str, dict[str, Any] | None] = {}
    currencies = {}
    problems = []
    notes = Notes(path, "netting set")
    for record in read_records(path, "NettingSetDefinitions"):
        name = ""
        try:
            if record.tag != "NettingSet":
                raise Malformed(record, f"expected a NettingSet, not {record.tag[:60]}")
            name = netting_set_id(record)
            if not name:
                raise Malformed(record, "NettingSet has no NettingSetId; add it")
            if name in sets:
                raise Malformed(record, "is defined twice; keep one")
            sets[name] = None
            remarks = []
            if record.get("Counterparty").pass_over():
                remarks.append("Counterparty is not used, as the trades name it")
            if record.get("ActiveCSAFlag").flag(default=True):
                details = record.need("CSADetails")
                currencies[name] = details.need("CSACurrency").text()
                csa = _csa(details, remarks)
                sets[name] = csa
                _check_call_frequency(details.get("MarginingFrequency"), csa["mpor_days"], remarks)
                remarks += _passed_over(details, currencies[name])
            else:
                record.get("CSADetails").pass_over()
            if unread := ", ".join(record.unread()):
                raise Malformed(record, f"not supported, and may change the collateral: {unread}")
            notes.add(name, remarks)
        except Malformed as error:
            place = f", netting set {name[:60]!r}" if name else ""
            problems.append(f"{path.name}, line {error.line}{place}: {error}")
    if problems:
        raise InputError(*problems)
    return OreNetting(sets, currencies, notes.sentences())


def netting_set_id(parent: Element) -> str:
    """Return the id in a netting set or in a trade's envelope, or an empty string if there is none."""
    plain = parent.get("NettingSetId").text("")
    detailed = parent.get("NettingSetDetails").get("NettingSetId").text("")
    if plain and detailed and plain != detailed:
        raise Malformed(parent, "NettingSetId and NettingSetDetails name different sets; keep one")
    return tidy_name(plain or detailed)


def _csa(details: Element, remarks: list[str]) -> dict[str, Any]:
    terms: dict[str, Any] = {key: _amount(details.get(tag)) for key, tag in _AMOUNTS.items()}
    terms["direction"] = details.get("Bilateral").choice(_DIRECTIONS, "Bilateral")
    terms["mpor_days"] = _margin_period(details.get("MarginPeriodOfRisk"), remarks)
    return terms | _independent_amount(details.get("IndependentAmount"), terms)


def _independent_amount(data: Element, terms: dict[str, Any]) -> dict[str, float]:
    """Return the CSA terms that have the effect of ORE's independent amount.

    ORE adds the amount to the value before the thresholds apply, which shifts them. Ours is held on top of the margin.
    The two agree only in a bilateral CSA with no thresholds.
    """
    data.get("IndependentAmountType").choice({"FIXED": None}, "FIXED")
    element = data.get("IndependentAmountHeld")
    held = element.number(0)
    if abs(held) > _UNREACHABLE:
        raise element.invalid(f"over the limit of {_UNREACHABLE:g}")
    if terms["direction"] == "bilateral" and terms["threshold_receive"] == terms["threshold_pay"] == 0:
        return {"independent_amount": held}
    shifted = {}
    if terms["direction"] != "pay_only":
        shifted["threshold_receive"] = terms["threshold_receive"] - held
    if terms["direction"] != "receive_only":
        shifted["threshold_pay"] = terms["threshold_pay"] + held
    if min(shifted.values()) < 0:
        raise element.invalid(
            "not supported above the threshold that it offsets, unless the CSA is bilateral with no thresholds; "
            "give the terms under the job's netting_sets"
        )
    return {"independent_amount": 0.0} | {key: min(amount, _UNREACHABLE) for key, amount in shifted.items()}


def _amount(element: Element) -> float:
    if element.number(0) < 0:
        raise element.invalid("must not be negative")
    return min(element.number(0), _UNREACHABLE)


def _margin_period(element: Element, remarks: list[str]) -> int:
    """Return the margin period of risk in calendar days."""
    months, days = element.tenor("2W")
    if months:
        remarks.append(f"a month of MarginPeriodOfRisk counts as {_DAYS_A_MONTH} days")
    days += _DAYS_A_MONTH * months
    if days > _LONGEST_MARGIN_PERIOD:
        raise element.invalid(f"over the limit of {_LONGEST_MARGIN_PERIOD} days")
    return days


def _check_call_frequency(frequencies: Element, margin_days: int, remarks: list[str]) -> None:
    for element in frequencies.get("CallFrequency"), frequencies.get("PostFrequency"):
        months, days = element.tenor("1D")
        days += _DAYS_A_MONTH * months
        if days > max(margin_days, 1):
            raise element.invalid(
                "longer than the margin period, which alone is modelled; add the wait for a call to MarginPeriodOfRisk"
            )
        if days > 1:
            remarks.append("MarginingFrequency is not modelled; MarginPeriodOfRisk must include the wait for a call")


def _passed_over(details: Element, currency: str) -> list[str]:
    """Count as read the CSA terms that we do not model, and return remarks on those that matter."""
    remarks = []
    spreads = [details.get(f"CollateralCompoundingSpread{side}").number(0) for side in ("Receive", "Pay")]
    if details.get("Index").pass_over() or any(spreads):
        remarks.append("interest on collateral (Index, CollateralCompoundingSpread) is not modelled")
    eligible = details.get("EligibleCollaterals").get("Currencies").all("Currency")
    if any(element.text(currency) != currency for element in eligible):
        remarks.append("the choice among EligibleCollaterals is not modelled")
    initial_margin = [details.get(tag).flag(default=False) for tag in ("ApplyInitialMargin", "CalculateIMAmount")]
    if any(initial_margin):
        remarks.append("its initial margin has no amounts, and applies only if the job gives the set an initial_margin")
    # These serve only initial margin and regulatory capital.
    for tag in ("InitialMarginType", "NonExemptIMRegulations", "CalculateVMAmount"):
        details.get(tag).pass_over()
    return remarks
