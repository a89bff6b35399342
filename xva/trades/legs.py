"""Legs, the columnar form of linear trades, and their schedules."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from xva.arrays import Floats, Integers, Mask, ramps
from xva.simulation.bridge import SAME_TIME
from xva.trades.clock import Clock, Periods
from xva.trades.flows import Flows


@dataclass(frozen=True)
class Legs:
    """One entry per leg. Coupons accrue over periods rolled forward from `start`, the last one cut at `end`."""

    trade: Integers
    currency: Integers
    notional: Floats  # positive where we receive the coupons
    floating: Mask
    rate: Floats  # the fixed rate, or the spread over the floating one
    start: Floats
    end: Floats
    months: Floats  # the period; a leg with none has no coupons
    days: Floats
    years: Floats
    lends: Mask  # the notional changes hands at the start
    repays: Mask  # and at the end

    @classmethod
    def of(cls, trade: Integers, period: Periods | None = None, **columns: Any) -> Self:
        """Scalars stand for whole columns."""
        defaults = {"floating": False, "rate": 0.0, "lends": False, "repays": False}
        lengths = vars(period) if period else {"months": 0.0, "days": 0.0, "years": 0.0}
        return cls(trade, **{k: np.broadcast_to(v, trade.shape) for k, v in (defaults | lengths | columns).items()})

    @classmethod
    def join(cls, parts: Sequence["Legs"]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def period(self) -> Periods:
        return Periods(self.months, self.days, self.years)


def accrual_periods(legs: Legs, clock: Clock) -> tuple[Integers, Floats, Floats]:
    """(leg, start, end) of every coupon."""
    length = legs.period.nominal
    # Calendar months differ from their nominal length by less than one period in all.
    counts = np.where(length > 0, np.ceil((legs.end - legs.start) / np.where(length > 0, length, 1)) + 1, 0).astype(int)
    leg = np.repeat(np.arange(len(counts)), counts)
    starts = clock.advance(legs.start[leg], legs.period[leg], ramps(counts))
    kept = starts < legs.end[leg] - SAME_TIME
    leg, starts = leg[kept], starts[kept]
    is_last = np.diff(leg, append=-1) != 0
    return leg, starts, np.where(is_last, legs.end[leg], np.roll(starts, -1))


def cash_flows(legs: Legs, clock: Clock) -> Flows:
    """The flows paid today or later. A floating coupon fixes at its start and every coupon pays at its end."""
    leg, start, end = accrual_periods(legs, clock)
    notional, floating = legs.notional[leg], legs.floating[leg]
    certain = notional * (legs.rate[leg] * (end - start) - floating)
    flows = Flows.join(
        [
            Flows.fixed(legs.trade[leg], legs.currency[leg], certain, end),
            Flows(legs.trade[leg], legs.currency[leg], notional, end, start, start, end, np.zeros_like(floating))[
                floating
            ],
            Flows.fixed(legs.trade, legs.currency, -legs.notional, legs.start)[legs.lends],
            Flows.fixed(legs.trade, legs.currency, legs.notional, legs.end)[legs.repays],
        ]
    )
    return flows[flows.payment > -SAME_TIME]
