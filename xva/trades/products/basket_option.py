"""A European call or put on an average of several shares."""

import numpy as np

from xva.arrays import Floats, Integers, ramps
from xva.trades.columns import Columns
from xva.trades.contracts import Baskets
from xva.trades.exchanging import OPTION_TYPES
from xva.trades.product import PREMIUM_COLUMNS, Deals, Product, expiry, position, premiums
from xva.trades.products.equity_forward import currencies_of, equity_code

_ROUNDED_WEIGHTS = 1e-3  # three times 0.333 is meant to be 1


def members(columns: Columns) -> tuple[Integers, Floats]:
    """Each row's currency, and its [row, equity] weights, which are equal and add up to 1 unless they are given."""
    market, lists = columns.reference.market, list[list[int]]()

    def code_of(cell: str) -> int:
        codes = [equity_code(market, name.strip(), named=True) for name in cell.strip(" ;").split(";")]
        if len(set(codes)) < len(codes):
            raise ValueError("names an equity twice")
        if len({market.equities[market.equity_names[code]].currency for code in codes}) > 1:
            raise ValueError("must all be in one currency")
        lists.append(codes)
        return len(lists) - 1

    chosen = columns.named("equities", code_of)
    sizes = np.array([*map(len, lists), 0])  # the last entry serves the rows that were refused
    counts, firsts = sizes[chosen], (np.cumsum(sizes) - sizes)[chosen]
    rows, places = np.repeat(np.arange(len(counts)), counts), ramps(counts)
    equities, shares = np.array([code for own in lists for code in own], dtype=int), 1 / counts[rows]
    if (stated := columns.filled("weights") & (counts > 0)).any():
        given = columns[stated].amounts("weights")
        columns[stated].reject(given.count != counts[stated], "weights", "needs one weight for each of `equities`")
        own = stated[rows] & (np.append(0, given.count)[np.cumsum(stated)][rows] > 0)
        shares[own] = given.at(np.cumsum(stated)[rows[own]] - 1, places[own])
    weights = np.zeros((len(counts), len(market.equities)))
    weights[rows, equities[firsts[rows] + places]] = shares
    return currencies_of(columns, np.array([*(own[0] for own in lists), -1])[chosen]), weights


def read(columns: Columns) -> Deals:
    sign, (currency, weights) = position(columns), members(columns)
    columns.choice("average", {"geometric": 0})
    total = weights.sum(axis=1)
    is_off = (np.abs(total - 1) > _ROUNDED_WEIGHTS * 1.001) & (currency >= 0)
    columns.reject(is_off, "weights", "are the powers of a geometric average, and must add up to 1")
    side = np.where(columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"], 1.0, -1.0)
    terms = (sign * columns.amount("quantity"), columns.amount("strike"), side)
    baskets = Baskets(columns.trades, currency, expiry(columns), *terms, weights / np.maximum(total, 0.5)[:, None])
    return Deals(columns, payments=premiums(columns, sign), baskets=baskets)


_COLUMNS = ("equities", "weights", "average", "quantity", "strike", "position", "currency", "expiry", "option_type")
PRODUCT = Product((*_COLUMNS, *PREMIUM_COLUMNS), read)
