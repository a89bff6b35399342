"""The index rate of each floating coupon, in terms of the discount curve's growth.

Only the discount curve is simulated. So `index_rates` writes a rate as a known part, from past fixings, plus a multiple
of that curve's growth, which is chosen to match the projection curve's forward today. `Coupons.flows` turns the two
parts into flows. `check_fixings` checks that the job has the past fixings, and that they are near their curve.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..columnar import Columnar
from ..dates.calendars import FOLLOWING, NO_CALENDAR, PRECEDING
from ..dates.clock import DAYS_A_YEAR, SAME_TIME
from ..dates.day_counts import ACT_360, year_fractions
from ..models.rates import GaussianRates, dot
from .legs import Legs, Resets
from .reference import NO_INDEX, Index, Reference

_SHORT_YEARS = 0.25
# A fixing may lie this far from today's short rate, and further with age: policy rates have moved 4 points in a year.
_LARGEST_GAP = 0.02
_LARGEST_YEARLY_MOVE = 0.04
_LEAST_TELLING_LEVEL = 0.01


def check_fixings(
    legs: Legs, leg: Integers, resets: Resets, fixing: Floats, end: Floats, lacking: Floats, reference: Reference
) -> None:
    """Reject the legs that need a past fixing which the job lacks, and flag those that use an implausible one.

    The arrays are by coupon. `leg` gives its leg, and `lacking` the time of the first fixing that it lacks, or NaN.
    """
    if not len(past := np.flatnonzero(fixing < SAME_TIME)):
        return
    leg = leg[past]
    resets = resets[past]
    fixing = fixing[past]
    end = end[past]
    lacking = lacking[past]
    source = legs.source
    clock = reference.clock
    lacks = ~np.isnan(lacking)
    remedy = "name the leg's `index`, and give that rate in the job's `fixings` file"
    source.reject(leg[lacks & (resets.index == NO_INDEX)], "start", f"a floating coupon has already fixed; {remedy}")
    message = "a floating coupon has already fixed, and past fixings need `as_of`, dates and tenors"
    source.reject(leg[lacks & ~clock.is_date(lacking)], "start", message)

    is_dated = (resets.index != NO_INDEX) & clock.is_date(fixing)
    kinds = np.stack([resets.index, resets.calendar, legs.currency[leg]])
    keys = np.ravel_multi_index(tuple(kinds), kinds.max(axis=1) + 1)
    for key in np.unique(keys[is_dated]):  # pyright: ignore[reportIndexIssue]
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
    """Return whether any of the spans from `first` to `last` holds each day."""
    return np.searchsorted(np.sort(first), days, side="right") > np.searchsorted(np.sort(last), days)


def _far_fixings(index: Index, currency: int, reference: Reference) -> tuple[Integers, str]:
    """Return the days whose fixings do not fit the index's curve, and a message that names the latest."""
    market = reference.market
    clock = reference.clock
    curve = (index.projection or market.rates[market.currencies[currency]]).curve
    level = float(curve.integral(_SHORT_YEARS)) / _SHORT_YEARS
    days = index.fixings.days
    rates = index.fixings.rates
    age = -clock.time_of(days)
    is_far = np.abs(rates - level) > (_LARGEST_GAP + _LARGEST_YEARLY_MOVE * age) * max(1, level / 0.05)
    is_far |= (level > _LEAST_TELLING_LEVEL) & (np.abs(rates) < level / 30) & (age < 0.5)
    is_far &= age >= 0
    if not is_far.any():
        return days[is_far], ""
    example = f"{rates[is_far][-1]:.4%} on {clock.describe(-age[is_far][-1])}"
    message = f"uses fixings of {index.name} that are far from its curve's {level:.2%}, such as {example}; check units"
    return days[is_far], message


@dataclass(frozen=True)
class IndexRates(Columnar):
    """Each coupon's index rate, which is (constant + gearing G) / term, with G as in `Flows`.

    The gearing is 0 once the rate is known. A fixed coupon has a rate of 0 and NaN times.
    """

    constant: Floats
    gearing: Floats
    term: Floats  # a year fraction
    forward: Floats  # the known rate, or its mean under the payment date's measure
    fixing: Floats  # of a compounded rate, the start of what is not yet known
    start: Floats
    end: Floats
    compounded: Mask


def index_rates(
    legs: Legs, leg: Integers, start: Floats, end: Floats, payment: Floats, reference: Reference
) -> IndexRates:
    """Return the index rates of coupons that accrue from `start` to `end`, each on its `leg`."""
    rates = IndexRates(
        constant=np.zeros(len(leg)),
        gearing=np.zeros(len(leg)),
        term=np.ones(len(leg)),
        forward=np.zeros(len(leg)),
        fixing=np.full(len(leg), np.nan),
        start=np.full(len(leg), np.nan),
        end=np.full(len(leg), np.nan),
        compounded=np.zeros(len(leg), dtype=bool),
    )
    if len(rows := np.flatnonzero(legs.resets.floating[leg])):
        floating = _floating(legs, leg[rows], start[rows], end[rows], payment[rows], reference)
        for name, values in vars(floating).items():
            getattr(rates, name)[rows] = values
    return rates


