"""Rewrites a trade table's cells from the forms that desks export to our own. A run stores the result."""

import re

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.dates.clock import add_months
from xva_cluster._xva.trades.products import PRODUCTS

from ...inputs import number_cells, time_cells
from ...inputs.grid import matches
from ...inputs.headers import REFERENCE_NPV, HeaderSource
from ...inputs.scalars import MINUS_SIGNS, PLACEHOLDER, TENOR
from ...inputs.table import SPREADSHEET_ERROR, Table
from .columns import choices
from .contracts import PRODUCT_COLUMNS
from .words import STATUS, VALUES, word_key

ZERO = r"[€$£]? ?-?0+(?:[.,]0*)? ?(?:%|(?i:bps?)|[€$£])?"
_NO_DATE = r"(?:1899-12-3[01]|1900-01-0[01]|9999-12-31|00/01/1900|1/0/1900)(?: 00:00:00)?"
_TAKES_NONE = ("calendar", "rule", "exchange")  # `none` and `null` are among their values
_NAME_COLUMNS = ("equity", "equities", "pricer")  # NA is a ticker
_RATE_STRIKES = {"cap": "cap_rate", "floor": "floor_rate", "swaption": "fixed_rate"}
_ONE_FLOATING_LEG = ("cap", "floor", "collar", "fra")
_CURRENCY_SIGNS = {"€": "EUR", "£": "GBP|EGP", "¥": "JPY|CNY|CNH", "₹": "INR", "$": "..D|MXN|BRL|CLP|COP|ARS"}
# Where a desk signs its notionals, these are 1 for the side that is usually negative.
_NEGATIVE_SIDES = {"direction": {"pay_fixed": 1, "receive_fixed": 0}, "position": {"short": 1, "long": 0}}


def translate_words(table: Table) -> None:
    """Replace desks' words for directions, products, frequencies and the like by ours."""
    for column in table.columns:
        kind = "frequency" if column.endswith("frequency") else column
        if kind in VALUES and kind != STATUS:
            cells = table.text(column)
            words: list[str] = cells.unique().drop_nulls().to_list()
            meanings = {word: VALUES[kind].get(word_key(word), word) for word in words}
            if changes := {word: ours for word, ours in meanings.items() if word_key(word) != word_key(ours)}:
                table.rewrite(as_mask(cells.is_in(list(changes))), column, cells.replace(changes))


def tidy_cells(table: Table, kinds: Integers) -> None:
    """Rewrite the cells of an export into the form that the products read.

    `kinds` gives each row's product as a position in PRODUCTS, or -1 for a row that is left out.
    """
    _move_shared_columns(table, kinds)
    for column in [column for column in table.columns if column in (*PRODUCT_COLUMNS, REFERENCE_NPV)]:
        _clear_placeholders(table, kinds, column)
    _move_sides(table, kinds)
    _clear_zeros(table)
    for column in [column for column in table.columns if column in PRODUCT_COLUMNS]:
        _clear_unused(table, kinds, column)
        if column.endswith(("notional", "amount", "premium", "quantity")):
            _check_currency(table, column)
            _drop_signs(table, column)
        elif column.endswith(("start", "maturity", "expiry", "_date")):
            _check_swapped(table, column)
    for column in [column for column in table.columns if column.endswith("maturity")]:
        _count_from_start(table, column)


def _is_unused(kinds: Integers, column: str) -> Mask:
    """Return the rows whose product has no such column."""
    if column == REFERENCE_NPV:
        return np.zeros(len(kinds), dtype=bool)
    return np.array([*(column not in product.columns for product in PRODUCTS.values()), False])[kinds]


def _clear_placeholders(table: Table, kinds: Integers, column: str) -> None:
    """Empty the cells that say N/A. Empty a failed look-up or a zero only where the product has no such term."""
    cells = table.text(column)
    is_blank = matches(cells, PLACEHOLDER)
    if is_blank.any() and column.endswith(_TAKES_NONE):
        is_blank &= ~matches(cells, "(?i:none|null)")
    is_blank &= column not in _NAME_COLUMNS
    if len(unused := np.flatnonzero(_is_unused(kinds, column) & table.filled(column))):
        is_blank[unused] = matches(
            cells.gather(unused), f"{PLACEHOLDER}|{ZERO}|{SPREADSHEET_ERROR}|{_NO_DATE}|(?i:nan)"
        )
    table.rewrite(is_blank, column, None)


