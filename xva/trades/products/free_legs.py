"""A received leg, a paid leg or both: each fixed or floating, in its own currency, and with or without its notional."""

from dataclasses import replace

import numpy as np

from ..columns import Columns, LegColumns
from ..leg_terms import FLOATING_TERMS, LEG_TERMS, check_shared_terms, doubt_default_day_count, leg_columns, read_legs
from ..legs import Legs
from ..product import Product, TradeTerms

SIDES = {"receive": 1, "pay": -1}
EXCHANGES = {"none": 0, "initial": 1, "final": 2, "both": 3}
_TERMS = ("currency", "exchange", *LEG_TERMS, *FLOATING_TERMS)
COLUMNS = (*leg_columns(("receive_", "pay_"), _TERMS), "receive_rate", "pay_rate")


def read_side(columns: Columns, side: str, usual_exchange: str) -> Legs:
    """Read the received or the paid leg of each trade. A leg floats unless it has a fixed rate."""
    leg = LegColumns(columns, f"{side}_", ("currency", "notional", "frequency", "rate", "index"))
    floating = ~leg.has_prefixed("rate")
    for term in FLOATING_TERMS:
        leg.reject(~floating & leg.has_prefixed(term), term, f"a leg with a `{side}_rate` has no {term}; clear one")
    exchange = leg.read("choice", "exchange", EXCHANGES, EXCHANGES[usual_exchange])
    legs = read_legs(leg, leg.read("currency", "currency"), SIDES[side], floating)
    return replace(
        legs, initial_exchange=exchange & EXCHANGES["initial"] > 0, final_exchange=exchange & EXCHANGES["final"] > 0
    )


def trade_terms(columns: Columns, sides: dict[str, Legs]) -> TradeTerms:
    """Check the received and the paid legs against each other, and return the trades' terms."""
    floaters = np.concatenate([legs.trade[legs.resets.floating] for legs in sides.values()])
    all_fixed = ~np.isin(columns.trades, floaters)
    for term in FLOATING_TERMS:
        columns.reject(all_fixed & columns.filled(term), term, "the trade has no floating leg; clear the cell")
    received = sides["receive"]
    paid = sides["pay"]
    check_shared_terms(received[np.isin(received.trade, paid.trade)], paid[np.isin(paid.trade, received.trade)])
    for legs in sides.values():
        doubt_default_day_count(legs, legs.resets.index)
    return TradeTerms(columns, sides)


def read(columns: Columns) -> TradeTerms:
    has = {side: np.logical_or.reduce([columns.filled(f"{side}_{t}") for t in ("rate", *_TERMS)]) for side in SIDES}
    columns.reject(~has["receive"] & ~has["pay"], "product", "has no leg; fill the `receive_` or `pay_` columns")
    return trade_terms(columns, {side: read_side(columns[has[side]], side, "none") for side in SIDES})


PRODUCTS = {"legs": Product(COLUMNS, read, delta_only=True)}
