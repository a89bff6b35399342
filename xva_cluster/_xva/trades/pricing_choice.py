"""Decides which of a product's rows are valued by a formula, and which by a fitted function."""

from dataclasses import replace

import numpy as np

from xva_cluster._xva.trades.contracts import CASH, METHODS, Baskets, Exchanges, Payoff
from xva_cluster._xva.trades.exercises import is_bermudan
from xva_cluster._xva.trades.product import Deals, rows_of

_FORMULA, _REGRESSION, _SURROGATE = map(METHODS.index, ("formula", "regression", "gaussian_process"))


def with_methods(deals: Deals, product: str) -> Deals:
    """The job's choice for the product; otherwise a formula where there is one, and else regression."""
    reference, exchanges = deals.columns.reference, deals.exchanges
    is_local, chosen = reference.market.has_local_volatility, reference.pricing.methods.get(product)
    equity = exchanges.equity
    is_fitted = (equity != CASH) & (bool(chosen) | exchanges.optional & np.append(is_local, False)[equity])
    is_fitted &= ~is_bermudan(deals.columns)[rows_of(deals.columns, exchanges.trade)]  # they have a method of their own
    own = Baskets.join([deals.baskets, _as_baskets(exchanges[is_fitted], len(is_local))])
    if not len(own):
        return deals
    has_formula = np.isin(own.payoff, [Payoff.GEOMETRIC, Payoff.DIGITAL]) & ~own.weights[:, is_local].any(axis=1)
    usual = np.where(own.payoff == Payoff.CUSTOM, _SURROGATE, np.where(has_formula, _FORMULA, _REGRESSION))
    method = np.full(len(own), METHODS.index(chosen)) if chosen else usual
    return replace(deals, exchanges=exchanges[~is_fitted], baskets=replace(own, method=method))


def _as_baskets(own: Exchanges, equities: int) -> Baskets:
    buys, none = own.got_equity != CASH, np.zeros(len(own), dtype=np.int64)
    shares, price = np.where(buys, own.got_amount, own.given_amount), np.where(buys, own.given_amount, own.got_amount)
    weights = own.equity[:, None] == np.arange(equities)
    terms = own.sign * shares, price / shares, np.where(buys, 1.0, -1.0), weights.astype(float)
    payoff = np.where(own.optional, Payoff.ARITHMETIC, Payoff.FORWARD)
    return Baskets(own.trade, own.got_currency, own.expiry, *terms, payoff, none, none - 1)
