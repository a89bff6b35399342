"""Reads tables of option quotes.

First comes what all such tables share: the header, expiries, strikes at the money, weights and prices. Then come the
readers for options on an FX rate or a share. Swaptions are in swaption_quotes.py.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Mask
from xva_cluster._xva.calibration.quoting import FURTHEST, OptionQuotes
from xva_cluster._xva.dates.clock import DAYS_A_YEAR
from xva_cluster._xva.trades.reference import Reference

from ..config.problems import suggestion
from ..config.trades.columns import ParsedTable, TradeColumns, as_word
from ..errors import InputError
from ..inputs.headers import header_key
from ..inputs.table import Table, read_table
from .context import CalibrationContext

MOST_QUOTES = 10_000
LONGEST_YEARS = 100
_HIGHEST_VOLATILITY = 5.0
_LABEL = re.compile(r"(?:remark|comment|note|source|description|ticker|label|name|(?:quote)?id)s?")
Q = TypeVar("Q", bound=OptionQuotes)


def open_quotes(
    context: CalibrationContext, file: str, required: Sequence[str], values: Sequence[str], optional: Sequence[str]
) -> TradeColumns:
    """Read a table of quotes, check its header, and return its columns for parsing.

    Each row must fill just one of the columns `values`, the last of which is a price. A strike of `ATM` is read as an
    empty one.
    """
    path = context.job_folder / file
    options = context.options
    known = [*required, *values, *optional, "strike", "weight"]
    ignored = set(map(header_key, options.ignore_columns))
    table = read_table(path, [column for column in known if header_key(column) not in ignored], options)
    # Any column but a label may be a misspelt strike or shift, without which a quote means something else.
    problems = [
        f"{path.name}, column {column!r}: unknown ({suggestion(column, known)}); "
        "map it under input.columns, or list it under input.ignore_columns"
        for column in table.unknown_columns
        if header_key(column) not in ignored and not _LABEL.fullmatch(header_key(column))
    ]
    alternatives: list[Sequence[str]] = [[column] for column in required]
    for wanted in [*alternatives, values]:
        if not set(wanted) & set(table.columns):
            problems.append(f"{path.name}: there is no {' or '.join(wanted)} column; add one")
    if not 0 < len(table) <= MOST_QUOTES:
        problems.append(f"{path.name}: has {len(table):,} quotes below the header; give from 1 to {MOST_QUOTES:,}")
    if problems:
        raise InputError(*problems)
    table.raise_problems()

    frame, reading = table.to_frame()
    is_atm = as_word(table.text("strike")).is_in(["atm", "atmf"]).fill_null(False)
    if is_atm.any():
        frame = frame.with_columns(strike=pl.when(~is_atm).then("strike"))
    table = Table.from_frame(path, frame, reading, options)
    given = sum(table.filled(column).astype(int) for column in values)
    named = " or ".join(values)
    first_present = next(column for column in values if column in table.columns)
    table.complain(np.equal(given, 0), first_present, f"is empty; give {named}")
    for column in values[1:]:
        table.complain(np.greater(given, 1) & table.filled(column), column, f"give only one of {named}")
    # A volatility means much the same at another strike, but a price does not.
    has_strike = table.filled("strike") | table.filled("strike_offset") | is_atm.to_numpy()
    has_side = (as_word(table.text("option_type")) != "straddle").fill_null(False).to_numpy()
    table.complain(table.filled(values[-1]) & has_side & ~has_strike, "strike", f"a {values[-1]} needs it, or ATM")
    rows = np.arange(len(table))
    return TradeColumns(ParsedTable(table), "quote", Reference(context.market, context.clock, {}), rows, rows)


def read_expiries(columns: TradeColumns) -> Floats:
    expiry = columns.time("expiry")
    columns.reject(expiry < 0.999 / DAYS_A_YEAR, "expiry", "must be after today; remove the quote, or check `as_of`")
    columns.reject(expiry > LONGEST_YEARS, "expiry", f"is over the limit of {LONGEST_YEARS} years")
    return expiry


def read_weights(columns: TradeColumns) -> Floats:
    weight = np.where(columns.filled("weight"), columns.parsed.number("weight"), 1.0)
    columns.reject((weight < 0) | (weight > 1e12), "weight", "must be from 0 to 1e12")
    return weight


def with_prices(quotes: Q, columns: TradeColumns, column: str, prices: Floats, sides: Floats, highest: float) -> Q:
    """Return the quotes with the implied volatility of each of `prices` that is not NaN.

    A side is 1 for a call, -1 for a put and 0 for a straddle. A price is rejected if it is not above the intrinsic
    value, or implies a volatility over `highest`.
    """
    is_priced = ~np.isnan(prices)
    gain = quotes.discount * (quotes.forward - quotes.strike)
    intrinsic = np.where(sides == 0, np.abs(gain), np.maximum(sides * gain, 0))
    volatility = quotes.implied((prices - intrinsic) / np.where(sides == 0, 2, 1))
    for row in np.flatnonzero(prices <= intrinsic)[:50]:
        message = f"is not above the option's intrinsic value, {intrinsic[row]:.6g}; check it and option_type"
        columns.reject(np.array([row]), column, message)
    columns.reject(volatility > highest, column, f"implies a volatility over {highest:.0%}; check its unit")
    return replace(quotes, volatility=np.where(is_priced, volatility, quotes.volatility))


def refuse_remote(quotes: OptionQuotes, columns: TradeColumns) -> None:
    """Reject weighted quotes that are too far from the money, and then raise all the table's problems so far."""
    table = columns.parsed.table
    remote: Mask = ~table.faulty & (quotes.weight > 0) & (quotes.distance > FURTHEST)
    for row in np.flatnonzero(remote)[:50]:
        message = (
            f"is {quotes.distance[row]:.3g} standard deviations from the forward, {quotes.forward[row]:.6g}, where "
            "a price says nothing of volatility; check the units, or give it weight 0"
        )
        columns.reject(np.array([row]), "strike_offset" if table.filled("strike_offset")[row] else "strike", message)
    table.raise_problems()
    if not quotes.weight.any():
        raise InputError(f"{table.path.name}: every quote has weight 0, which leaves nothing to fit")


