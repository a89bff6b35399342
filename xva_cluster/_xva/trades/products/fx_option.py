"""A European option to exchange two currency amounts."""

import numpy as np

from xva_cluster._xva.trades.columns import Columns
from xva_cluster._xva.trades.contracts import CASH
from xva_cluster._xva.trades.exchanging import OPTION_TYPES, Assets, exchanges
from xva_cluster._xva.trades.plausibility import doubt_exchange
from xva_cluster._xva.trades.product import PREMIUM_COLUMNS, Deals, Product, expiry, position, premiums
from xva_cluster._xva.trades.products.fx_forward import AMOUNT_COLUMNS, currencies


def read(columns: Columns) -> Deals:
    (bought, sold), cash, sign = currencies(columns), np.full(len(columns.trades), CASH), position(columns)
    assets = Assets(bought, cash, columns.amount("buy_amount")), Assets(sold, cash, columns.amount("sell_amount"))
    calls = columns.choice("option_type", OPTION_TYPES, OPTION_TYPES["call"]) == OPTION_TYPES["call"]
    expires = expiry(columns)
    amounts = np.stack([asset.amount for asset in assets])
    doubt_exchange(columns, "sell_amount", np.stack([bought, sold]), amounts, expires, may_be_off_market=True)
    options = exchanges(columns.trades, expires, sign, *assets, calls, optional=True)
    return Deals(columns, payments=premiums(columns, sign), exchanges=options)


PRODUCTS = {"fx_option": Product((*AMOUNT_COLUMNS, "expiry", "position", "option_type", *PREMIUM_COLUMNS), read)}
