"""A European option to enter a swap."""

from dataclasses import replace
from functools import partial

import numpy as np

from xva.arrays import Floats
from xva.simulation.bridge import SAME_TIME
from xva.trades.columns import Columns
from xva.trades.contracts import Contracts, RateOptions
from xva.trades.coupons import Coupons
from xva.trades.product import PREMIUM_COLUMNS, Deals, Product, expiry, position, premiums, rows_of
from xva.trades.products import swap


def read(columns: Columns) -> Deals:
    legs, sign, expires = swap.read(columns).legs, position(columns), expiry(columns)
    cash = columns.choice("settlement", {"physical": 0, "cash": 1}) == 1
    options = RateOptions(columns.trades, legs["fixed"].currency, expires, sign.astype(float), cash)
    return Deals(columns, legs, partial(_underlying, columns, expires), options, premiums(columns, sign))


def _underlying(columns: Columns, expiries: Floats, coupons: Coupons) -> Contracts:
    """A first rate that fixes just before the expiry, by its fixing lag, is taken to fix at the expiry."""
    rows, index = rows_of(columns, coupons.trade), coupons.index
    early = np.fmin(coupons.start, index.start) < expiries[rows] - SAME_TIME
    columns.reject(rows[early], "expiry", "must not be after the swap's start, once that is moved to a business day")
    return Contracts(replace(coupons, index=replace(index, fixing=np.maximum(index.fixing, expiries[rows]))).flows())


PRODUCT = Product((*swap.PRODUCT.columns, "expiry", "position", "settlement", *PREMIUM_COLUMNS), read)
