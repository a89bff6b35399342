"""Reads a leg's ScheduleData or an option's ExerciseSchedule."""

from dataclasses import dataclass
from datetime import date

from xva_cluster._xva.dates import conventions

from ..scalars import Tenor
from . import names
from .caveats import Caveats, TradeCells
from .element import Element, Malformed

_STUBS = {"forward": "short_last", "backward": "short_first", "zero": "short_last"}


@dataclass(frozen=True)
class ScheduleRules:
    """The rules from which a schedule's dates are generated. The fields are named after trade columns."""

    start: date
    maturity: date
    frequency: str
    calendar: str
    business_rule: str
    termination_rule: str
    stub: str
    end_of_month: bool
    first_date: date | None
    last_date: date | None

    @property
    def cells(self) -> TradeCells:
        return {**vars(self), "end_of_month": "yes" if self.end_of_month else None}

    def adjusted(self, day: date) -> date:
        import QuantLib as ql

        calendar = conventions.calendar(self.calendar)
        rule = conventions.business_rule(self.business_rule)
        return calendar.adjust(ql.Date(day.day, day.month, day.year), rule).to_date()

    def period_starts(self, owner: Element) -> list[date]:
        return self.dates(owner)[:-1]

    def dates(self, owner: Element) -> list[date]:
        """Generate the adjusted dates. An error is reported at the line of `owner`."""
        import QuantLib as ql

        start, maturity, first, last = (
            ql.Date(day.day, day.month, day.year) if day else ql.Date()
            for day in (self.start, self.maturity, self.first_date, self.last_date)
        )
        rule = conventions.business_rule(self.business_rule)
        end_rule = conventions.business_rule(self.termination_rule)
        roll = ql.DateGeneration.Backward if self.stub == "short_first" else ql.DateGeneration.Forward
        tenor = ql.Period(self.frequency)
        calendar = conventions.calendar(self.calendar)
        try:
            dates = ql.Schedule(start, maturity, tenor, calendar, rule, end_rule, roll, self.end_of_month, first, last)
            return [day.to_date() for day in dates]
        except RuntimeError as error:
            raise Malformed(owner, f"not a valid schedule: {error}") from None


def read_schedule(data: Element, caveats: Caveats) -> ScheduleRules | None:
    """Read a schedule that is one block of Rules. Any other is refused, and gives None."""
    blocks = [block for block in data.all("Rules") if block]
    if len(blocks) != 1:
        caveats.refuse("a schedule that is not one block of Rules", data)
        return None
    rules = blocks[0]
    start = rules.need("StartDate").day()
    maturity = rules.need("EndDate").day()
    if maturity <= start:
        raise rules.get("EndDate").invalid("must be after StartDate")
    roll = rules.get("Rule").text("Forward")
    if roll.lower() not in _STUBS:
        caveats.refuse(f"schedule Rule {roll[:60]!r}")
    written = rules.get("Tenor")
    tenor = Tenor(0, 0) if roll.lower() == "zero" or written.value == "1T" else written.tenor()
    if all(tenor):
        caveats.refuse(f"Tenor {written.value[:60]!r}, of both months and days")
    caveats.refuse_flags(rules, "RemoveFirstDate", "RemoveLastDate", "AdjustEndDateToPreviousMonthEnd")
    first = rules.get("FirstDate").optional_day()
    last = rules.get("LastDate").optional_day()
    end_of_month = rules.get("EndOfMonth").flag(default=False)
    if not any(tenor):  # a single period
        tenor = Tenor(12 * (maturity.year - start.year + 1), 0)
        first = None
        last = None
        end_of_month = False
    rule = names.business_rule(rules.get("Convention"), caveats) or "modified_following"
    return ScheduleRules(
        start=start,
        maturity=maturity,
        frequency=f"{tenor.months}M" if tenor.months else f"{tenor.days}D",
        calendar=names.calendar(rules.get("Calendar"), caveats) or "none",
        business_rule=rule,
        termination_rule=names.business_rule(rules.get("TermConvention"), caveats) or rule,
        stub=_STUBS.get(roll.lower(), "short_last"),
        end_of_month=end_of_month,
        first_date=first,
        last_date=last,
    )
