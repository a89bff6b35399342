"""The coupons and exchanges of notional that legs have left to pay.

`remaining_payments` rolls `Legs` out into `Coupons`, and `Coupons.flows` turns those into the `Flows` that are valued.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers, Mask, ends_run, ramps, starts_run
from ..columnar import Columnar
from ..dates.clock import SAME_TIME
from ..dates.day_counts import year_fractions
from ..dates.schedules import accrual_periods
from .floating import IndexRates, index_rates
from .flows import Flows
from .legs import Legs
from .reference import Reference


@dataclass(frozen=True)
class Coupons(Columnar):
    """The coupons of many legs. Each pays notional * accrual * (rate + its index's rate, if it floats)."""

    trade: Integers
    currency: Integers
    notional: Floats  # positive where we receive it
    start: Floats
    end: Floats
    payment: Floats
    accrual: Floats  # the period's year fraction
    rate: Floats  # the fixed rate, or the spread
    index: IndexRates

    @property
    def forward(self) -> Floats:
        """The whole rate, known or expected."""
        return self.rate + self.index.forward

    @property
    def uncertain(self) -> Mask:
        """True where the index's rate is not yet wholly known."""
        return self.index.gearing != 0

    def flows(self) -> Flows:
        """Write each coupon as a fixed flow and, if its rate is uncertain, a floating one.

        The index's rate is (constant + gearing G) / term, with G as in `Flows`. So with s = accrual / term, a coupon is
        the known amount notional (rate accrual + s constant), plus notional s gearing times G.
        """
        index = self.index
        share = self.accrual / self.index.term
        certain = self.notional * (self.rate * self.accrual + share * index.constant)
        floating = Flows(
            trade=self.trade,
            currency=self.currency,
            amount=self.notional * share * index.gearing,
            payment=self.payment,
            fixing=np.maximum(index.fixing, 0.0),
            start=np.maximum(index.start, 0.0),
            end=index.end,
            compounded=index.compounded,
        )
        return Flows.join([Flows.fixed(self.trade, self.currency, certain, self.payment), floating[self.uncertain]])


def remaining_payments(legs: Legs, reference: Reference, since: Floats | None = None) -> tuple[Coupons, Flows]:
    """Roll out the legs, and return the coupons and the exchanges of notional that are paid today or later.

    `since` is by trade. A coupon that starts before it is left out.
    """
    clock = reference.clock
    calendars = reference.calendars
    leg, start, end = accrual_periods(legs.schedule, clock, calendars)
    counts = np.bincount(leg, minlength=len(legs))
    legs.source.reject(counts == 0, "maturity", "is not after `start`, once both are moved to business days")
    notional = _notionals(legs, leg, counts)
    is_last = ends_run(leg)
    principal = _principal(legs, leg, start, end, notional, reference)

    due = np.where(legs.in_advance[leg], start, end)
    payment = calendars.advance(due, legs.payment_calendar[leg], legs.payment_lag[leg], legs.payment_rule[leg])
    live = payment > -SAME_TIME
    if since is not None:
        live &= start > since[legs.trade][leg] - SAME_TIME
    leg = leg[live]
    start = start[live]
    end = end[live]
    payment = payment[live]
    notional = notional[live]
    accrual = year_fractions(start, end, legs.day_count[leg], clock, is_last[live])
    index = index_rates(legs, leg, start, end, payment, reference)
    coupons = Coupons(
        legs.trade[leg], legs.currency[leg], notional, start, end, payment, accrual, legs.rate[leg], index
    )
    return coupons, principal


def last_payments(legs: Legs, reference: Reference) -> Floats:
    """Return the time of each leg's last coupon or repayment. A leg that is paid in advance has one period."""
    calendars = reference.calendars
    schedule = legs.schedule
    start = calendars.adjust(schedule.start, schedule.calendar, schedule.rule)
    end = calendars.adjust(schedule.end, schedule.calendar, schedule.termination_rule)
    due = np.where(legs.in_advance, start, end)
    return calendars.advance(due, legs.payment_calendar, legs.payment_lag, legs.payment_rule)


def _notionals(legs: Legs, leg: Integers, counts: Integers) -> Floats:
    """Return each period's signed notional. `leg` is by period, and `counts` gives each leg's number of periods."""
    source = legs.source
    place = ramps(counts)
    source.reject(
        legs.notionals.count > np.maximum(counts, 1), "notionals", "has more amounts than the leg has periods"
    )
    notional = legs.notionals.at(leg, place)
    if (linear := ~np.isnan(legs.final_notional)).any():
        source.reject(linear & (counts == 1), "final_notional", "the leg has only one period")
        notional += np.nan_to_num(legs.final_notional[leg] - notional) * place / np.maximum(counts - 1, 1)[leg]
    return legs.sign[leg] * notional


def _principal(legs: Legs, leg: Integers, start: Floats, end: Floats, notional: Floats, reference: Reference) -> Flows:
    """Return the exchanges of notional still to come: at a leg's start, and whenever its notional changes or ends."""
    if not (legs.initial_exchange | legs.final_exchange).any():
        return Flows.none()
    lent = legs.initial_exchange[leg] & starts_run(leg)
    change = notional - np.where(ends_run(leg), 0.0, np.roll(notional, -1))
    repaid = legs.final_exchange[leg] & (change != 0)
    flow_leg = np.append(leg[lent], leg[repaid])
    times = np.append(start[lent], end[repaid])
    payment = reference.calendars.adjust(times, legs.payment_calendar[flow_leg], legs.payment_rule[flow_leg])
    flows = Flows.fixed(
        legs.trade[flow_leg], legs.currency[flow_leg], np.append(-notional[lent], change[repaid]), payment
    )
    return flows[payment > -SAME_TIME]
