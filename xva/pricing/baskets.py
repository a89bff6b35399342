"""Options on geometric averages of shares, and digitals. Such an average is lognormal, so Black's formula holds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import Floats, Integers, sums_by
from ..simulation.forms import LinearForms
from ..trades.contracts import CASH, Baskets, Payoff
from .context import ValuationContext
from .exchange_options import log_price
from .step_ends import StepEnd
from .tenors import bond_deltas
from .terms import LEAST_DEVIATION, Terms


@dataclass(frozen=True)
class HeldBaskets:
    """Options on geometric averages, with the output column of each.

    With weights w and the shares' covariance C, the average moves as one share of variance w'Cw. Its dividend yield is
    the average yield, plus (w . diag C - w'Cw) / 2.

    Let A and K be the values of the average and of the strike, both delivered at expiry, and s^2 the variance of ln(A /
    K) up to then. With d = ln(A / K) / s, and a side of 1 for a call and -1 for a put,

        value = side (A N(side (d + s / 2)) - K N(side (d - s / 2))).

    A digital is worth a zero bond times the second N.
    """

    baskets: Baskets
    columns: Integers

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        live = context.outstanding(self.baskets.expiry)
        if not live.any():
            return
        baskets = self.baskets[live]
        columns = self.columns[live]
        years_left = np.maximum(baskets.expiry - context.time, 0)
        count = len(baskets)
        variance, drag = _variance_and_drag(context, baskets)
        shares = (
            log_price(context, baskets.currency, np.full(count, equity), baskets.expiry) * baskets.weights[:, equity]
            for equity in np.flatnonzero(baskets.weights.any(axis=0))
        )
        average = reduce(LinearForms.__add__, shares) + -drag
        bond = log_price(context, baskets.currency, np.full(count, CASH), baskets.expiry)
        deviation = np.maximum(np.sqrt(variance), LEAST_DEVIATION)
        moneyness = (average + bond * np.full(count, -1.0) + -np.log(baskets.strike)) * (1 / deviation)
        is_digital = baskets.payoff == Payoff.DIGITAL
        # A digital has no term in the average, and this strike makes its term in the bond pay 1.
        strike = np.where(is_digital, -baskets.side, baskets.strike)
        for sign, amount, price, bond_years in (
            (1, ~is_digital, average, 0 * years_left),
            (-1, strike, bond, years_left),
        ):
            gate = (moneyness + sign * deviation / 2) * baskets.side
            deltas = (baskets.currency, bond_deltas(bond_years))
            amounts = sign * baskets.side * baskets.quantity * amount
            yield Terms.gated(0, columns, amounts, price, gate, deltas if context.by_tenor else None)

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        is_due = end.is_due(self.baskets.expiry)
        due = HeldBaskets(self.baskets[is_due], self.columns[is_due])
        for terms in due.terms(end.context):
            yield from end.gated(terms, due.baskets.expiry)


def _variance_and_drag(context: ValuationContext, baskets: Baskets) -> tuple[Floats, Floats]:
    """Return the variance of the basket's log forward to expiry, and what geometric averaging takes off that log.

    The latter is (sum_i w_i Var(ln S_i) - Var(sum_i w_i ln S_i)) / 2, for weights w that sum to 1.
    """
    model = context.market.model
    expiry = np.maximum(baskets.expiry, context.time)
    form = np.zeros((len(baskets), len(model.rows)))
    form[:, context.layout.log_equity] = baskets.weights
    variance = model.variance(context.time, expiry, form)
    basket, row = np.nonzero(form)
    members = form[basket, row] * model.variance(context.time, expiry[basket], model.unit_forms(row))
    return variance, (sums_by(basket, members, len(baskets)) - variance) / 2
