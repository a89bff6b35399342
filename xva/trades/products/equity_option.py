"""A European call or put on shares."""

from xva.trades.columns import Columns
from xva.trades.exchanging import OPTION_TYPES, exchanges
from xva.trades.product import PREMIUM_COLUMNS, Deals, Product, expiry, position, premiums
from xva.trades.products.equity_forward import SHARE_COLUMNS, shares_and_price


def read(columns: Columns) -> Deals:
    sign, calls = position(columns), columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"]
    options = exchanges(columns.trades, expiry(columns), sign, *shares_and_price(columns), calls, optional=True)
    return Deals(columns, payments=premiums(columns, sign), exchanges=options)


PRODUCT = Product((*SHARE_COLUMNS, "expiry", "option_type", *PREMIUM_COLUMNS), read)
