"""Reads a leg's terms from its columns into `Legs`, and gives the empty ones their defaults.

`read_legs` is the entry point. `check_shared_terms` checks the terms that two legs of a trade share, and that cannot
mean the same on both.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.calendars import MODIFIED_FOLLOWING, NO_CALENDAR, UNADJUSTED, rule_code
from ..dates.clock import SAME_TIME, Periods
from ..dates.conventions import index_key
from ..dates.day_counts import ACT_360, ACT_365, day_count_code
from ..dates.schedules import Schedules
from .columns import EMPTY, YES_OR_NO, LegColumns, Lists, merge
from .index_terms import read_resets
from .legs import Legs
from .plausibility import doubt_rates, doubt_spreads

LEG_TERMS = (
    "notional",
    "start",
    "maturity",
    "frequency",
    "calendar",
    "business_rule",
    "termination_rule",
    "day_count",
    "payment_rule",
    "payment_calendar",
    "payment_lag",
    "end_of_month",
    "stub",
    "first_date",
    "last_date",
    "notionals",
    "final_notional",
)
FLOATING_TERMS = ("spread", "index", "fixing_lag", "compounded")
_SHORT_LAST, _LONG_LAST, _SHORT_FIRST, _LONG_FIRST = range(4)
_STUBS = {"short_last": _SHORT_LAST, "long_last": _LONG_LAST, "short_first": _SHORT_FIRST, "long_first": _LONG_FIRST}
_NEEDS_CALENDAR = "needs a `calendar`, to tell the business days; name one, or write `none`"


def leg_columns(prefixes: Iterable[str], terms: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the terms' columns: first as the legs share them, and then with each prefix."""
    return tuple(prefix + term for prefix in ("", *prefixes) for term in terms)


def read_legs(
    leg: LegColumns, currency: Integers, sign: Integers | int, floating: Mask | bool, period: Periods | None = None
) -> Legs:
    """Read one leg of each trade, paid in arrears and with no exchange of notional.

    `sign` is 1 where we receive the coupons and -1 where we pay them. `period` stands in for a `frequency` column.
    """
    reference = leg.columns.reference
    trades = leg.columns.trades
    floating = np.broadcast_to(floating, trades.shape)
    never = np.zeros(len(trades), dtype=bool)
    schedule = _read_schedules(leg, leg.read("period", "frequency") if period is None else period)
    written_day_count = leg.read("named", "day_count", day_count_code, EMPTY)
    resets = read_resets(leg, floating, currency, schedule, np.maximum(written_day_count, ACT_365))
    day_count = _or_default(written_day_count, resets.day_count)

    payment_calendar = _or_default(
        leg.read("named", "payment_calendar", reference.calendars.code, EMPTY), schedule.calendar
    )
    payment_rule = leg.read("named", "payment_rule", rule_code, EMPTY)
    lag = leg.read("days", "payment_lag")
    no_calendar = ~leg.filled("calendar") & ~leg.filled("payment_calendar")
    leg.reject(no_calendar & (payment_rule > UNADJUSTED), "payment_rule", _NEEDS_CALENDAR)
    leg.reject(no_calendar & (lag > 0), "payment_lag", _NEEDS_CALENDAR)
    on_calendar = np.maximum.reduce([schedule.calendar, payment_calendar, resets.calendar]) != NO_CALENDAR
    _require_dates(leg, schedule, on_calendar | (day_count > ACT_360) | schedule.end_of_month)

    rate = merge(floating, leg[floating].read("rate", "spread", 0.0), leg[~floating].read("rate", "rate"))
    doubt_spreads(leg, np.where(floating, rate, np.nan))
    doubt_rates(leg, "rate", np.where(floating, np.nan, rate), currency, schedule.start)
    is_standard = np.array([index.standard is not None for index in reference.indices])[resets.index]
    message = "applies to the floating leg too, whose index has another; for one leg alone, give the column its prefix"
    is_shared = ~leg.has_prefixed("day_count") & bool(leg.prefix)
    leg.doubt(is_standard & is_shared & (day_count != resets.day_count), "day_count", message)

    return Legs(
        trade=trades,
        currency=currency,
        sign=np.broadcast_to(sign, trades.shape),
        notionals=_read_notionals(leg),
        final_notional=leg.read("amount", "final_notional", np.nan),
        rate=rate,
        day_count=day_count,
        schedule=schedule,
        resets=resets,
        payment_calendar=payment_calendar,
        payment_rule=_or_default(payment_rule, schedule.rule),
        payment_lag=np.maximum(lag, 0),
        in_advance=never,
        initial_exchange=never,
        final_exchange=never,
        source=leg,
    )


def doubt_default_day_count(fixed: Legs, index: Integers) -> None:
    """Flag the fixed legs whose default day count is not that of the swaps which their curve was fitted to.

    A swap at its curve's own quote should be worth 0. `index` is that of the floating leg which each is paid for.
    """
    reference = fixed.source.columns.reference
    is_default = ~fixed.resets.floating & ~fixed.source.filled("day_count")
    if not reference.pricing.quoted_day_counts or not is_default.any():
        return
    quoted = reference.pricing.quoted_day_counts
    for code, row in np.unique(np.stack([index, fixed.currency])[:, is_default & (fixed.currency >= 0)], axis=1).T:
        entry = reference.indices[code]
        currency = reference.market.currencies[row]
        curve, key = (entry.name, index_key(entry.name)) if entry.projection else (currency, currency)
        if key in quoted and day_count_code(quoted[key]) != ACT_365:
            message = f"is empty, so it is ACT/365F, but the {curve} curve's swaps are quoted {quoted[key]}; state it"
            rows = is_default & (index == code) & (fixed.currency == row)
            fixed.source.columns.doubt(rows, f"{fixed.source.prefix}day_count", message)


