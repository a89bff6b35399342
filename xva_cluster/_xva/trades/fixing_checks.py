"""Checks the past fixings that coupons need: that the job has them, and that they are near their curve."""

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers, Mask
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.legs import Legs, Resets
from xva_cluster._xva.trades.reference import NO_INDEX, Index, Reference

_SHORT_YEARS = 0.25
# A fixing may lie this far from today's short rate, and further with age: policy rates have moved 4 points in a year.
_LARGEST_GAP = 0.02
_LARGEST_YEARLY_MOVE = 0.04
_LEAST_TELLING_LEVEL = 0.01


def check_fixings(
    legs: Legs, leg: Integers, resets: Resets, fixing: Floats, end: Floats, lacking: Floats, reference: Reference
) -> None:
    """Each coupon is on its `leg`. `lacking` is the time of the first fixing that it lacks, or NaN."""
    if not len(past := np.flatnonzero(fixing < SAME_TIME)):
        return
    leg, resets, fixing, end, lacking = leg[past], resets[past], fixing[past], end[past], lacking[past]
    source, clock = legs.source, reference.clock
    lacks = ~np.isnan(lacking)
    remedy = "name the leg's `index`, and give that rate in the job's `fixings` file"
    source.reject(leg[lacks & (resets.index == NO_INDEX)], "start", f"a floating coupon has already fixed; {remedy}")
    message = "a floating coupon has already fixed, and past fixings need `as_of`, dates and tenors"
    source.reject(leg[lacks & ~clock.is_date(lacking)], "start", message)

    is_dated = (resets.index != NO_INDEX) & clock.is_date(fixing)
    kinds = np.stack([resets.index, resets.calendar, legs.currency[leg]])
    keys = np.ravel_multi_index(tuple(kinds), kinds.max(axis=1) + 1)
    for key in np.unique(keys[is_dated]):
        rows = np.flatnonzero(is_dated & (keys == key))
        code, calendar, currency = kinds[:, rows[0]]
        index = reference.indices[code]
        # A term rate needs the fixing of one day, and a compounded one those from its start until yesterday.
        first = clock.day_of(fixing[rows])
        last = np.where(resets.compounded[rows], np.minimum(clock.day_of(end[rows]), clock.today) - 1, first)
        if lacks[rows].any():
            days = reference.calendars.business_days(calendar)
            days = np.union1d(days[days < clock.today], clock.day_of(lacking[rows[lacks[rows]]]))
            days = days[np.isnan(index.fixings.on(days)) & _is_within(days, first[lacks[rows]], last[lacks[rows]])]
            named = clock.day_of(lacking[rows[lacks[rows]]])
            reference.lacking.setdefault(index.name, set()).update(np.union1d(days, named).tolist())
            source.reject(leg[rows[lacks[rows]]], "index", f"needs past fixings of {index.name} that the job lacks")
        days, message = _far_fixings(index, currency, reference)
        uses_one = np.searchsorted(days, last, side="right") > np.searchsorted(days, first)
        source.doubt(leg[rows[uses_one]], "index", message)


def _is_within(days: Integers, first: Integers, last: Integers) -> Mask:
    """Whether any of the spans from `first` to `last` holds each day."""
    return np.searchsorted(np.sort(first), days, side="right") > np.searchsorted(np.sort(last), days)


def _far_fixings(index: Index, currency: int, reference: Reference) -> tuple[Integers, str]:
    """Return the days whose fixings do not fit the index's curve, and a message that names the latest."""
    market, clock = reference.market, reference.clock
    curve = (index.projection or market.rates[market.currencies[currency]]).curve
    level = float(curve.integral(_SHORT_YEARS)) / _SHORT_YEARS
    days, rates = index.fixings.days, index.fixings.rates
    age = -clock.time_of(days)
    is_far = np.abs(rates - level) > (_LARGEST_GAP + _LARGEST_YEARLY_MOVE * age) * max(1, level / 0.05)
    is_far |= (level > _LEAST_TELLING_LEVEL) & (np.abs(rates) < level / 30) & (age < 0.5)
    is_far &= age >= 0
    if not is_far.any():
        return days[is_far], ""
    example = f"{rates[is_far][-1]:.4%} on {clock.describe(-age[is_far][-1])}"
    message = f"uses fixings of {index.name} that are far from its curve's {level:.2%}, such as {example}; check units"
    return days[is_far], message
