"""A rough estimate, before any path is drawn, of how far a grid's sum is from each trade's integral over time.

A trade's exposure is taken to be a sum of pieces, one for each flow or option. A piece grows as the square root of
time until its risk is fixed, stays level until it is paid, and is 0 afterwards. An option's is level from today. Both
the integral of such a piece and the grid's sum for it have closed forms. See "Flags" in docs/methods/time.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Integers, sums_by
from ..dates.clock import SAME_TIME
from ..models.market import Market
from ..trades.contracts import FX, Contracts
from .step_timing import (
    TYPICAL_VOLATILITY,
    delivered_floating_flows,
    exchange_risks,
    expected_flows,
    option_expiries,
    rate_risk,
)


class _Pieces(NamedTuple):
    """Pieces of the trades' exposure.

    Sizes are signed, and in the piece's currency. Pieces of one kind, trade and currency offset each other.
    """

    trade: Integers
    currency: Integers
    size: Floats
    fixing: Floats
    payment: Floats
    is_level: bool = False


def grid_errors(
    market: Market, contracts: Contracts, trades: int, times: Floats, is_accurate: bool, include_on_date: bool
) -> Floats:
    """Return each trade's integral of exposure up to the grid's end, and the grid's error in it, as [trade, 2].

    Both are in base currency times years.
    """
    spots = np.array([market.spot(currency) for currency in market.currencies])
    totals = np.zeros((trades, 2))
    for pieces in _pieces(market, contracts):
        payment = pieces.payment.clip(0, times[-1])
        fixing = pieces.fixing.clip(0, payment)
        if pieces.is_level:
            integral = np.sqrt(fixing) * payment
            error = (_covered(times, pieces.payment, include_on_date) - payment) * np.sqrt(fixing) * (not is_accurate)
        else:
            integral = _integral(fixing, payment)
            if is_accurate:
                error = _blend_error(times, fixing, payment)
            else:
                error = _end_of_step_sum(times, fixing, _covered(times, pieces.payment, include_on_date)) - integral
        cell = pieces.trade * len(spots) + pieces.currency
        integrals, errors = (
            sums_by(cell, pieces.size * part, trades * len(spots)).reshape(trades, -1) * spots
            for part in (integral, error)
        )
        totals[:, 0] += np.abs(integrals).sum(axis=1)
        totals[:, 1] += (errors * np.sign(integrals)).sum(axis=1)
    return totals


def _pieces(market: Market, contracts: Contracts) -> Iterator[_Pieces]:
    """Yield the pieces of floating coupons, FX risk, forwards, options and the swaps that swaptions deliver."""
    floating = contracts.flows[contracts.flows.floating]
    fixing = np.where(floating.compounded, (floating.start + floating.end) / 2, floating.fixing)
    yield _Pieces(floating.trade, floating.currency, rate_risk(floating), fixing, floating.payment)

    flows = expected_flows(contracts, market)
    size = flows.size * TYPICAL_VOLATILITY[FX] * (flows.currency > 0)
    yield _Pieces(flows.trade, flows.currency, size, flows.time, flows.time)
    forwards = exchange_risks(contracts, market, ~contracts.exchange_options.optional)
    yield _Pieces(forwards.trade, forwards.currency, forwards.size, forwards.time, forwards.time)

    for options in option_expiries(contracts, market):
        yield _Pieces(options.trade, options.currency, options.size, options.time, options.time, is_level=True)
    delivered = delivered_floating_flows(contracts)
    trade = contracts.options.trade[delivered.trade]
    expiry = contracts.options.expiry[delivered.trade]
    yield _Pieces(trade, delivered.currency, rate_risk(delivered) / 2, expiry, delivered.payment, is_level=True)


def _integral(fixing: Floats, until: Floats) -> Floats:
    """Return the integral of sqrt(min(t, fixing)) from today to `until`, which is not before the fixing."""
    return np.sqrt(fixing) * (until - fixing / 3)


def _covered(times: Floats, payment: Floats, include_on_date: bool) -> Floats:
    """Return the last grid time at which each payment is outstanding. The end-of-step rule counts it up to there."""
    dates = np.searchsorted(times, payment + (SAME_TIME if include_on_date else -SAME_TIME))
    return times[np.maximum(dates - 1, 0)]


def _end_of_step_sum(times: Floats, fixing: Floats, covered: Floats) -> Floats:
    """Return the end-of-step rule's sum for sqrt(min(t, fixing)), up to the grid time `covered`."""
    growing = np.concatenate([[0], np.cumsum(np.diff(times) * np.sqrt(times[1:]))])
    date = np.searchsorted(times, np.minimum(fixing, covered) + SAME_TIME) - 1
    return growing[date] + np.sqrt(fixing) * (covered - times[date])


def _blend_error(times: Floats, fixing: Floats, payment: Floats) -> Floats:
    """Return the accurate rule's error for each piece.

    The rule spreads the variance that a piece gains in its last step over all of that step. A piece that is paid as it
    fixes is held over to the step's end, and goes on gaining variance, so it has no error.
    """
    date = np.searchsorted(times, fixing - SAME_TIME).clip(1, len(times) - 1)
    start = times[date - 1]
    until = np.minimum(payment, times[date])
    reached = start + (fixing - start) * (until - start) / (times[date] - start)
    first = np.sqrt(start)
    last = np.sqrt(reached)
    blended = (until - start) * 2 / 3 * (start + first * last + reached) / np.maximum(first + last, SAME_TIME)
    exact = _integral(fixing, until) - _integral(start, start)
    return (blended - exact) * (payment > fixing)
