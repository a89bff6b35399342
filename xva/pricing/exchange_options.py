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
from .terms import LEAST_DEVIATION, Terms

_OPEN = 10.0  # a d so large that N(d) is 1, as a forward needs


@dataclass(frozen=True)
class HeldExchangeOptions:
    """Options to receive one asset and pay another, with the output column of each. By Margrabe's formula,

        value = A N(d + s / 2) - B N(d - s / 2),        d = ln(A / B) / s.

    A and B are the values in base currency of the assets received and paid, and s^2 is the variance of ln(A / B) up to
    the expiry. A forward is worth A - B.
    """

    exchange_options: ExchangeOptions
    columns: Integers

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        live = context.outstanding(self.exchange_options.expiry)
        if not live.any():
            return
        options = self.exchange_options[live]
        columns = self.columns[live]
        years_left = np.maximum(options.expiry - context.time, 0)
        minus = np.full(len(options), -1.0)
        is_owed = options.receive_currency == options.pay_currency
        expiry = options.expiry
        is_settled = options.optional
        received = log_price(context, options.receive_currency, options.receive_equity, expiry, is_settled, is_owed)
        paid = log_price(context, options.pay_currency, options.pay_equity, expiry, is_settled, is_owed)
        deviation = np.maximum(np.sqrt(_variance(context, options)), LEAST_DEVIATION)
        log_ratio = received + paid * minus + np.log(options.receive_amount / options.pay_amount)
        moneyness = log_ratio * (options.optional / deviation)
        for sign, amount, price, currency, equity in (
            (1, options.receive_amount, received, options.receive_currency, options.receive_equity),
            (-1, options.pay_amount, paid, options.pay_currency, options.pay_equity),
        ):
            gate = moneyness + np.where(options.optional, sign * deviation / 2, _OPEN)
            deltas = (currency, bond_deltas(years_left * (equity == CASH))) if context.by_tenor else None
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
    """Return the log price, in base currency, of one share or one unit of cash that is delivered at `expiry`.

    After the expiry, one that `is_settled` keeps the price that it had then: in its own currency if it `is_owed` in
    that, and otherwise in the base currency.
    """
    price = _log_price(context, currency, equity, np.maximum(expiry - context.time, 0))
    if (has_expired := is_settled & (expiry < context.time - SAME_TIME)).any():
        at_expiry = log_price_at_expiry(context, np.where(is_owed, 0, currency), equity, expiry)
        at_expiry += context.rows(context.layout.log_discount + currency) * (is_owed & (currency > 0))
        return price * ~has_expired + at_expiry * has_expired
    return price


def _log_price(context: ValuationContext, currency: Integers, equity: Integers, years_left: Floats) -> LinearForms:
    """Return the log price in base currency of a unit that is delivered so many years from now."""
    market = context.market
    layout = context.layout
    is_cash = equity == CASH
    level = np.zeros(len(years_left))
    loading, rows = np.zeros((2, 1 + bool(layout.two_factor_currencies), len(years_left)))
    for row, name in enumerate(layout.currencies):
        chosen = is_cash & (currency == row)
        factors = layout.factor_rows(name)
        if chosen.any():
            maturity = context.time + years_left[chosen]
            level[chosen], loading[: len(factors), chosen] = market.model.log_bond(name, context.time, maturity)
            rows[: len(factors), chosen] = np.array(factors)[:, None]
    dividends = np.array([*(market.equities[name].dividend_yield for name in layout.equities), 0.0])
    fx = context.rows(layout.log_discount + currency) * (currency > 0)
    share = context.rows(layout.log_equity.start + equity) * ~is_cash
    return fx + share + dot(map(context.rows, rows.astype(int)), -loading) + (level - dividends[equity] * years_left)


def log_price_at_expiry(context: ValuationContext, currency: Integers, equity: Integers, expiry: Floats) -> LinearForms:
    """Return a unit's log price at a time inside the margin period, or inside a step that the context holds over."""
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
