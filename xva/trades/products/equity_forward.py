"""A purchase of shares at a set price on a later date."""

import difflib

import numpy as np

from xva.trades.columns import Columns
from xva.trades.contracts import CASH
from xva.trades.exchanging import Assets, exchanges
from xva.trades.product import Deals, Product, maturity, position

SHARE_COLUMNS = ("equity", "quantity", "strike", "position", "currency")


def shares_and_price(columns: Columns) -> tuple[Assets, Assets]:
    market = columns.reference.market
    codes = {name: code for code, name in enumerate(market.equity_names)}

    def code_of(name: str) -> int:
        if name not in codes:
            hint = "".join(f" (did you mean {close}?)" for close in difflib.get_close_matches(name, codes, n=1))
            raise ValueError(f"unknown; add it under market.equities{hint}")
        return codes[name]

    equity, quantity = columns.named("equity", code_of), columns.amount("quantity")
    # The last entry serves the rows whose equity is unknown.
    currency = np.array([*(market.currencies.index(market.equities[name].currency) for name in codes), -1])[equity]
    stated = columns.filled("currency") & (equity >= 0)
    foreign = columns[stated].currency("currency") != currency[stated]
    columns[stated].reject(foreign, "currency", "is not the equity's; a strike in another currency is not supported")
    price = Assets(currency, np.full(len(equity), CASH), quantity * columns.amount("strike"))
    return Assets(currency, equity, quantity), price


def read(columns: Columns) -> Deals:
    terms = (maturity(columns), position(columns), *shares_and_price(columns))
    return Deals(columns, exchanges=exchanges(columns.trades, *terms, buys=True, optional=False))


PRODUCT = Product((*SHARE_COLUMNS, "maturity"), read)