def _floating(
    legs: Legs, leg: Integers, start: Floats, end: Floats, payment: Floats, reference: Reference
) -> IndexRates:
    """Return the index rates of coupons that all float."""
    resets = legs.resets[leg]
    currency = legs.currency[leg]
    fixing, start, end = _observations(resets, start, end, reference)
    term = year_fractions(start, end, resets.day_count, reference.clock)
    term[term == 0] = 1 / 360  # 30/360 from the 30th to the 31st
    legs.source.reject(leg[fixing > payment + SAME_TIME], "payment_rule", "has a coupon paid before it fixes")

    accrued, known_until, lacking = _history(resets, fixing, start, end, term, reference)
    check_fixings(legs, leg, resets, fixing, end, lacking, reference)
    fixing = np.where(resets.compounded, known_until, fixing)
    growth = accrued * _projected_growth(resets.index, currency, known_until, end, reference)

    # A compounded rate cannot be observed past its payment, so any days beyond it grow at today's forward.
    end = np.where(resets.compounded, np.minimum(end, payment), end)
    uncertain = end > known_until + SAME_TIME
    gearing = np.zeros(len(leg))
    for row in np.unique(currency):
        rows = uncertain & (currency == row)
        model = reference.market.rates[reference.market.currencies[row]]
        mean = _mean_growth(model, fixing[rows], known_until[rows], end[rows], payment[rows], resets.compounded[rows])
        gearing[rows] = growth[rows] / mean
    constant = np.where(uncertain, -1.0, growth - 1)
    return IndexRates(constant, gearing, term, (growth - 1) / term, fixing, known_until, end, resets.compounded)


def _observations(resets: Resets, start: Floats, end: Floats, reference: Reference) -> tuple[Floats, Floats, Floats]:
    """Return the (fixing, start, end) of each coupon's index rate.

    As in QuantLib's par coupons, a term rate runs to the start of the next one.
    """
    advance = reference.calendars.advance
    calendar = np.where(resets.compounded, NO_CALENDAR, resets.calendar)
    fixing = advance(start, calendar, -resets.fixing_lag, PRECEDING)
    start = advance(fixing, calendar, resets.spot_lag, FOLLOWING)
    end = advance(advance(end, calendar, -resets.fixing_lag, FOLLOWING), calendar, resets.spot_lag, FOLLOWING)
    return fixing, start, np.where(end > start + SAME_TIME, end, start + 1 / DAYS_A_YEAR)


def _history(
    resets: Resets, fixing: Floats, start: Floats, end: Floats, term: Floats, reference: Reference
) -> tuple[Floats, Floats, Floats]:
    """Return what past fixings say of each rate.

    The three arrays are the growth that they give from `start`, the time that it reaches, and the time of a fixing
    which is lacking, or NaN.
    """
    clock = reference.clock
    accrued = np.ones(len(start))
    known_until = start.copy()
    lacking = np.where(fixing < -SAME_TIME, fixing, np.nan)
    rows = np.flatnonzero((fixing < SAME_TIME) & (resets.index != NO_INDEX))
    rows = rows[reference.calendars.covers(fixing[rows]) & reference.calendars.covers(end[rows])]
    kinds = np.stack([resets.index[rows], resets.compounded[rows], resets.calendar[rows], resets.day_count[rows]])
    keys = np.ravel_multi_index(tuple(kinds), kinds.max(axis=1, initial=0) + 1)
    _, firsts, kind_of_row = np.unique(keys, return_index=True, return_inverse=True)
    for kind, (index, compounded, calendar, day_count) in enumerate(kinds[:, firsts].T):
        group = rows[kind_of_row == kind]
        fixings = reference.indices[index].fixings
        if compounded:
            days = reference.calendars.business_days(calendar)
            unfixed = np.searchsorted(days, clock.today)
            unfixed += (days[unfixed] == clock.today) & ~np.isnan(fixings.on(days[unfixed]))
            group = group[clock.day_of(start[group]) < days[unfixed]]
            until = np.minimum(clock.day_of(end[group]), days[unfixed])
            growth, day = fixings.compound(
                clock.day_of(start[group]), until, days, 360 if day_count == ACT_360 else 365
            )
            reached = clock.time_of(until)
            lacking[group] = clock.time_of(day)
        else:
            growth = 1 + fixings.on(clock.day_of(fixing[group])) * term[group]
            reached = end[group]
        is_known = ~np.isnan(growth)
        accrued[group[is_known]] = growth[is_known]
        known_until[group[is_known]] = reached[is_known]
        lacking[group[is_known]] = np.nan
    return accrued, known_until, lacking


def _projected_growth(index: Integers, currency: Integers, start: Floats, end: Floats, reference: Reference) -> Floats:
    """Return P(start) / P(end) on each index's projection curve, or on the discount curve if it has none."""
    market = reference.market
    growth = np.ones(len(index))
    keys = index * len(market.currencies) + currency
    for key in np.unique(keys):
        rows = keys == key
        code, row = divmod(key, len(market.currencies))
        curve = (reference.indices[code].projection or market.rates[market.currencies[row]]).curve
        growth[rows] = np.exp(curve.integral(end[rows]) - curve.integral(start[rows]))
    return growth


def _mean_growth(
    model: GaussianRates, fixing: Floats, start: Floats, end: Floats, payment: Floats, compounded: Mask
) -> Floats:
    """Return G's mean under the payment date's measure: P(start) / P(end) times a convexity, 1 if end = payment.

    Dividing by it makes a coupon worth its forward today, as on curves that were fitted to quotes with no convexity.
    The convexity is exp(Cov(ln G, ln(P(u, payment) / P(u, end)))), where u is the time at which G becomes known.
    """
    logarithm = model.curve.integral(end) - model.curve.integral(start)
    if (lagged := np.abs(payment - end) > SAME_TIME).any():
        fixing, start, end, payment = (times[lagged] for times in (np.maximum(fixing, 0), start, end, payment))
        to_start, to_end, to_payment = (model.loadings(fixing, times) for times in (start, end, payment))
        until_fixing = model.covariance(0.0, fixing, to_end - to_start, to_end - to_payment)
        while_accruing = -dot(model.forward_measure_drift(fixing, end), model.loadings(end, payment))
        logarithm[lagged] += until_fixing + compounded[lagged] * while_accruing
    return np.exp(logarithm)
