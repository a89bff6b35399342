"""A European option to exchange two currency amounts."""

import numpy as np

from ..columns import Columns
from ..contracts import CASH, OPTION_TYPES, Assets, exchange_options
from ..plausibility import doubt_exchange
from ..product import PREMIUM_COLUMNS, Product, TradeTerms, expiry, position, premiums
from .fx_forward import AMOUNT_COLUMNS, currencies


def read(columns: Columns) -> TradeTerms:
    bought, sold = currencies(columns)
    cash = np.full(len(columns.trades), CASH)
    sign = position(columns)
    assets = Assets(bought, cash, columns.amount("buy_amount")), Assets(sold, cash, columns.amount("sell_amount"))
    calls = columns.choice("option_type", OPTION_TYPES, OPTION_TYPES["call"]) == OPTION_TYPES["call"]
    expires = expiry(columns)
    amounts = np.stack([asset.amount for asset in assets])
    doubt_exchange(columns, "sell_amount", np.stack([bought, sold]), amounts, expires, may_be_off_market=True)
    options = exchange_options(columns.trades, expires, sign, *assets, calls, optional=True)
    return TradeTerms(columns, payments=premiums(columns, sign), exchange_options=options)


PRODUCTS = {"fx_option": Product((*AMOUNT_COLUMNS, "expiry", "position", "option_type", *PREMIUM_COLUMNS), read)}
