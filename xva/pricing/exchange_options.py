"""FX options, and equity forwards and options, under stochastic rates: Margrabe's formula."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.rates import dot
from ..simulation.forms import LinearForms
from ..trades.contracts import CASH, ExchangeOptions
from .context import ValuationContext
from .step_ends import StepEnd
from .tenors import bond_deltas
from .terms import SHARPEST_GATE, Terms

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
        options = self.exchange_options[live]
        columns = self.columns[live]
        left = np.maximum(options.expiry - context.time, 0)
        minus = np.full(len(options), -1.0)
        assets = (options.receive_currency, options.receive_equity), (options.pay_currency, options.pay_equity)
        is_owed = options.receive_currency == options.pay_currency
        received, paid = (log_price(context, *asset, options.expiry, options.optional, is_owed) for asset in assets)
        deviation = np.maximum(np.sqrt(_variance(context, options)), SHARPEST_GATE)
        log_ratio = received + paid * minus + np.log(options.receive_amount / options.pay_amount)
        moneyness = log_ratio * (options.optional / deviation)
        for sign, amount, price, asset in (
            (1, options.receive_amount, received, assets[0]),
            (-1, options.pay_amount, paid, assets[1]),
        ):
            gate = moneyness + np.where(options.optional, sign * deviation / 2, _OPEN)
            deltas = (asset[0], bond_deltas(left * (asset[1] == CASH))) if context.by_tenor else None
            yield Terms.gated(0, columns, sign * options.sign * amount, price, gate, deltas)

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
        factors = layout.factor_rows(name)
        if chosen.any():
            maturity = context.time + left[chosen]
            level[chosen], loading[: len(factors), chosen] = market.model.log_bond(name, context.time, maturity)
            rows[: len(factors), chosen] = np.array(factors)[:, None]
    dividends = np.array([*(market.equities[name].dividend_yield for name in layout.equities), 0.0])
    fx = context.rows(layout.log_discount + currency) * (currency > 0)
    share = context.rows(layout.log_equity.start + equity) * ~is_cash
    return fx + share + dot(map(context.rows, rows.astype(int)), -loading) + (level - dividends[equity] * left)


def log_price_at_expiry(context: ValuationContext, currency: Integers, equity: Integers, expiry: Floats) -> LinearForms:
    """The log price of a unit at a time inside the margin period, or inside a step that the viewpoint holds over."""
    on_grid = replace(context, margin_period=0.0)
    if not context.holds_over_step:
        return _log_price_between(on_grid, context, currency, equity, expiry)
    before = replace(on_grid, date=context.date - 1)
    in_step = _log_price_between(before, on_grid, currency, equity, expiry)
    if not context.margin_period:
        return in_step
    is_later = expiry > on_grid.time
    in_period = _log_price_between(on_grid, context, currency, equity, expiry)
    return in_step * ~is_later + in_period * is_later


def _log_price_between(
    start: ValuationContext, end: ValuationContext, currency: Integers, equity: Integers, when: Floats
) -> LinearForms:
    """Return the log price at `when`, whose move is that from `start` to `end`, shrunk to the right variance."""
    rows, is_held = _asset_rows(start, currency, equity)
    weights, offsets = start.market.model.interpolation(rows, start.time, when, end.time)
    first = dot(map(start.rows, rows), (1 - weights) * is_held)
    last = dot(map(end.rows, rows), weights * is_held)
    return first + last + (offsets * is_held).sum(axis=0)


def _asset_rows(context: ValuationContext, currency: Integers, equity: Integers) -> tuple[Integers, Mask]:
    """Return the rows [FX or equity, unit] whose sum is a spot log price in base currency, and which of them count."""
    rows = np.stack([context.layout.log_discount + currency, context.layout.log_equity.start + equity])
    return rows, np.stack([currency > 0, equity != CASH])


def _variance(context: ValuationContext, options: ExchangeOptions) -> Floats:
    """Return the variance of ln(A / B) up to the expiry, at which A and B are spot prices."""
    model = context.market.model
    form = np.zeros((len(options), len(model.rows)))
    for sign, currency, equity in (
        (1, options.receive_currency, options.receive_equity),
        (-1, options.pay_currency, options.pay_equity),
    ):
        for rows, is_held in zip(*_asset_rows(context, currency, equity), strict=True):
            form[np.arange(len(options)), rows] += sign * is_held
    return model.variance(context.time, np.maximum(options.expiry, context.time), form)
