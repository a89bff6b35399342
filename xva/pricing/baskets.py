"""Options on geometric averages of shares, which are lognormal, so that Black's formula holds; and digitals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import Floats, Integers
from ..models.market import Market
from ..simulation.forms import LinearForms
from ..trades.contracts import CASH, Baskets, Payoff
from .context import ValuationContext
from .exchange_options import log_price
from .step_ends import StepEnd
from .tenors import bond_deltas
from .terms import SHARPEST_GATE, Terms

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class HeldBaskets:
    """With weights w and the shares' covariance C, the average moves as one share of variance w'Cw.

    Its dividend yield is the average yield, plus (w . diag C - w'Cw) / 2.
    """

    baskets: Baskets
    columns: Integers

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        live = context.outstanding(self.baskets.expiry)
        if not live.any():
            return
        own = self.baskets[live]
        columns = self.columns[live]
        left = np.maximum(own.expiry - context.time, 0)
        count = len(own)
        variance, drag = _variances(context.market, own, left)
        shares = (
            log_price(context, own.currency, np.full(count, equity), own.expiry) * own.weights[:, equity]
            for equity in np.flatnonzero(own.weights.any(axis=0))
        )
        average = reduce(LinearForms.__add__, shares) + -drag
        bond = log_price(context, own.currency, np.full(count, CASH), own.expiry)
        deviation = np.maximum(np.sqrt(variance), SHARPEST_GATE)
        moneyness = (average + bond * np.full(count, -1.0) + -np.log(own.strike)) * (1 / deviation)
        is_digital = own.payoff == Payoff.DIGITAL
        strike = np.where(is_digital, -own.side, own.strike)
        for sign, amount, price, term in ((1, ~is_digital, average, 0 * left), (-1, strike, bond, left)):
            gate = (moneyness + sign * deviation / 2) * own.side
            deltas = (own.currency, bond_deltas(term))
            amounts = sign * own.side * own.quantity * amount
            yield Terms.gated(0, columns, amounts, price, gate, deltas if context.by_tenor else None)

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        is_due = end.is_due(self.baskets.expiry)
        due = HeldBaskets(self.baskets[is_due], self.columns[is_due])
        for terms in due.terms(end.context):
            yield from end.gated(terms, due.baskets.expiry)


def _variances(market: Market, own: Baskets, left: Floats) -> tuple[Floats, Floats]:
    """Of the log of the average over the strike's bond, up to the expiry; and what averaging takes off that log."""
    names = market.equity_names
    count = len(market.equity_names)
    factors = [f"equity.{name}" for name in names] + list(market.rate_factors)
    correlations = market.correlation_matrix(factors)[:count]
    volatilities = np.array([market.equities[name].volatility for name in names])
    loads = own.weights * volatilities
    mixed = loads @ correlations
    variance = (mixed[:, :count] * loads).sum(axis=1) * left
    drag = (loads @ volatilities * left - variance) / 2
    for row in np.unique(own.currency).tolist():
        currency = market.currencies[row]
        chosen = own.currency == row
        model = market.rates[currency]
        years = left[chosen]
        variance[chosen] += model.integral_variance(years)
        for name, factor in zip(market.factor_names(currency), model.factors, strict=True):
            loading = factor.loading(years[:, None] * (_POINTS + 1) / 2) @ _WEIGHTS * years / 2
            variance[chosen] += 2 * factor.volatility * mixed[chosen, factors.index(name)] * loading
    return np.maximum(variance, 0), drag
