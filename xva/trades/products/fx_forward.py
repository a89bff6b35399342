"""An exchange of two currency amounts on one date."""

import numpy as np

from ...arrays import Integers
from ..columns import Columns
from ..flows import Flows
from ..plausibility import doubt_exchange
from ..product import Product, TradeTerms, maturity

AMOUNT_COLUMNS = ("buy_currency", "buy_amount", "sell_currency", "sell_amount")


def currencies(columns: Columns) -> tuple[Integers, Integers]:
    bought = columns.currency("buy_currency")
    sold = columns.currency("sell_currency")
    columns.reject((bought == sold) & (sold >= 0), "sell_currency", "must differ from `buy_currency`")
    return bought, sold


def read(columns: Columns) -> TradeTerms:
    end = maturity(columns)
    bought, sold = currencies(columns)
    received = Flows.fixed(columns.trades, bought, columns.amount("buy_amount"), end)
    paid = Flows.fixed(columns.trades, sold, -columns.amount("sell_amount"), end)
    doubt_exchange(columns, "sell_amount", np.stack([bought, sold]), np.stack([received.amount, -paid.amount]), end)
    return TradeTerms(columns, payments=Flows.join([received, paid]))


PRODUCTS = {"fx_forward": Product((*AMOUNT_COLUMNS, "maturity"), read, delta_only=True)}
