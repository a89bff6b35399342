"""Each trade's notional through time."""

import numpy as np

from ..arrays import ends_run, starts_run
from .contracts import CASH, EQUITY, FX, RATES, Baskets, ExchangeOptions, Notionals
from .coupons import Coupons
from .flows import Flows


def of_coupons(coupons: Coupons) -> Notionals:
    """One leg of each trade, in order. Periods of equal notional are merged."""
    is_last = ends_run(coupons.trade)
    ends = np.flatnonzero(is_last | (np.diff(coupons.notional, append=0.0) != 0))
    until = np.maximum(coupons.payment[ends], coupons.end[ends])
    since = np.where(np.roll(is_last[ends], 1), -np.inf, np.roll(until, 1))
    classes = np.full(len(ends), RATES)
    return Notionals(
        coupons.trade[ends],
        classes,
        coupons.currency[ends],
        np.abs(coupons.notional[ends]),
        since,
        until,
        np.full(len(ends), np.inf),
    )


def of_exchanges(exchange_options: ExchangeOptions) -> Notionals:
    """The cash side: of two currencies, the one that comes first in the market, so the base if it is either."""
    is_fx = exchange_options.equity == CASH
    takes_got = np.where(
        is_fx,
        exchange_options.receive_currency < exchange_options.pay_currency,
        exchange_options.receive_equity == CASH,
    )
    currency = np.where(takes_got, exchange_options.receive_currency, exchange_options.pay_currency)
    amount = np.where(takes_got, exchange_options.receive_amount, exchange_options.pay_amount)
    since = np.full(len(is_fx), -np.inf)
    return Notionals(
        exchange_options.trade, np.where(is_fx, FX, EQUITY), currency, amount, since, exchange_options.expiry, -since
    )


def of_baskets(own: Baskets) -> Notionals:
    never = np.full(len(own), np.inf)
    amount = np.abs(own.quantity) * own.strike
    return Notionals(own.trade, np.full(len(own), EQUITY), own.currency, amount, -never, own.expiry, never)


def of_payments(flows: Flows) -> Notionals:
    """The last payment in the currency chosen as for exchanges. A trade with a second currency counts as FX."""
    flows = flows[np.lexsort([-flows.payment, flows.currency, flows.trade])]
    own = flows[starts_run(flows.trade)]
    is_fx = own.currency != flows.currency[ends_run(flows.trade)]
    never = np.full(len(own), np.inf)
    classes = np.where(is_fx, FX, RATES)
    return Notionals(own.trade, classes, own.currency, np.abs(own.amount), -never, own.payment, never)
