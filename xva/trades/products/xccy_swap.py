"""A cross-currency swap. Each leg is fixed or floating; by default notionals change hands at the start and the end."""

import numpy as np

from ..columns import Columns
from ..plausibility import doubt_exchange
from ..product import Product, TradeTerms
from .free_legs import COLUMNS, SIDES, read_side, trade_terms


def read(columns: Columns) -> TradeTerms:
    sides = {side: read_side(columns, side, "both") for side in SIDES}
    received = sides["receive"].currency
    paid = sides["pay"].currency
    columns.reject((received == paid) & (paid >= 0), "pay_currency", "must differ from `receive_currency`")
    notionals = np.stack([legs.notionals.values[legs.notionals.first] for legs in sides.values()])
    doubt_exchange(columns, "pay_notional", np.stack([received, paid]), notionals, sides["pay"].schedule.start)
    return trade_terms(columns, sides)


PRODUCTS = {"xccy_swap": Product(COLUMNS, read, delta_only=True)}