def _read_schedules(leg: LegColumns, period: Periods) -> Schedules:
    start = leg.read("time", "start")
    end = leg.read("time", "maturity")
    leg.reject(end <= start + SAME_TIME, "maturity", "must be after `start`; both count from today")
    first = leg.read("time", "first_date", np.nan)
    last = leg.read("time", "last_date", np.nan)
    for term, times in (("first_date", first), ("last_date", last)):
        outside = (times < start - SAME_TIME) | (times > end + SAME_TIME)
        leg.reject(outside, term, "must lie between `start` and `maturity`")
    leg.reject(last < first - SAME_TIME, "last_date", "must not be before `first_date`")
    stub = leg.read("choice", "stub", _STUBS, _SHORT_LAST)
    for kind, term in ((_LONG_FIRST, "first_date"), (_LONG_LAST, "last_date")):
        leg.reject((stub == kind) & leg.filled(term), "stub", f"`{term}` already sets that stub; clear one")

    rule, termination_rule = (
        leg.read("named", term, rule_code, EMPTY) for term in ("business_rule", "termination_rule")
    )
    leg.reject(~leg.filled("calendar") & (rule > UNADJUSTED), "business_rule", _NEEDS_CALENDAR)
    leg.reject(~leg.filled("calendar") & (termination_rule > UNADJUSTED), "termination_rule", _NEEDS_CALENDAR)
    rule = _or_default(rule, MODIFIED_FOLLOWING)
    return Schedules(
        start=start,
        end=end,
        first=np.where(first > start + SAME_TIME, first, np.nan),
        last=np.where(last < end - SAME_TIME, last, np.nan),
        period=period,
        backward=stub >= _SHORT_FIRST,
        long_stub=(stub == _LONG_LAST) | (stub == _LONG_FIRST),
        end_of_month=(leg.read("choice", "end_of_month", YES_OR_NO, 0) == 1) & (period.days == 0),
        calendar=leg.read("named", "calendar", leg.columns.reference.calendars.code, NO_CALENDAR),
        rule=rule,
        termination_rule=_or_default(termination_rule, rule),
    )


def _read_notionals(leg: LegColumns) -> Lists:
    """Read each leg's notionals by period, from `notionals` or `notional`. A cell with the leg's prefix wins."""
    has_prefixed_list = leg.has_prefixed("notionals")
    has_prefixed_amount = leg.has_prefixed("notional")
    both = leg.filled("notionals") & leg.filled("notional") & (has_prefixed_list == has_prefixed_amount)
    leg.reject(both, "notionals", "takes the place of `notional`; clear one")
    listed = leg.filled("notionals") & (has_prefixed_list | ~has_prefixed_amount)
    leg.reject(listed & leg.filled("final_notional"), "final_notional", "`notionals` gives every period's; clear one")
    return merge(
        listed, leg[listed].read("amounts", "notionals"), Lists.single(leg[~listed].read("amount", "notional"))
    )


def _require_dates(leg: LegColumns, schedule: Schedules, dated: Mask) -> None:
    """Reject the `dated` legs, whose conventions need calendar dates, if any of their times is not a date."""
    reference = leg.columns.reference
    cause = "a calendar, a standard index, `end_of_month` or this day count"
    remedy = "write a date near today, or a tenor" if reference.clock.as_of else "set the job's `as_of`"
    times: dict[str, Floats] = {"start": schedule.start, "maturity": schedule.end}
    for term, time in (times | {"first_date": schedule.first, "last_date": schedule.last}).items():
        leg.reject(dated & ~np.isnan(time) & ~reference.calendars.covers(time), term, f"{cause} needs dates; {remedy}")
    leg.reject(dated & (schedule.period.years > 0), "frequency", f"{cause} needs dates; write a tenor such as 6M")


def _or_default(codes: Integers, default: Integers | int) -> Integers:
    return np.where(codes == EMPTY, default, codes)


def check_shared_terms(first: Legs, second: Legs) -> None:
    """Refuse or flag shared cells that cannot mean the same on both legs. Both must have the same trades."""
    columns = first.source.columns

    def is_shared(term: str) -> np.ndarray:
        return columns.filled(term) & ~first.source.has_prefixed(term) & ~second.source.has_prefixed(term)

    def one_for_each(term: str) -> str:
        return f"`{first.source.prefix}{term}` and `{second.source.prefix}{term}`"

    is_uneven = np.abs(first.schedule.period.nominal - second.schedule.period.nominal) > SAME_TIME
    is_listed = is_shared("notionals") & (first.notionals.count > 1) & (second.notionals.count > 1)
    message = f"has an amount for each period, but the legs' periods differ; use {one_for_each('notionals')}"
    columns.refuse(is_uneven & is_listed, "notionals", message)
    message = "each leg steps at its own frequency, so their notionals differ in between; to step together, use"
    columns.doubt(is_uneven & is_shared("final_notional"), "final_notional", f"{message} {one_for_each('notionals')}")
    both_float = first.resets.floating & second.resets.floating
    message = f"does not say which leg; use {one_for_each('spread').replace(' and ', ' or ')}"
    columns.refuse(both_float & is_shared("spread") & (first.rate != 0), "spread", message)
