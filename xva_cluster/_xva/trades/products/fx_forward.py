"""An exchange of two currency amounts on one date."""

import numpy as np

from xva_cluster._xva.arrays import Integers
from xva_cluster._xva.trades.columns import Columns
from xva_cluster._xva.trades.flows import Flows
from xva_cluster._xva.trades.plausibility import doubt_exchange
from xva_cluster._xva.trades.product import Deals, Product, maturity

AMOUNT_COLUMNS = ("buy_currency", "buy_amount", "sell_currency", "sell_amount")


def currencies(columns: Columns) -> tuple[Integers, Integers]:
    bought, sold = columns.currency("buy_currency"), columns.currency("sell_currency")
    columns.reject((bought == sold) & (sold >= 0), "sell_currency", "must differ from `buy_currency`")
    return bought, sold


def read(columns: Columns) -> Deals:
    end, (bought, sold) = maturity(columns), currencies(columns)
    received = Flows.fixed(columns.trades, bought, columns.amount("buy_amount"), end)
    paid = Flows.fixed(columns.trades, sold, -columns.amount("sell_amount"), end)
    doubt_exchange(columns, "sell_amount", np.stack([bought, sold]), np.stack([received.amount, -paid.amount]), end)
    return Deals(columns, payments=Flows.join([received, paid]))


PRODUCTS = {"fx_forward": Product((*AMOUNT_COLUMNS, "maturity"), read, delta_only=True)}
