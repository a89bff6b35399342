"""Closed-form values of cash flows under Hull-White, as exponentials of the rate factor."""

import numpy as np

from xva.arrays import Floats, Mask
from xva.market.market import Market
from xva.market.rates import HullWhite
from xva.simulation.bridge import SAME_TIME
from xva.trades.contracts import Contracts
from xva.trades.flows import Flows


def outstanding(payment: Floats, time: float, include_on_date: bool) -> Mask:
    return payment > time + (-SAME_TIME if include_on_date else SAME_TIME)


def growth(model: HullWhite, time: Floats | float, flows: Flows) -> tuple[Floats, Floats]:
    """(A, B) with ln(P(time, start) / P(time, end)) = A - B x(time)."""
    start_level, start_loading = model.bond(time, flows.start)
    end_level, end_loading = model.bond(time, flows.end)
    return start_level - end_level, start_loading - end_loading


def unit_value(model: HullWhite, time: float, flows: Flows) -> tuple[Floats, Floats]:
    """(A, B) with each flow worth amount * exp(A - B x(time)), for flows that are fixed or still to fix.

    A floating flow is worth P(t, payment) P(t, start) / P(t, end), times the convexity
    exp(Var(x_fixing | x_t) (B_end - B_start) (B_end - B_payment)) where it is not paid at its period's end;
    these loadings are taken at the fixing.
    """
    level, loading = model.bond(time, flows.payment)
    floating = flows[flows.floating]
    growth_level, growth_loading = growth(model, time, floating)
    start, end, payment = (model.loading(t - floating.fixing) for t in (floating.start, floating.end, floating.payment))
    level[flows.floating] += growth_level + model.variance(floating.fixing - time) * (end - start) * (end - payment)
    loading[flows.floating] += growth_loading
    return level, loading


def present_values(market: Market, contracts: Contracts, trades: int, include_on_date: bool) -> Floats:
    """Each trade's value today, in base currency."""
    values, flows = np.zeros(trades), contracts.flows
    live = outstanding(flows.payment, 0.0, include_on_date)
    for row, currency in enumerate(market.currencies):
        own = flows[live & (flows.currency == row)]
        level, _ = unit_value(market.rates[currency], 0.0, own)
        values += np.bincount(own.trade, market.spot(currency) * own.amount * np.exp(level), minlength=trades)
    return values