def _move_shared_columns(table: Table, kinds: Integers) -> None:
    """Move terms from the columns that several products share to each product's own.

    Exports keep every option's strike in one column, and a cap's or FRA's terms under a swap's floating leg.
    """
    names = list(PRODUCTS)
    if "strike" in table.columns:
        for product, column in _RATE_STRIKES.items():
            _move(table, kinds == names.index(product), "strike", column)
    for source in [column for column in table.columns if column.startswith("float_")]:
        target = source.removeprefix("float_")
        takers = [names.index(product) for product in _ONE_FLOATING_LEG if target in PRODUCTS[product].columns]
        _move(table, np.isin(kinds, takers), source, target)


def _move(table: Table, rows: Mask, source: str, target: str) -> None:
    """Move the cells of these rows, where the target is empty. Each takes its header's unit with it."""
    if not rows.any():
        return
    cells = table.text(source)
    shifts = table.notation.header_shifts
    has_unit = cells.str.contains(number_cells.UNIT).fill_null(True)
    # A header's shift is the number of decimal places by which its unit moves a number.
    unit = {2: "%", 4: "bp"}.get(shifts.get(source, 0), "")
    is_same_unit = shifts.get(source) == shifts.get(target)
    rows = rows & table.filled(source) & ~matches(cells, PLACEHOLDER) & (bool(unit) | is_same_unit | as_mask(has_unit))
    moved = rows & (~table.filled(target) | matches(table.text(target), PLACEHOLDER))
    table.rewrite(moved, target, cells.zip_with(has_unit, cells + unit), source)
    table.rewrite(moved | (rows & is_same_unit & as_mask(cells == table.text(target))), source, None)


def _move_sides(table: Table, kinds: Integers) -> None:
    """Turn a FRA's buy or sell into a direction. By the market's convention the buyer pays the fixed rate."""
    is_fra = kinds == list(PRODUCTS).index("fra")
    if not is_fra.any():
        return
    sides = {word: {"long": "pay_fixed", "short": "receive_fixed"}[ours] for word, ours in VALUES["position"].items()}
    for column in ("direction", "position"):
        direction = table.text(column).str.to_lowercase().replace_strict(sides, default=None, return_dtype=pl.String)
        rows = is_fra & as_mask(direction.is_not_null()) & (~table.filled("direction") | (column == "direction"))
        table.rewrite(rows, column, None)
        table.rewrite(rows, "direction", direction)


def _clear_zeros(table: Table) -> None:
    """Clear the zeros that say that there is no premium, or no spread on a leg that could have none."""
    if "premium" in table.columns:
        is_free = matches(table.text("premium"), ZERO)
        for column in ("premium", "premium_currency", "premium_date"):
            table.rewrite(is_free & table.filled(column), column, None)
    has_two_legs = np.zeros(len(table), dtype=bool)
    for side in ("receive", "pay"):
        has_two_legs |= table.filled(f"{side}_index") | table.filled(f"{side}_rate")
        if len(fixed := np.flatnonzero(table.filled(f"{side}_rate") & table.filled(f"{side}_spread"))):
            table.rewrite(_is_zero(table, f"{side}_spread", fixed), f"{side}_spread", None)
    if len(shared := np.flatnonzero(has_two_legs & table.filled("spread"))):
        table.rewrite(_is_zero(table, "spread", shared), "spread", None)


def _is_zero(table: Table, column: str, rows: Integers) -> Mask:
    is_zero = np.zeros(len(table), dtype=bool)
    is_zero[rows] = matches(table.text(column).gather(rows), ZERO)
    return is_zero


def _clear_unused(table: Table, kinds: Integers, column: str) -> None:
    """Empty the cells of a column that was read under an alias, where the product has no such term.

    A desk's Ccy or Start Date is filled for every product. Under our own header such a cell is refused.
    """
    if column not in table.headings or table.headings[column].source != HeaderSource.ALIAS:
        return
    is_unused = _is_unused(kinds, column) & table.filled(column)
    if column not in ("currency", "notional", "start"):
        table.doubts.add(is_unused, column, "is passed over, as the trade's product has no such term")
    table.rewrite(is_unused, column, None)


