"""A fixed against floating interest rate swap.

A swap has no pricer of its own. This module only reads its two legs. `TradeTerms.contracts` in xva/trades/product.py
rolls them out into coupons and then cash flows, which xva/pricing/flow_values.py values and xva/pricing/netting.py nets
for the value kernel. xva/trades/__init__.py lists every step.
"""

from ..columns import Columns, LegColumns
from ..leg_terms import FLOATING_TERMS, LEG_TERMS, check_shared_terms, doubt_default_day_count, leg_columns, read_legs
from ..product import Product, TradeTerms, fixed_side


def read(columns: Columns) -> TradeTerms:
    """Read the fixed and the floating leg of all the swaps. `direction` gives the legs their opposite signs."""
    currency = columns.currency("currency")
    side = fixed_side(columns)
    fixed = read_legs(LegColumns(columns, "fixed_", ("frequency", "rate")), currency, side, floating=False)
    floating = read_legs(LegColumns(columns, "float_", ("frequency",)), currency, -side, floating=True)
    check_shared_terms(fixed, floating)
    doubt_default_day_count(fixed, floating.resets.index)
    return TradeTerms(columns, {"fixed": fixed, "float": floating})


_LEGS = (*leg_columns(("fixed_", "float_"), LEG_TERMS), *leg_columns(("float_",), FLOATING_TERMS))
COLUMNS = ("currency", "direction", "fixed_rate", *_LEGS)
PRODUCTS = {"swap": Product(COLUMNS, read, delta_only=True)}