def read_option_quotes(
    context: CalibrationContext, file: str, currency: str, spot: float, yield_integral: Callable[[Floats], Floats]
) -> OptionQuotes:
    """Read quotes of European options on an FX rate or a share.

    Strikes and prices are in `currency`, per unit of an asset whose yield up to each time is `yield_integral`.
    """
    columns = open_quotes(context, file, ["expiry"], ["volatility", "price"], ["option_type"])
    table = columns.parsed.table
    expiry = read_expiries(columns)
    weight = read_weights(columns)
    strike = columns.amount("strike", np.nan)
    price = columns.amount("price", np.nan)
    volatility = table.rate("volatility", largest_bare=2)
    outside = (volatility <= 0) | (volatility > _HIGHEST_VOLATILITY)
    columns.reject(outside, "volatility", f"must be above 0 and at most {_HIGHEST_VOLATILITY:.0%}")
    sides = columns.choice("option_type", {"call": 1, "put": -1, "straddle": 0}, 1)
    columns.reject(columns.filled("price") & ~columns.filled("option_type"), "option_type", "a price needs it")
    table.raise_problems()

    discount = np.exp(-context.market.rates[currency].curve.integral(expiry))
    forward = spot * np.exp(-yield_integral(expiry)) / discount
    strike = np.where(np.isnan(strike), forward, strike)
    quotes = OptionQuotes(table.rows, expiry, strike, forward, discount, volatility, weight)
    quotes = with_prices(quotes, columns, "price", price, sides.astype(float), _HIGHEST_VOLATILITY)
    refuse_remote(quotes, columns)
    return quotes


def read_equity_quotes(context: CalibrationContext, name: str, file: str) -> OptionQuotes:
    share = context.market.equities[name]
    return read_option_quotes(context, file, share.currency, share.spot, lambda times: share.dividend_yield * times)


def read_fx_quotes(context: CalibrationContext, currency: str, file: str) -> OptionQuotes:
    market = context.market
    foreign = market.rates[currency].curve
    return read_option_quotes(context, file, market.base_currency, market.spot(currency), foreign.integral)
