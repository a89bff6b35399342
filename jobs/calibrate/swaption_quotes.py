"""Reads a table of swaption quotes. However they are written, they become normal volatilities."""

from dataclasses import replace

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.calibration.quoting import FURTHEST, SwaptionQuotes, black

from ..config.trades.columns import TradeColumns
from .context import Context
from .quote_table import LONGEST_YEARS, open_quotes, read_expiries, read_weights, refuse_remote, with_prices
from .quoted_swaps import QuotedSwaps, quoted_swaps
from .schema import RatesFitSpec

_VALUES = ["normal_volatility", "lognormal_volatility", "premium"]
_SIDES = {"payer": 1, "receiver": -1, "straddle": 0}
_HIGHEST_NORMAL = 0.1
_HIGHEST_LOGNORMAL = 5.0
_LOWEST_NORMAL = 3e-4  # a decimal volatility of up to 3% that is read as a percentage falls below this


def read_swaption_quotes(context: Context, currency: str, spec: RatesFitSpec) -> tuple[SwaptionQuotes, QuotedSwaps]:
    columns = open_quotes(context, spec.quotes, ["expiry", "tenor"], _VALUES, ["strike_offset", "shift", "option_type"])
    table = columns.parsed.table
    filled = columns.filled
    reject = columns.reject
    expiry = read_expiries(columns)
    months = _months(columns)
    weight = read_weights(columns)
    strike = columns.rate("strike", np.nan)
    offset = columns.rate("strike_offset", 0)
    shift = columns.rate("shift", 0)
    reject(filled("strike") & filled("strike_offset"), "strike_offset", "the row has a strike too; clear one")
    reject(filled("shift") & ~filled("lognormal_volatility"), "shift", "applies only to a lognormal_volatility")
    normal = table.rate("normal_volatility", 0.05)
    lognormal = table.rate("lognormal_volatility", 2)
    for column, values, highest in (
        ("normal_volatility", normal, _HIGHEST_NORMAL),
        ("lognormal_volatility", lognormal, _HIGHEST_LOGNORMAL),
    ):
        reject((values <= 0) | (values > highest), column, f"must be above 0 and at most {highest:.0%}; check its unit")
    premium = columns.rate("premium", np.nan)
    sides = columns.choice("option_type", _SIDES, 1)
    reject(filled("premium") & ~filled("option_type"), "option_type", "a premium needs it: payer, receiver or straddle")
    table.raise_problems()

    swaps = quoted_swaps(context, currency, spec, table, expiry, months)
    forward, annuity = swaps.forwards_and_annuities()
    strike = np.where(np.isnan(strike), forward + offset, strike)
    is_negative = filled("lognormal_volatility") & (np.minimum(forward, strike) + shift <= 0)
    reject(is_negative, "lognormal_volatility", "needs a positive forward and strike; give the quote's `shift`")
    table.raise_problems()

    quotes = SwaptionQuotes(table.rows, swaps.expiry, strike, forward, annuity, normal, weight, months / 12)
    with np.errstate(invalid="ignore", divide="ignore"):  # in the rows that are not lognormal
        converted = quotes.implied(annuity * black(forward + shift, strike + shift, lognormal * np.sqrt(swaps.expiry)))
    quotes = replace(quotes, volatility=np.where(np.isnan(lognormal), normal, converted))
    quotes = with_prices(quotes, columns, "premium", premium, sides.astype(float), _HIGHEST_NORMAL)
    is_tiny = ~table.faulty & (weight > 0) & (quotes.volatility < _LOWEST_NORMAL) & (quotes.distance <= FURTHEST)
    for column in _VALUES:
        cause = f"amounts to a normal volatility under {_LOWEST_NORMAL * 1e4:g}bp; check its unit, and input.rate_unit"
        reject(is_tiny & filled(column), column, cause)
    refuse_remote(quotes, columns)
    return quotes, swaps


def _months(columns: TradeColumns) -> Floats:
    cells = columns.parsed.time("tenor")
    months = np.where(np.isnan(cells.months), 12 * cells.years, np.where(cells.days == 0, cells.months, np.nan))
    is_sound = (np.abs(months - np.rint(months)) < 1e-6) & (months >= 1) & (months <= 12 * LONGEST_YEARS)
    columns.reject(
        ~is_sound, "tenor", f"expected the swap's length in whole months, as in 18M or 5Y, to {LONGEST_YEARS}Y"
    )
    return np.rint(months)
