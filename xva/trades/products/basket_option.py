"""A European call or put on an average of several shares."""

import numpy as np

from ...arrays import Floats, Integers, ramps
from ..columns import Columns
from ..contracts import FITTED_METHODS, OPTION_TYPES, Baskets, Payoff
from ..product import PREMIUM_COLUMNS, Product, TradeTerms, expiry, position, premiums
from .equity_forward import currencies_of, equity_code

SHARED_COLUMNS = ("quantity", "strike", "position", "currency", "expiry")
_ROUNDED_WEIGHTS = 1e-3  # three times 0.333 is meant to be 1


def members(columns: Columns, averaged: bool) -> tuple[Integers, Floats]:
    """Each row's currency, and its [row, equity] weights, which by default are 1, or add up to 1 if `averaged`."""
    market = columns.reference.market
    lists = list[list[int]]()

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
    counts = sizes[chosen]
    firsts = (np.cumsum(sizes) - sizes)[chosen]
    rows = np.repeat(np.arange(len(counts)), counts)
    places = ramps(counts)
    equities = np.array([code for own in lists for code in own], dtype=int)
    shares = 1.0 / counts[rows] ** averaged
    if (stated := columns.filled("weights") & (counts > 0)).any():
        given = columns[stated].amounts("weights")
        columns[stated].reject(given.count != counts[stated], "weights", "needs one weight for each of `equities`")
        sums = np.append(0, np.cumsum(given.values))
        is_empty = (sums[given.first + given.count] == sums[given.first]) & (given.count > 0)
        columns[stated].reject(is_empty, "weights", "are all 0")
        own = stated[rows] & (np.append(0, given.count)[np.cumsum(stated)][rows] > 0)
        shares[own] = given.at(np.cumsum(stated)[rows[own]] - 1, places[own])
    weights = np.zeros((len(counts), len(market.equities)))
    weights[rows, equities[firsts[rows] + places]] = shares
    return currencies_of(columns, np.array([*(own[0] for own in lists), -1])[chosen]), weights


def side(columns: Columns) -> Floats:
    return np.where(columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"], 1.0, -1.0)


def basket_deals(
    columns: Columns,
    payoff: Integers | int,
    currency: Integers,
    weights: Floats,
    sides: Floats | float,
    pricer: Integers | int = -1,
) -> TradeTerms:
    sign = position(columns)
    none = np.zeros_like(currency)
    terms = (sign * columns.amount("quantity"), columns.amount("strike"), none + sides, weights)
    baskets = Baskets(columns.trades, currency, expiry(columns), *terms, none + payoff, none, none + pricer)  # type: ignore[arg-type]
    return TradeTerms(columns, payments=premiums(columns, sign), baskets=baskets)


def read(columns: Columns) -> TradeTerms:
    currency, weights = members(columns, averaged=True)
    payoff = columns.choice("average", {"arithmetic": Payoff.ARITHMETIC, "geometric": Payoff.GEOMETRIC})
    total = np.where((payoff == Payoff.GEOMETRIC) & (currency >= 0), weights.sum(axis=1), 1.0)
    is_off = np.abs(total - 1) > _ROUNDED_WEIGHTS * 1.001
    columns.reject(is_off, "weights", "are the powers of a geometric average, and must add up to 1")
    return basket_deals(columns, payoff, currency, weights / np.maximum(total, 0.5)[:, None], side(columns))


_COLUMNS = ("equities", "weights", "average", "option_type", *SHARED_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {"basket_option": Product(_COLUMNS, read, FITTED_METHODS)}
