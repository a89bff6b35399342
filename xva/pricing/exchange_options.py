"""FX options, and equity forwards and options, under stochastic rates: Margrabe's formula."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.gaussian_step import drift, price_factors
from ..models.market import Market
from ..models.rates import dot, hull_white_b
from ..simulation.forms import LinearForms
from ..simulation.layout import Layout
from ..trades.contracts import CASH, ExchangeOptions
from .context import ValuationContext
from .step_ends import StepEnd
from .tenors import bond_deltas
from .terms import SHARPEST_GATE, Terms

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_OPEN = 10.0  # a gate that is always passed


@dataclass(frozen=True)
class HeldExchangeOptions:
    """value = A N(d + s / 2) - B N(d - s / 2) with d = ln(A / B) / s.

    A and B are the assets' values in base currency, and s^2 is the variance of ln(A / B) up to the expiry.
    """

    exchange_options: ExchangeOptions
    columns: Integers

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        live = context.outstanding(self.exchange_options.expiry)
        if not live.any():
            return
        own = self.exchange_options[live]
        columns = self.columns[live]
        left = np.maximum(own.expiry - context.time, 0)
        minus = np.full(len(own), -1.0)
        assets = (own.receive_currency, own.receive_equity), (own.pay_currency, own.pay_equity)
        is_owed = own.receive_currency == own.pay_currency
        got, given = (log_price(context, *asset, own.expiry, own.optional, is_owed) for asset in assets)
        deviation = np.maximum(np.sqrt(_variance(context.market, own, left)), SHARPEST_GATE)
        moneyness = (got + given * minus + np.log(own.receive_amount / own.pay_amount)) * (own.optional / deviation)
        for sign, amount, price, asset in (
            (1, own.receive_amount, got, assets[0]),
            (-1, own.pay_amount, given, assets[1]),
        ):
            gate = moneyness + np.where(own.optional, sign * deviation / 2, _OPEN)
            deltas = (asset[0], bond_deltas(left * (asset[1] == CASH))) if context.by_tenor else None
            yield Terms.gated(0, columns, sign * own.sign * amount, price, gate, deltas)

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        is_due = end.is_due(self.exchange_options.expiry)
        due = HeldExchangeOptions(self.exchange_options[is_due], self.columns[is_due])
        for terms in due.terms(end.context):
            yield from end.gated(terms, due.exchange_options.expiry)


def log_price(
    context: ValuationContext,
    currency: Integers,
    equity: Integers,
    expiry: Floats,
    is_settled: Mask | bool = True,
    is_owed: Mask | bool = True,
) -> LinearForms:
    """Of one unit delivered at `expiry`, in base currency.

    After that, one that `is_settled` stays as it was: in its own currency if it `is_owed` in that, or else in the base.
    """
    price = _log_price(context, currency, equity, np.maximum(expiry - context.time, 0))
    if (has_expired := is_settled & (expiry < context.time - SAME_TIME)).any():
        then = log_price_at_expiry(context, np.where(is_owed, 0, currency), equity, expiry)
        then += context.rows(context.layout.log_discount + currency) * (is_owed & (currency > 0))
        return price * ~has_expired + then * has_expired
    return price


def _log_price(context: ValuationContext, currency: Integers, equity: Integers, left: Floats) -> LinearForms:
    market = context.market
    layout = context.layout
    is_cash = equity == CASH
    level = np.zeros(len(left))
    loading, rows = np.zeros((2, 1 + bool(layout.two_factor_currencies), len(left)))
    for row, name in enumerate(layout.currencies):
        chosen = is_cash & (currency == row)
        own = layout.factor_rows(name)
        level[chosen], loading[: len(own), chosen] = market.rates[name].bond(context.time, context.time + left[chosen])
        rows[: len(own), chosen] = np.array(own)[:, None]
    dividends = np.array([*(market.equities[name].dividend_yield for name in layout.equities), 0.0])
    fx = context.rows(layout.log_discount + currency) * (currency > 0)
    share = context.rows(layout.log_equity.start + equity) * ~is_cash
    return fx + share + dot(map(context.rows, rows.astype(int)), -loading) + (level - dividends[equity] * left)


def log_price_at_expiry(context: ValuationContext, currency: Integers, equity: Integers, expiry: Floats) -> LinearForms:
    """The log price of a unit at a time inside the margin period, or inside a step that the viewpoint holds over."""
    on_grid = replace(context, margin_period=0.0)
    if not context.holds_over_step:
        return _log_price_between(on_grid, context, context.margin_period, currency, equity, expiry)
    before = replace(on_grid, date=context.date - 1)
    in_step = _log_price_between(before, on_grid, on_grid.time - before.time, currency, equity, expiry)
    if not context.margin_period:
        return in_step
    is_later = expiry > on_grid.time
    in_period = _log_price_between(on_grid, context, context.margin_period, currency, equity, expiry)
    return in_step * ~is_later + in_period * is_later


def _log_price_between(
    start: ValuationContext, end: ValuationContext, length: float, currency: Integers, equity: Integers, when: Floats
) -> LinearForms:
    """The move up to `when` is the move from `start` to `end`, shrunk to the right variance."""
    first, last = (_log_price(context, currency, equity, np.zeros(len(when))) for context in (start, end))
    trend = drift(start.market, np.array([start.time]), np.array([length]))[0]
    mean = trend[start.layout.log_discount + currency] * (currency > 0)
    mean += trend[start.layout.log_equity.start + equity] * (equity != CASH)
    share = np.clip((when - start.time) / length, 0, 1)
    return first * (1 - np.sqrt(share)) + last * np.sqrt(share) + (share - np.sqrt(share)) * mean


def _variance(market: Market, own: ExchangeOptions, left: Floats) -> Floats:
    """Each asset is moved by its currency's FX rate, and by its bond if it is cash or else by its share price."""
    models = [own for _, own in market.rate_factors.values()]
    count = len(market.rate_factors)
    speed, volatility = (np.array([getattr(m, name) for m in models]) for name in ("mean_reversion", "volatility"))
    last_factor = np.array([Layout.of(market).factor_rows(name)[-1] for name in market.currencies])
    fx = np.array([0.0, *(market.fx[currency].volatility for currency in market.currencies[1:])])
    shares = np.array([*(market.equities[name].volatility for name in market.equity_names), 0.0])
    remaining = left[:, None] * (_POINTS + 1) / 2
    drivers = []
    kernels = []
    for sign, currency, equity in (
        (1, own.receive_currency, own.receive_equity),
        (-1, own.pay_currency, own.pay_equity),
    ):
        bond = -volatility[currency, None] * hull_white_b(speed[currency, None], remaining)
        drivers += [count - 1 + currency, np.where(equity == CASH, currency, count - 1 + len(fx) + equity)]
        kernels += [
            sign * fx[currency, None] + 0 * bond,
            sign * np.where(equity[:, None] == CASH, bond, shares[equity, None]),
        ]
        if market.two_factor_currencies:
            row = last_factor[currency]
            size = -sign * volatility[row] * ((row != currency) & (equity == CASH))
            drivers.append(row)
            kernels.append(size[:, None] * hull_white_b(speed[row, None], remaining))
    correlations = market.correlation_matrix([*market.rate_factors, *price_factors(market)])
    pairs = correlations[np.array(drivers)[:, None], np.array(drivers)]
    return np.maximum(np.einsum("inq,jnq,ijn,q->n", kernels, kernels, pairs, _WEIGHTS) * left / 2, 0)