def _check_currency(table: Table, column: str) -> None:
    """Refuse an amount that names another currency than its trade's: it is an equivalent, and not the amount."""
    in_header = table.headings[column].unit.currency if column in table.headings else None
    cells = table.text(column)
    if not in_header and not cells.str.contains(number_cells.CURRENCY).any():
        return
    named_currencies = cells.str.replace(r"MIO|MLN", "").str.extract(f"({number_cells.CURRENCY})")
    named_currencies = named_currencies.fill_null(in_header) if in_header else named_currencies
    currency_column = re.sub("(?:final_)?(?:notional|amount)$", "currency", column.replace("premium", "premium_amount"))
    currency = table.text(currency_column).fill_null(table.text("currency")).str.to_uppercase()
    distinct: list[str] = named_currencies.unique().drop_nulls().to_list()
    for named in distinct:
        differs = (
            as_mask(named_currencies == named)
            & as_mask(currency.is_not_null())
            & ~matches(currency, _CURRENCY_SIGNS.get(named[-1], named))
        )
        message = f"is in {named}, which is not the currency of this trade or leg; give the amount in its own currency"
        table.complain(differs & table.filled(column), column, message)


def _drop_signs(table: Table, column: str) -> None:
    """Drop the signs that only repeat the direction. Any other could reverse the trade, and is refused later."""
    cells = table.text(column)
    if not cells.str.contains(rf"[-(]|{MINUS_SIGNS}").any():
        return
    unsigned = cells.str.replace_all(MINUS_SIGNS, "-").str.replace_all(r"[()]|-$", "").str.replace(r"^([^0-9]*)-", "$1")
    unsigned = unsigned.str.strip_chars()
    is_negative = as_mask(unsigned != cells)
    # This is 1 where the direction implies a minus sign, 0 where it implies none, and -1 where it is not known.
    implies_minus = np.full(len(table), int(column.startswith(("pay_", "sell_"))))
    if column in ("notional", "quantity", "premium"):
        implies_minus[:] = -1
        for side, meanings in _NEGATIVE_SIDES.items():
            written = choices(table.text(side), meanings, -1)
            implies_minus = np.where(written >= 0, written, implies_minus)
        implies_minus = np.where((implies_minus >= 0) & (column == "premium"), 1 - implies_minus, implies_minus)
    rows = table.filled(column) & (implies_minus >= 0)
    agrees = is_negative[rows] == (implies_minus[rows] == 1)
    # Some desks count a payer as long. Only a file with trades in both directions can show that.
    if agrees.all() or (not agrees.any() and len(set(implies_minus[rows])) == 2):
        table.remarks.add(is_negative & rows, column, "its sign is dropped, as it only repeats the trade's direction")
        table.rewrite(is_negative & rows, column, unsigned)


def _check_swapped(table: Table, column: str) -> None:
    """Refuse, or doubt, the dates whose day and month a spreadsheet may have swapped."""
    message = (
        "may have its day and month swapped: this column mixes dates with text that a spreadsheet could not convert, "
        "and none of the dates has a day above 12. Export it again, or write every date as YYYY-MM-DD"
    )
    is_swapped = time_cells.find_swapped_dates(table.text(column))
    if table.notation.serial_origin:
        table.complain(is_swapped, column, message)
    else:
        table.doubts.add(is_swapped, column, message)


def _count_from_start(table: Table, column: str) -> None:
    """Turn a maturity that is a tenor into a date, where the start is a date: 7Y then means a seven-year trade."""
    is_tenor = matches(table.text(column), f"(?i:{TENOR})")
    if not is_tenor.any():
        return
    start_column = column.replace("maturity", "start")
    start = np.where(table.filled(start_column), table.time(start_column).day, table.time("start").day)
    tenor = table.time(column)
    rows = is_tenor & ~np.isnan(start + tenor.months)
    days = np.zeros(len(table), dtype=np.int64)
    days[rows] = add_months(start[rows].astype(np.int64), tenor.months[rows].astype(np.int64)) + tenor.days[rows]
    table.rewrite(rows, column, pl.Series(days).cast(pl.Date).cast(pl.String))
    table.doubts.add(rows, column, "was a tenor, and is counted from the `start` date, not from today; write a date")


def as_mask(condition: pl.Series) -> Mask:
    """Return a condition as a NumPy mask, in which a null is False."""
    return condition.fill_null(False).to_numpy()
