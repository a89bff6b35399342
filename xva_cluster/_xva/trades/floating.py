"""Each coupon's index rate, from past fixings and projection curves, in terms of the discount curve's growth."""

from dataclasses import dataclass

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers, Mask
from xva_cluster._xva.market.rates import GaussianRates, dot
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.calendars import FOLLOWING, NO_CALENDAR, PRECEDING
from xva_cluster._xva.trades.clock import DAYS_A_YEAR
from xva_cluster._xva.trades.day_counts import ACT_360, year_fractions
from xva_cluster._xva.trades.fixing_checks import check_fixings
from xva_cluster._xva.trades.legs import Legs, Resets
from xva_cluster._xva.trades.reference import NO_INDEX, Reference
from xva_cluster._xva.trades.table import Columnar


@dataclass(frozen=True)
class IndexRates(Columnar):
    """The rate is (constant + gearing G) / term, with G as in `Flows`. The gearing is 0 once the rate is known.

    A fixed coupon has a rate of 0 and NaN times.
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
    """For coupons that accrue from `start` to `end`, each on its `leg`."""
    blank = (np.full(len(leg), value) for value in (0.0, 0.0, 1.0, 0.0, np.nan, np.nan, np.nan, False))
    rates = IndexRates(*blank)
    if len(own := np.flatnonzero(legs.resets.floating[leg])):
        for name, values in vars(_floating(legs, leg[own], start[own], end[own], payment[own], reference)).items():
            getattr(rates, name)[own] = values
    return rates


def _floating(
    legs: Legs, leg: Integers, start: Floats, end: Floats, payment: Floats, reference: Reference
) -> IndexRates:
    resets, currency = legs.resets[leg], legs.currency[leg]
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
        own, model = uncertain & (currency == row), reference.market.rates[reference.market.currencies[row]]
        times = (fixing[own], known_until[own], end[own], payment[own])
        gearing[own] = growth[own] / _mean_growth(model, *times, resets.compounded[own])
    constant = np.where(uncertain, -1.0, growth - 1)
    return IndexRates(constant, gearing, term, (growth - 1) / term, fixing, known_until, end, resets.compounded)


def _observations(resets: Resets, start: Floats, end: Floats, reference: Reference) -> tuple[Floats, Floats, Floats]:
    """(fixing, start, end) of each rate. As in QuantLib's par coupons, a term rate runs to the next one's start."""
    advance, calendar = reference.calendars.advance, np.where(resets.compounded, NO_CALENDAR, resets.calendar)
    fixing = advance(start, calendar, -resets.fixing_lag, PRECEDING)
    start = advance(fixing, calendar, resets.spot_lag, FOLLOWING)
    end = advance(advance(end, calendar, -resets.fixing_lag, FOLLOWING), calendar, resets.spot_lag, FOLLOWING)
    return fixing, start, np.where(end > start + SAME_TIME, end, start + 1 / DAYS_A_YEAR)


def _history(
    resets: Resets, fixing: Floats, start: Floats, end: Floats, term: Floats, reference: Reference
) -> tuple[Floats, Floats, Floats]:
    """The growth that fixings give from `start`, the time it reaches, and that of a fixing which is lacking, or NaN."""
    clock = reference.clock
    accrued, known_until = np.ones(len(start)), start.copy()
    lacking = np.where(fixing < -SAME_TIME, fixing, np.nan)
    rows = np.flatnonzero((fixing < SAME_TIME) & (resets.index != NO_INDEX))
    rows = rows[reference.calendars.covers(fixing[rows]) & reference.calendars.covers(end[rows])]
    kinds = np.stack([resets.index[rows], resets.compounded[rows], resets.calendar[rows], resets.day_count[rows]])
    keys = np.ravel_multi_index(tuple(kinds), kinds.max(axis=1, initial=0) + 1)
    _, firsts, kind_of_row = np.unique(keys, return_index=True, return_inverse=True)
    for kind, (index, compounded, calendar, day_count) in enumerate(kinds[:, firsts].T):
        own, fixings = rows[kind_of_row == kind], reference.indices[index].fixings
        if compounded:
            days = reference.calendars.business_days(calendar)
            unfixed = np.searchsorted(days, clock.today)
            unfixed += (days[unfixed] == clock.today) & ~np.isnan(fixings.on(days[unfixed]))
            own = own[clock.day_of(start[own]) < days[unfixed]]
            until = np.minimum(clock.day_of(end[own]), days[unfixed])
            growth, day = fixings.compound(clock.day_of(start[own]), until, days, 360 if day_count == ACT_360 else 365)
            reached = clock.time_of(until)
            lacking[own] = clock.time_of(day)
        else:
            growth, reached = 1 + fixings.on(clock.day_of(fixing[own])) * term[own], end[own]
        found = ~np.isnan(growth)
        accrued[own[found]], known_until[own[found]], lacking[own[found]] = growth[found], reached[found], np.nan
    return accrued, known_until, lacking


def _projected_growth(index: Integers, currency: Integers, start: Floats, end: Floats, reference: Reference) -> Floats:
    """P(start) / P(end) on each index's curve."""
    market, growth = reference.market, np.ones(len(index))
    keys = index * len(market.currencies) + currency
    for key in np.unique(keys):
        own, (code, row) = keys == key, divmod(key, len(market.currencies))
        curve = (reference.indices[code].projection or market.rates[market.currencies[row]]).curve
        growth[own] = np.exp(curve.integral(end[own]) - curve.integral(start[own]))
    return growth


def _mean_growth(
    model: GaussianRates, fixing: Floats, start: Floats, end: Floats, payment: Floats, compounded: Mask
) -> Floats:
    """The mean of G under the payment date's measure: P(start) / P(end) times a convexity that is 1 if end = payment.

    Dividing by it makes a coupon worth its forward today, as on curves that were fitted to quotes with no convexity.
    The convexity is exp(Cov(ln G, ln(P(u, payment) / P(u, end)))), where u is the time at which G becomes known.
    """
    logarithm = model.curve.integral(end) - model.curve.integral(start)
    if (lagged := np.abs(payment - end) > SAME_TIME).any():
        fixing, start, end, payment = (times[lagged] for times in (np.maximum(fixing, 0), start, end, payment))
        to_start, to_end, to_payment = (model.loadings(times - fixing) for times in (start, end, payment))
        until_fixing = model.covariance(fixing, to_end - to_start, to_end - to_payment)
        while_accruing = -dot(model.lags(end - fixing), model.loadings(payment - end))
        logarithm[lagged] += until_fixing + compounded[lagged] * while_accruing
    return np.exp(logarithm)
