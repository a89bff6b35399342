"""Each trade's notional through time, for the margin schedule."""

import numpy as np

from ..arrays import ends_run, starts_run
from .contracts import CASH, EQUITY, FX, RATES, Baskets, ExchangeOptions, Notionals
from .coupons import Coupons
from .flows import Flows


def of_coupons(coupons: Coupons) -> Notionals:
    """Return the notionals of coupons, which are one leg of each trade, in order. Equal periods in a row are merged."""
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


def of_exchange_options(exchange_options: ExchangeOptions) -> Notionals:
    """Return the cash side of each exchange as its notional.

    Of two currencies, this is the one that comes first in the market, and so the base currency if it is either.
    """
    is_fx = exchange_options.equity == CASH
    is_received = np.where(
        is_fx,
        exchange_options.receive_currency < exchange_options.pay_currency,
        exchange_options.receive_equity == CASH,
    )
    currency = np.where(is_received, exchange_options.receive_currency, exchange_options.pay_currency)
    amount = np.where(is_received, exchange_options.receive_amount, exchange_options.pay_amount)
    since = np.full(len(is_fx), -np.inf)
    return Notionals(
        exchange_options.trade, np.where(is_fx, FX, EQUITY), currency, amount, since, exchange_options.expiry, -since
    )


def of_baskets(baskets: Baskets) -> Notionals:
    """Return quantity times strike as each basket's notional."""
    never = np.full(len(baskets), np.inf)
    amount = np.abs(baskets.quantity) * baskets.strike
    return Notionals(
        baskets.trade, np.full(len(baskets), EQUITY), baskets.currency, amount, -never, baskets.expiry, never
    )


def of_payments(flows: Flows) -> Notionals:
    """Return each trade's last payment as its notional, in the currency that comes first in the market.

    A trade with a second currency counts as FX.
    """
    flows = flows[np.lexsort([-flows.payment, flows.currency, flows.trade])]
    last = flows[starts_run(flows.trade)]
    is_fx = last.currency != flows.currency[ends_run(flows.trade)]
    never = np.full(len(last), np.inf)
    classes = np.where(is_fx, FX, RATES)
    return Notionals(last.trade, classes, last.currency, np.abs(last.amount), -never, last.payment, never)
