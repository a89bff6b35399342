"""Legs: the terms that coupons follow from."""

from dataclasses import dataclass

from ..arrays import Floats, Integers, Mask
from ..columnar import Columnar
from ..dates.schedules import Schedules
from .columns import LegColumns, Lists


@dataclass(frozen=True)
class Resets(Columnar):
    """How each leg's rate is set. Lags are business days of `calendar`."""

    floating: Mask
    index: Integers
    compounded: Mask
    calendar: Integers
    day_count: Integers  # that the index is quoted in
    fixing_lag: Integers  # from the fixing to the accrual's start
    spot_lag: Integers  # from the fixing to the start of the deposit that the index quotes


@dataclass(frozen=True)
class Legs(Columnar):
    """One entry per leg. Calendars, rules and day counts are codes."""

    trade: Integers
    currency: Integers
    sign: Integers  # 1 where we receive the coupons, else -1
    notionals: Lists  # by period
    final_notional: Floats  # NaN unless the notional moves there in equal steps
    rate: Floats  # the fixed rate, or the spread over the floating one
    day_count: Integers
    schedule: Schedules
    resets: Resets
    payment_calendar: Integers
    payment_rule: Integers
    payment_lag: Integers
    in_advance: Mask  # paid at a period's start
    lends: Mask  # the notional changes hands at the start
    repays: Mask  # and as it changes or ends
    source: LegColumns  # takes the problems that only the coupons show
