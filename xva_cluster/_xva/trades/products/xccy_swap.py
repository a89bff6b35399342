"""A cross-currency swap. Each leg is fixed or floating; by default notionals change hands at the start and the end."""

import numpy as np

from xva_cluster._xva.trades.columns import Columns
from xva_cluster._xva.trades.plausibility import doubt_exchange
from xva_cluster._xva.trades.product import Deals, Product
from xva_cluster._xva.trades.products.free_legs import COLUMNS, SIDES, deals_of, read_side


def read(columns: Columns) -> Deals:
    sides = {side: read_side(columns, side, "both") for side in SIDES}
    received, paid = sides["receive"].currency, sides["pay"].currency
    columns.reject((received == paid) & (paid >= 0), "pay_currency", "must differ from `receive_currency`")
    notionals = np.stack([legs.notionals.values[legs.notionals.first] for legs in sides.values()])
    doubt_exchange(columns, "pay_notional", np.stack([received, paid]), notionals, sides["pay"].schedule.start)
    return deals_of(columns, sides)


PRODUCTS = {"xccy_swap": Product(COLUMNS, read, delta_only=True)}
