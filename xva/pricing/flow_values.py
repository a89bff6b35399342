"""The value of one cash flow in closed form, as an exponential of the rate factors x.

In a Gaussian rate model a zero bond is worth P(t, T) = exp(A(t, T) - B(t, T) . x(t)); see `GaussianRates.log_bond` in
xva/models/rates.py. A unit of a flow (xva/trades/flows.py) is worth, at a time t and in its own currency:

    fixed                          P(t, payment)
    floating, before its fixing    P(t, payment) P(t, start) / P(t, end) * convexity
    term rate, after its fixing    P(t, payment) P(fixing, start) / P(fixing, end)
    compounded, after its start    exp(int_start^min(t, end) r) * the value of a flow that compounds from t

The convexity is 1 for a flow that is paid at its period's end. So a swap's floating coupon on a notional N, which is a
floating flow of N and a fixed one of -N, is then worth the usual N (P(t, start) - P(t, end)) before it fixes.

The first two lines are exp(A - B . x(t)), which `unit_value` gives. The last two are running coupons, whose logs are
also linear in the path's past; `log_unit_values` gives all four. netting.py goes on to sum the flows of a netting set.

Times are in years from today, and loadings B are [factor, flow].
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.rates import GaussianRates, dot
from ..simulation.forms import LinearForms
from ..trades.flows import Flows
from .context import ValuationContext


def growth(model: GaussianRates, time: Floats | float, flows: Flows) -> tuple[Floats, Floats]:
    """Return (A, B) with ln(P(time, start) / P(time, end)) = A - B . x(time)."""
    start_level, start_loading = model.log_bond(time, flows.start)
    end_level, end_loading = model.log_bond(time, flows.end)
    return start_level - end_level, start_loading - end_loading


def unit_value(model: GaussianRates, time: Floats | float, flows: Flows) -> tuple[Floats, Floats]:
    """Return (A, B) with each flow worth amount * exp(A - B . x(time)), for fixed flows and those yet to fix.

    A floating flow is worth P(t, payment) P(t, start) / P(t, end), times a convexity where it is not paid at its
    period's end. For a term rate, the log of that is Var(x_fixing | x_t) (B_end - B_start) (B_end - B_payment), with
    loadings taken at the fixing. For a compounded rate it is -B(end, payment) Cov(int_start^end x, x_end).
    """
    level, loading = model.log_bond(time, flows.payment)
    if not flows.floating.any():
        return level, loading
    coupons = flows[flows.floating]
    now = np.broadcast_to(time, level.shape)[flows.floating]
    growth_level, growth_loading = growth(model, now, coupons)
    start_loading = model.loadings(coupons.fixing, coupons.start)
    end_loading = model.loadings(coupons.fixing, coupons.end)
    payment_loading = model.loadings(coupons.fixing, coupons.payment)
    convexity = model.covariance(now, coupons.fixing, end_loading - start_loading, end_loading - payment_loading)
    if coupons.compounded.any():
        before_start = model.decays(coupons.start, coupons.end) * model.forward_measure_drift(now, coupons.start)
        covariance = model.forward_measure_drift(now, coupons.end) - before_start
        for_compounded = -dot(model.loadings(coupons.end, coupons.payment), covariance)
        convexity = np.where(coupons.compounded, for_compounded, convexity)
    level[flows.floating] += growth_level + convexity
    loading[:, flows.floating] += growth_loading
    return level, loading


def is_running(flows: Flows, time: float) -> Mask:
    """Return whether each flow is a floating one that fixed before `time`, so that its value depends on the past."""
    return flows.fixing < time - SAME_TIME


def log_unit_values(context: ValuationContext, currency: str, flows: Flows) -> list[tuple[Integers, LinearForms]]:
    """Return the log of the value of a unit of each outstanding flow, as linear forms of the path's state.

    They come in up to three groups, each as (positions in `flows`, their forms).
    """
    model = context.market.rates[currency]
    running = is_running(flows, context.time)
    flows = context.held_over(flows)
    groups = []
    # Fixed flows, and floating ones that are yet to fix.
    if len(chosen := np.flatnonzero(~running)):
        their_context = context.of(chosen)
        level, loading = unit_value(model, their_context.time, flows[chosen])
        groups.append((chosen, their_context.bond_exponent(currency, loading) + level))
    # Term rates that have fixed. Where the fixing is between grid dates, x there comes from a bridge.
    if len(chosen := np.flatnonzero(running & ~flows.compounded)):
        their_context = context.of(chosen)
        coupons = flows[chosen]
        growth_level, growth_loading = growth(model, coupons.fixing, coupons)
        level, loading = model.log_bond(their_context.time, coupons.payment)
        log_growth = dot(their_context.factors_at(currency, coupons.fixing), -growth_loading) + growth_level
        groups.append((chosen, log_growth + their_context.bond_exponent(currency, loading) + level))
    # Compounded rates that have started to accrue.
    if len(chosen := np.flatnonzero(running & flows.compounded)):
        time = context.time
        compounding = flows[chosen]
        now = np.full(len(chosen), time)
        # The value is what has accrued, times a flow that compounds from now to the end, if that is still to come.
        remainder = replace(compounding, fixing=now, start=now, end=np.maximum(compounding.end, time))
        level, loading = unit_value(model, time, remainder)
        accrued = context.rate_integral(currency, compounding.start, np.minimum(compounding.end, time))
        groups.append((chosen, accrued + context.bond_exponent(currency, loading) + level))
    return groups
