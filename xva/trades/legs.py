"""Legs: the terms that coupons follow from.

leg_terms.py reads them from a trade's columns, and coupons.py rolls them out into coupons.
"""

from dataclasses import dataclass

from ..arrays import Floats, Integers, Mask
from ..columnar import Columnar
from ..dates.schedules import Schedules
from .columns import LegColumns, Lists


@dataclass(frozen=True)
class Resets(Columnar):
    """The terms that set each leg's floating rate. Lags are business days of `calendar`."""

    floating: Mask
    index: Integers  # position in the `Reference`'s indices
    compounded: Mask  # an overnight rate, compounded over the period
    calendar: Integers
    day_count: Integers  # the one that the index is quoted in
    fixing_lag: Integers  # from the fixing to the accrual's start
    spot_lag: Integers  # from the fixing to the start of the deposit that the index quotes


@dataclass(frozen=True)
class Legs(Columnar):
    """The terms of fixed and floating legs, with one entry per leg. Calendars, rules and day counts are codes."""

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
    initial_exchange: Mask  # the notional changes hands at the start
    final_exchange: Mask  # the notional is paid back as it changes and at the end
    source: LegColumns  # the cells that the legs came from, to report problems that only the coupons show
