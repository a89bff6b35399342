"""A swap of two floating legs in one currency."""

from xva_cluster._xva.trades.columns import Columns, LegColumns
from xva_cluster._xva.trades.leg_pairs import check_shared_terms
from xva_cluster._xva.trades.leg_terms import FLOATING_TERMS, LEG_TERMS, leg_columns, read_legs
from xva_cluster._xva.trades.product import Deals, Product


def read(columns: Columns) -> Deals:
    currency = columns.currency("currency")
    received = read_legs(LegColumns(columns, "receive_", ("frequency", "index")), currency, 1, floating=True)
    paid = read_legs(LegColumns(columns, "pay_", ("frequency", "index")), currency, -1, floating=True)
    columns.reject(columns.filled("spread"), "spread", "does not say which leg; use `receive_spread` or `pay_spread`")
    check_shared_terms(received, paid)
    return Deals(columns, {"receive": received, "pay": paid})


_COLUMNS = ("currency", *leg_columns(("receive_", "pay_"), LEG_TERMS + FLOATING_TERMS))
PRODUCTS = {"basis_swap": Product(_COLUMNS, read, delta_only=True)}
