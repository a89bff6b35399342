"""Reads the terms that all option trades share: the position, the exercise and a premium."""

from collections.abc import Collection
from datetime import date

from .caveats import Caveats, TradeCells
from .element import Element, Malformed
from .schedule import read_schedule


def position(parent: Element) -> str:
    return parent.need("LongShort").choice({"Long": "long", "Short": "short", "L": "long", "S": "short"})


def option_type(option: Element) -> str:
    return option.need("OptionType").choice({"Call": "call", "Put": "put"})


def is_cash_settled(parent: Element, default: str | None) -> bool:
    return parent.get("Settlement").choice({"Cash": True, "Physical": False, "C": True, "P": False}, default)


def expiry(option: Element, caveats: Caveats) -> date | None:
    """Return the expiry of a European option. Any other style is refused, and gives None."""
    return next(iter(exercise_dates(option, caveats, ["European"])), None)


def style(option: Element) -> str:
    return option.need("Style").choice({name: name for name in ("European", "Bermudan", "American")})


def exercise_dates(option: Element, caveats: Caveats, styles: Collection[str]) -> list[date]:
    """Return the exercise dates in order. A style outside `styles` is refused, and gives no dates."""
    kind = style(option)
    dates = [element.day() for element in option.get("ExerciseDates").all("ExerciseDate")]
    for tag in ("PayOffAtExpiry", "AutomaticExercise"):  # neither changes a European option's value before expiry
        option.get(tag).flag(default=False)
    if kind not in styles:
        caveats.refuse(f"{kind} exercise", option.get("ExerciseSchedule"))
        return []
    if kind == "European" and len(dates) != 1:
        raise Malformed(option, f"a European option has one ExerciseDate, not {len(dates)}")
    if kind == "Bermudan":
        rules = option.get("ExerciseSchedule")
        if bool(dates) == bool(rules):
            raise Malformed(option, "a Bermudan option needs either ExerciseDates or an ExerciseSchedule")
        if rules and (schedule := read_schedule(rules, caveats)):
            dates = schedule.dates(rules)
        if is_cash_settled(option, None):
            caveats.refuse_flags(option, "PayOffAtExpiry")
    if (payoff := option.get("PayoffType").text("Vanilla")) != "Vanilla":
        caveats.refuse(f"PayoffType {payoff[:60]}")
    caveats.refuse_days(option, "NoticePeriod")
    caveats.refuse_flags(option, "MidCouponExercise")
    return sorted(set(dates))


def premium(parent: Element, caveats: Caveats) -> TradeCells:
    """Read the premium, which the long side pays, from either a list of Premiums or the parent's PremiumAmount."""
    listed = [(element, "") for element in parent.get("Premiums").all("Premium") if element]
    payments: list[TradeCells] = []
    for holder, prefix in [*listed, (parent, "Premium")]:
        amount, currency, day = (holder.get(prefix + part) for part in ("Amount", "Currency", "PayDate"))
        if amount.number(0 if prefix else None):
            payments.append(
                {"premium": amount.number(), "premium_currency": currency.text(), "premium_date": day.day()}
            )
        if amount.number(0) < 0:
            caveats.refuse("a negative premium")
    if len(payments) > 1:
        caveats.refuse("several Premiums")
    return payments[0] if payments else {}
