"""A swap of two floating legs in one currency."""

from ..columns import Columns, LegColumns
from ..leg_terms import FLOATING_TERMS, LEG_TERMS, check_shared_terms, leg_columns, read_legs
from ..product import Product, TradeTerms


def read(columns: Columns) -> TradeTerms:
    currency = columns.currency("currency")
    received = read_legs(LegColumns(columns, "receive_", ("frequency", "index")), currency, 1, floating=True)
    paid = read_legs(LegColumns(columns, "pay_", ("frequency", "index")), currency, -1, floating=True)
    columns.reject(columns.filled("spread"), "spread", "does not say which leg; use `receive_spread` or `pay_spread`")
    check_shared_terms(received, paid)
    return TradeTerms(columns, {"receive": received, "pay": paid})


_COLUMNS = ("currency", *leg_columns(("receive_", "pay_"), LEG_TERMS + FLOATING_TERMS))
PRODUCTS = {"basis_swap": Product(_COLUMNS, read, delta_only=True)}
