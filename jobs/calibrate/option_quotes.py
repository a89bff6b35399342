"""Reads quotes of European options on an FX rate or a share."""

from collections.abc import Callable

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.calibration.quoting import OptionQuotes

from .context import Context
from .quote_table import open_quotes, read_expiries, read_weights, refuse_remote, with_prices

_HIGHEST_VOLATILITY = 5.0


def read_option_quotes(
    context: Context, file: str, currency: str, spot: float, yield_integral: Callable[[Floats], Floats]
) -> OptionQuotes:
    """Strikes and prices are in `currency`, per unit of an asset whose yield up to each time is `yield_integral`."""
    columns = open_quotes(context, file, ["expiry"], ["volatility", "price"], ["option_type"])
    table = columns.parsed.table
    expiry = read_expiries(columns)
    weight = read_weights(columns)
    strike = columns.amount("strike", np.nan)
    price = columns.amount("price", np.nan)
    volatility = table.rate("volatility", largest_bare=2)
    outside = (volatility <= 0) | (volatility > _HIGHEST_VOLATILITY)
    columns.reject(outside, "volatility", f"must be above 0 and at most {_HIGHEST_VOLATILITY:.0%}")
    sides = columns.choice("option_type", {"call": 1, "put": -1, "straddle": 0}, 1)
    columns.reject(columns.filled("price") & ~columns.filled("option_type"), "option_type", "a price needs it")
    table.raise_problems()

    discount = np.exp(-context.market.rates[currency].curve.integral(expiry))
    forward = spot * np.exp(-yield_integral(expiry)) / discount
    strike = np.where(np.isnan(strike), forward, strike)
    quotes = OptionQuotes(table.rows, expiry, strike, forward, discount, volatility, weight)
    quotes = with_prices(quotes, columns, "price", price, sides.astype(float), _HIGHEST_VOLATILITY)
    refuse_remote(quotes, columns)
    return quotes


def read_equity_quotes(context: Context, name: str, file: str) -> OptionQuotes:
    share = context.market.equities[name]
    return read_option_quotes(context, file, share.currency, share.spot, lambda times: share.dividend_yield * times)


def read_fx_quotes(context: Context, currency: str, file: str) -> OptionQuotes:
    market = context.market
    foreign = market.rates[currency].curve
    return read_option_quotes(context, file, market.base_currency, market.spot(currency), foreign.integral)
