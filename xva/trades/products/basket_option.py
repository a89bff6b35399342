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
    """Read each row's currency, and its weights as [row, equity].

    By default the weights of a row's shares are all 1 or, if `averaged`, equal and adding up to 1.
    """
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
    equities = np.array([code for codes in lists for code in codes], dtype=int)
    shares = 1.0 / counts[rows] ** averaged
    if (stated := columns.filled("weights") & (counts > 0)).any():
        given = columns[stated].amounts("weights")
        columns[stated].reject(given.count != counts[stated], "weights", "needs one weight for each of `equities`")
        sums = np.append(0, np.cumsum(given.values))
        is_empty = (sums[given.first + given.count] == sums[given.first]) & (given.count > 0)
        columns[stated].reject(is_empty, "weights", "are all 0")
        has_weight = stated[rows] & (np.append(0, given.count)[np.cumsum(stated)][rows] > 0)
        shares[has_weight] = given.at(np.cumsum(stated)[rows[has_weight]] - 1, places[has_weight])
    weights = np.zeros((len(counts), len(market.equities)))
    weights[rows, equities[firsts[rows] + places]] = shares
    return currencies_of(columns, np.array([*(codes[0] for codes in lists), -1])[chosen]), weights


def side(columns: Columns) -> Floats:
    """Read `option_type`, as 1 for a call and -1 for a put."""
    return np.where(columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"], 1.0, -1.0)


def basket_terms(
    columns: Columns,
    payoff: Integers | int,
    currency: Integers,
    weights: Floats,
    sides: Floats | float,
    pricer: Integers | int = -1,
) -> TradeTerms:
    """Read the columns that all baskets share, and return the terms. `with_methods` chooses their methods later."""
    sign = position(columns)
    quantity = sign * columns.amount("quantity")
    strike = columns.amount("strike")
    zeros = np.zeros_like(currency)  # adding these gives each row a copy of a single value
    baskets = Baskets(
        trade=columns.trades,
        currency=currency,
        expiry=expiry(columns),
        quantity=quantity,
        strike=strike,
        side=zeros + sides,  # type: ignore[arg-type]
        weights=weights,
        payoff=zeros + payoff,
        method=zeros,
        pricer=zeros + pricer,
    )
    return TradeTerms(columns, payments=premiums(columns, sign), baskets=baskets)


def read(columns: Columns) -> TradeTerms:
    currency, weights = members(columns, averaged=True)
    payoff = columns.choice("average", {"arithmetic": Payoff.ARITHMETIC, "geometric": Payoff.GEOMETRIC})
    total = np.where((payoff == Payoff.GEOMETRIC) & (currency >= 0), weights.sum(axis=1), 1.0)
    is_off = np.abs(total - 1) > _ROUNDED_WEIGHTS * 1.001
    columns.reject(is_off, "weights", "are the powers of a geometric average, and must add up to 1")
    return basket_terms(columns, payoff, currency, weights / np.maximum(total, 0.5)[:, None], side(columns))


_COLUMNS = ("equities", "weights", "average", "option_type", *SHARED_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {"basket_option": Product(_COLUMNS, read, FITTED_METHODS)}
