"""A leg's ScheduleData, or an option's ExerciseSchedule."""

from dataclasses import dataclass
from datetime import date

from xva_cluster._xva.dates import conventions

from ..scalars import Tenor
from . import names
from .element import Element, Malformed
from .findings import Cells, Findings

_STUBS = {"forward": "short_last", "backward": "short_first", "zero": "short_last"}


@dataclass(frozen=True)
class Schedule:
    """The fields are named after trade columns."""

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
    def cells(self) -> Cells:
        return {**vars(self), "end_of_month": "yes" if self.end_of_month else None}

    def adjusted(self, day: date) -> date:
        import QuantLib as ql

        calendar = conventions.calendar(self.calendar)
        rule = conventions.business_rule(self.business_rule)
        return calendar.adjust(ql.Date(day.day, day.month, day.year), rule).to_date()

    def period_starts(self, owner: Element) -> list[date]:
        return self.dates(owner)[:-1]

    def dates(self, owner: Element) -> list[date]:
        """Adjusted. An error is put at the line of `owner`."""
        import QuantLib as ql

        start, maturity, first, last = (
            ql.Date(day.day, day.month, day.year) if day else ql.Date()
            for day in (self.start, self.maturity, self.first_date, self.last_date)
        )
        rules = map(conventions.business_rule, (self.business_rule, self.termination_rule))
        roll = ql.DateGeneration.Backward if self.stub == "short_first" else ql.DateGeneration.Forward
        terms = ql.Period(self.frequency), conventions.calendar(self.calendar), *rules, roll, self.end_of_month
        try:
            return [day.to_date() for day in ql.Schedule(start, maturity, *terms, first, last)]
        except RuntimeError as error:
            raise Malformed(owner, f"not a valid schedule: {error}") from None


def read_schedule(data: Element, found: Findings) -> Schedule | None:
    """None if it is not supported."""
    blocks = [block for block in data.all("Rules") if block]
    if len(blocks) != 1:
        found.refuse("a schedule that is not one block of Rules", data)
        return None
    rules = blocks[0]
    start = rules.need("StartDate").day()
    maturity = rules.need("EndDate").day()
    if maturity <= start:
        raise rules.get("EndDate").invalid("must be after StartDate")
    roll = rules.get("Rule").text("Forward")
    if roll.lower() not in _STUBS:
        found.refuse(f"schedule Rule {roll[:60]!r}")
    written = rules.get("Tenor")
    tenor = Tenor(0, 0) if roll.lower() == "zero" or written.value == "1T" else written.tenor()
    if all(tenor):
        found.refuse(f"Tenor {written.value[:60]!r}, of both months and days")
    found.refuse_flags(rules, "RemoveFirstDate", "RemoveLastDate", "AdjustEndDateToPreviousMonthEnd")
    first, last = (day.day() if (day := rules.get(tag)) else None for tag in ("FirstDate", "LastDate"))
    end_of_month = rules.get("EndOfMonth").flag(default=False)
    if not any(tenor):  # a single period
        tenor = Tenor(12 * (maturity.year - start.year + 1), 0)
        first = None
        last = None
        end_of_month = False
    rule = names.business_rule(rules.get("Convention"), found) or "modified_following"
    return Schedule(
        start,
        maturity,
        f"{tenor.months}M" if tenor.months else f"{tenor.days}D",
        names.calendar(rules.get("Calendar"), found) or "none",
        rule,
        names.business_rule(rules.get("TermConvention"), found) or rule,
        _STUBS.get(roll.lower(), "short_last"),
        end_of_month,
        first,
        last,
    )
