"""Closed-form values of cash flows as exponentials of the rate factors. Loadings are [factor, flow]."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.rates import GaussianRates, dot
from ..simulation.forms import LinearForms
from ..trades.flows import Flows
from .context import ValuationContext


def growth(model: GaussianRates, time: Floats | float, flows: Flows) -> tuple[Floats, Floats]:
    """(A, B) with ln(P(time, start) / P(time, end)) = A - B . x(time)."""
    start_level, start_loading = model.log_bond(time, flows.start)
    end_level, end_loading = model.log_bond(time, flows.end)
    return start_level - end_level, start_loading - end_loading


def unit_value(model: GaussianRates, time: Floats | float, flows: Flows) -> tuple[Floats, Floats]:
    """(A, B) with each flow worth amount * exp(A - B . x(time)), for flows that are fixed or still to fix.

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
    start, end, payment = (model.loadings(coupons.fixing, t) for t in (coupons.start, coupons.end, coupons.payment))
    convexity = model.covariance(now, coupons.fixing, end - start, end - payment)
    if coupons.compounded.any():
        before_start = model.decays(coupons.start, coupons.end) * model.forward_measure_drift(now, coupons.start)
        covariance = model.forward_measure_drift(now, coupons.end) - before_start
        for_compounded = -dot(model.loadings(coupons.end, coupons.payment), covariance)
        convexity = np.where(coupons.compounded, for_compounded, convexity)
    level[flows.floating] += growth_level + convexity
    loading[:, flows.floating] += growth_loading
    return level, loading


def is_running(flows: Flows, time: float) -> Mask:
    """Whether each flow's value depends on the past."""
    return flows.fixing < time - SAME_TIME


def log_unit_values(context: ValuationContext, currency: str, flows: Flows) -> list[tuple[Integers, LinearForms]]:
    """The log of the value of a unit of each outstanding flow, in groups: (positions in `flows`, their forms)."""
    model = context.market.rates[currency]
    running = is_running(flows, context.time)
    flows = context.held_over(flows)
    groups = []
    if len(chosen := np.flatnonzero(~running)):
        seen = context.of(chosen)
        level, loading = unit_value(model, seen.time, flows[chosen])
        groups.append((chosen, seen.fall(currency, loading) + level))
    if len(chosen := np.flatnonzero(running & ~flows.compounded)):
        seen = context.of(chosen)
        coupons = flows[chosen]
        growth_level, growth_loading = growth(model, coupons.fixing, coupons)
        level, loading = model.log_bond(seen.time, coupons.payment)
        fixed = dot(seen.factors_at(currency, coupons.fixing), -growth_loading) + growth_level
        groups.append((chosen, fixed + seen.fall(currency, loading) + level))
    if len(chosen := np.flatnonzero(running & flows.compounded)):
        time = context.time
        own = flows[chosen]
        now = np.full(len(chosen), time)
        # What has accrued, times a flow that compounds from now to the end, if that is still to come.
        level, loading = unit_value(model, time, replace(own, fixing=now, start=now, end=np.maximum(own.end, time)))
        accrued = context.rate_integral(currency, own.start, np.minimum(own.end, time))
        groups.append((chosen, accrued + context.fall(currency, loading) + level))
    return groups
