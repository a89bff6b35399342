"""Turns the rows of a trade table into contracts, product by product."""

import numpy as np

from xva_cluster._jobs.inputs.table import Table
from xva_cluster._jobs.spec.trade_columns import ParsedTable, TradeColumns, choices
from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.pricing_choice import with_methods
from xva_cluster._xva.trades.product import Deals
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import Reference

PRODUCT_COLUMNS = list(dict.fromkeys(column for product in PRODUCTS.values() for column in product.columns))
MOST_COUPONS = 100_000_000


def product_codes(table: Table) -> Integers:
    """Positions in PRODUCTS, or -1."""
    return choices(table.text("product").fill_null("swap"), {name: k for k, name in enumerate(PRODUCTS)}, -1)


def read_deals(parsed: ParsedTable, kept: Mask, reference: Reference) -> dict[str, Deals]:
    """By product. The `kept` rows make up the book."""
    table, deals = parsed.table, {}
    kinds, trade_of_row = product_codes(table), np.cumsum(kept) - 1
    for kind, (name, product) in enumerate(PRODUCTS.items()):
        if len(rows := np.flatnonzero(kept & (kinds == kind))):
            columns = TradeColumns(parsed, name, reference, rows, trade_of_row[rows])
            for column in table.columns:
                if column in PRODUCT_COLUMNS and column not in product.columns:
                    columns.reject(columns.filled(column), column, f"this {name} has no such term; clear the cell")
            deals[name] = with_methods(product.read(columns), name)
    return deals


def read_contracts(table: Table, kept: Mask, reference: Reference) -> Contracts:
    """Raises all the table's problems, with those that show only in the coupons of otherwise sound rows."""
    parsed = ParsedTable(table)
    deals = read_deals(parsed, kept, reference).values()
    sound = ~(table.faulty | parsed.unread)[kept]
    coupons = sum((own.coupon_counts(sound) for own in deals), np.zeros(len(sound)))
    if coupons.sum() > MOST_COUPONS:
        message = (
            f"the book has {coupons.sum():,.0f} coupons, over the limit of {MOST_COUPONS:,}; this trade has the most"
        )
        table.complain(np.arange(len(table)) == np.flatnonzero(kept)[coupons.argmax()], "trade_id", message)
        table.raise_problems()
    parts = [part for own in deals for part in own.contracts(sound)]
    table.raise_problems()
    return Contracts.join(parts)
