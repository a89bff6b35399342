"""Builds exchanges from an asset and its price."""

from typing import NamedTuple

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers, Mask
from xva_cluster._xva.trades.contracts import Exchanges

OPTION_TYPES = {"call": 1, "put": 0}


class Assets(NamedTuple):
    currency: Integers
    equity: Integers
    amount: Floats


def exchanges(
    trades: Integers, expiry: Floats, sign: Integers, asset: Assets, price: Assets, buys: Mask | bool, optional: bool
) -> Exchanges:
    """The holder gets the asset for the price where it `buys`, and otherwise the price for the asset."""
    got = Assets(*(np.where(buys, one, other) for one, other in zip(asset, price, strict=True)))
    given = Assets(*(np.where(buys, other, one) for one, other in zip(asset, price, strict=True)))
    return Exchanges(trades, expiry, sign.astype(float), np.full(len(trades), optional), *got, *given)
