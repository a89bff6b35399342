"""Turns the rows of a trade table into contracts, product by product."""

from collections.abc import Collection

import numpy as np

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.exercises import EXPIRED
from xva_cluster._xva.trades.product import TradeTerms, with_methods
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import Reference

from ...inputs.table import Table
from .columns import ParsedTable, TradeColumns, choices

PRODUCT_COLUMNS = list(dict.fromkeys(column for product in PRODUCTS.values() for column in product.columns))
MOST_COUPONS = 100_000_000


def product_codes(table: Table) -> Integers:
    """Return each row's product as a position in PRODUCTS, or -1 if it is unknown. An empty cell means a swap."""
    return choices(table.text("product").fill_null("swap"), {name: k for k, name in enumerate(PRODUCTS)}, -1)


def read_trade_terms(parsed: ParsedTable, kept: Mask, reference: Reference) -> dict[str, TradeTerms]:
    """Return the trades' terms by product. The `kept` rows make up the book."""
    table = parsed.table
    terms = {}
    kinds = product_codes(table)
    trade_of_row = np.cumsum(kept) - 1
    for kind, (name, product) in enumerate(PRODUCTS.items()):
        if len(rows := np.flatnonzero(kept & (kinds == kind))):
            columns = TradeColumns(parsed, name, reference, rows, trade_of_row[rows])
            for column in table.columns:
                if column in PRODUCT_COLUMNS and column not in product.columns:
                    columns.reject(columns.filled(column), column, f"this {name} has no such term; clear the cell")
            terms[name] = with_methods(product.read(columns), name)
    return terms


def read_contracts(table: Table, kept: Mask, reference: Reference) -> Contracts:
    """Return the contracts of the `kept` rows.

    All the table's problems are raised together, with those that show only in the coupons of otherwise sound rows.
    """
    parsed = ParsedTable(table)
    return _roll_out(parsed, kept, read_trade_terms(parsed, kept, reference).values())


def read_live_contracts(parsed: ParsedTable, reference: Reference) -> tuple[Contracts, Mask]:
    """Return the contracts of the trades that have not ended and are supported, and a mask of their rows.

    Problems are raised as by `read_contracts`.
    """
    table = parsed.table
    kept = np.ones(len(table), dtype=bool)
    terms = read_trade_terms(parsed, kept, reference)
    for product, product_terms in terms.items():
        product_terms.mark_ended(~(table.faulty | parsed.unread))
        _check_ended(parsed, product, product_terms)
    if parsed.ended or parsed.unsupported:
        kept[[*parsed.ended, *parsed.unsupported]] = False
        terms = read_trade_terms(parsed, kept, reference)
    return _roll_out(parsed, kept, terms.values()), kept


def _check_ended(parsed: ParsedTable, product: str, terms: TradeTerms) -> None:
    """Check what an expired option may leave behind: a premium to pay, or the swap that it was exercised into."""
    columns = terms.columns
    has_expired = np.isin(columns.trades, [row for row, reason in parsed.ended.items() if reason == EXPIRED])
    message = "is still to come, but the option has expired; enter the premium alone, as a `legs` trade"
    columns.reject(has_expired & np.isin(columns.trades, terms.payments.trade), "premium_date", message)
    if terms.options is not None:
        message = f"this {product} has expired, and is left out; if it was exercised, enter its swap"
        rows = columns.trades[has_expired & ~terms.options.cash]
        parsed.ending_doubts.add(np.isin(np.arange(len(parsed.table)), rows), "settlement", message)


def _roll_out(parsed: ParsedTable, kept: Mask, terms: Collection[TradeTerms]) -> Contracts:
    """Roll the sound trades' terms out into coupons and options, and raise the table's problems if it has any."""
    table = parsed.table
    sound = ~(table.faulty | parsed.unread)[kept]
    coupons = sum((product_terms.coupon_counts(sound) for product_terms in terms), np.zeros(len(sound)))
    if coupons.sum() > MOST_COUPONS:
        message = (
            f"the book has {coupons.sum():,.0f} coupons, over the limit of {MOST_COUPONS:,}; this trade has the most"
        )
        table.complain(np.arange(len(table)) == np.flatnonzero(kept)[coupons.argmax()], "trade_id", message)
        table.raise_problems()
    pieces = [piece for product_terms in terms for piece in product_terms.contracts(sound)]
    table.raise_problems()
    return Contracts.join([Contracts(), *pieces])
