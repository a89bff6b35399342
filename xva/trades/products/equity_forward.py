"""A purchase of shares at a set price on a later date."""

import difflib
from functools import partial

import numpy as np

from ...arrays import Integers
from ...models.market import Market
from ..columns import Columns
from ..contracts import CASH, FITTED_METHODS, Assets, exchange_options
from ..plausibility import doubt_strikes
from ..product import Product, TradeTerms, maturity, position

SHARE_COLUMNS = ("equity", "quantity", "strike", "position", "currency")


def equity_code(market: Market, name: str, named: bool = False) -> int:
    """Return an equity's place in the market's `equity_names`. The error is `named` for a cell that has several."""
    if name not in market.equities:
        close = difflib.get_close_matches(name, market.equities, n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        subject = f"{name!r} is " if named else ""
        raise ValueError(f"{subject}unknown; add it under market.equities{hint}")
    return market.equity_names.index(name)


def currencies_of(columns: Columns, equity: Integers) -> Integers:
    """Return the currency of each row's equity, or -1 where that is unknown, and check any stated `currency`."""
    market = columns.reference.market
    rows = [market.currencies.index(market.equities[name].currency) for name in market.equity_names]
    currency = np.array([*rows, -1])[equity]
    stated = columns.filled("currency") & (equity >= 0)
    foreign = columns[stated].currency("currency") != currency[stated]
    message = "is not the equity's; a strike in another currency is not supported"
    columns[stated].unsupported(foreign, "currency", message)
    return currency


def shares_and_price(columns: Columns) -> tuple[Assets, Assets]:
    """Read the two sides of each trade: the shares, and the cash that they cost at the strike."""
    equity = columns.named("equity", partial(equity_code, columns.reference.market))
    quantity = columns.amount("quantity")
    currency = currencies_of(columns, equity)
    strike = columns.amount("strike")
    doubt_strikes(columns, equity, strike)
    price = Assets(currency, np.full(len(equity), CASH), quantity * strike)
    return Assets(currency, equity, quantity), price


def read(columns: Columns) -> TradeTerms:
    end = maturity(columns)
    sign = position(columns)
    shares, price = shares_and_price(columns)
    forwards = exchange_options(columns.trades, end, sign, shares, price, buys=True, optional=False)
    return TradeTerms(columns, exchange_options=forwards)


PRODUCTS = {"equity_forward": Product((*SHARE_COLUMNS, "maturity"), read, FITTED_METHODS)}
