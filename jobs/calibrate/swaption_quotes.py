"""Reads a table of swaption quotes, and builds the swaps that they are on."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Mask, sums_by
from xva_cluster._xva.calibration.quoting import FURTHEST, SwaptionQuotes, black
from xva_cluster._xva.calibration.swaptions import flow_values
from xva_cluster._xva.dates.calendars import FOLLOWING, rule_code
from xva_cluster._xva.dates.clock import Clock, Periods
from xva_cluster._xva.dates.conventions import index_conventions, index_key
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.models.swap_conventions import SwapConventions
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.reference import Reference, index_notes

from ..config.market.build import swap_conventions
from ..config.schema.market_entries import QuoteConventionsSpec
from ..config.trades.columns import TradeColumns
from ..config.trades.contracts import read_contracts
from ..inputs.grid import Grid
from ..inputs.options import TableOptions
from ..inputs.table import Table
from .context import CalibrationContext
from .quotes import LONGEST_YEARS, open_quotes, read_expiries, read_weights, refuse_remote, with_prices
from .schema import RatesFitSpec

_VALUES = ["normal_volatility", "lognormal_volatility", "premium"]
_SIDES = {"payer": 1, "receiver": -1, "straddle": 0}
_HIGHEST_NORMAL = 0.1
_HIGHEST_LOGNORMAL = 5.0
_LOWEST_NORMAL = 3e-4  # a decimal volatility of up to 3% that is read as a percentage falls below this
_NEED_DATES = {"calendar", "spot_lag", "business_rule", "fixed_day_count"}


@dataclass(frozen=True)
class QuotedSwaps:
    """The swaps that the quotes are on. They are read as rows of a trade file, so they roll out as a job's would."""

    market: Market  # of their currency alone
    clock: Clock
    table: Table  # of the quotes
    terms: dict[str, str]  # the trade columns that they share
    expiry: Floats
    start: Floats
    maturity: Floats
    notes: list[str]

    def options(self, strikes: Floats, pays_fixed: Mask) -> Contracts:
        """Return a physically settled swaption on each swap, on a notional of 1."""
        count = len(strikes)
        times = {"expiry": self.expiry, "start": self.start, "maturity": self.maturity}
        shared = {"product": "swaption", "position": "long", "settlement": "physical", "notional": "1"} | self.terms
        cells = {name: np.full(count, text) for name, text in shared.items()}
        for name, time in times.items():
            cells[name] = self.clock.day_of(time).astype("datetime64[D]") if self.clock.as_of else time
        cells |= {"fixed_rate": strikes, "direction": np.where(pays_fixed, "pay_fixed", "receive_fixed")}
        grid = Grid(
            list(cells),
            0,
            self.table.rows,
            [pl.Series(column.astype(str)) for column in cells.values()],
            is_checked=True,
        )
        trades = Table(self.table.path, grid, cells, TableOptions(decimal=".", rate_unit="decimal"))
        return read_contracts(trades, np.ones(count, dtype=bool), Reference(self.market, self.clock, {}))

    def forwards_and_annuities(self) -> tuple[Floats, Floats]:
        """Return each swap's forward rate and annuity.

        A payer swap is worth annuity * (forward - strike), so its values at strikes of 0 and 1 give both.
        """
        ones = np.ones(len(self.expiry))

        def payer_values(strike: float) -> Floats:
            contracts = self.options(strike * ones, ones > 0)
            return sums_by(contracts.underlyings.trade, flow_values(self.market, contracts), len(ones))

        at_zero = payer_values(0)
        at_one = payer_values(1)
        return at_zero / (at_zero - at_one), at_zero - at_one


def read_swaption_quotes(
    context: CalibrationContext, currency: str, spec: RatesFitSpec
) -> tuple[SwaptionQuotes, QuotedSwaps]:
    """Return the quotes and their swaps. However a quote is written, it becomes a normal volatility."""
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

    swaps = _quoted_swaps(context, currency, spec, table, expiry, months)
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
    """Return each swap's tenor in months, and reject any that is not a whole number of them."""
    cells = columns.parsed.time("tenor")
    months = np.where(np.isnan(cells.months), 12 * cells.years, np.where(cells.days == 0, cells.months, np.nan))
    is_sound = (np.abs(months - np.rint(months)) < 1e-6) & (months >= 1) & (months <= 12 * LONGEST_YEARS)
    columns.reject(
        ~is_sound, "tenor", f"expected the swap's length in whole months, as in 18M or 5Y, to {LONGEST_YEARS}Y"
    )
    return np.rint(months)


def _quoted_swaps(
    context: CalibrationContext, currency: str, spec: RatesFitSpec, table: Table, expiry: Floats, months: Floats
) -> QuotedSwaps:
    """Return the swaps of these expiries, in years, and tenors, in months.

    If the job has a date, each option expires on a business day, and its swap starts the spot lag later.
    """
    clock = context.clock
    full_market = context.market
    projections = {
        name: projection for name, projection in full_market.projections.items() if projection.currency == currency
    }
    market = Market(currency, {currency: full_market.rates[currency]}, projections=projections)
    with context.problems.at("calibration", "rates", currency):
        conventions = _swap_conventions(context, market, spec)
    context.problems.raise_any()
    terms = {
        "currency": currency,
        "fixed_frequency": f"{conventions.fixed_months}M",
        "float_frequency": f"{conventions.float_months or conventions.fixed_months}M",
        "stub": "short_first",
    }
    if spec.index:
        terms["index"] = spec.index
    if not conventions.float_months:
        terms["compounded"] = "yes"
    reference = Reference(market, clock, {})
    start = expiry
    if clock.as_of:
        terms |= {
            "calendar": conventions.calendar,
            "business_rule": conventions.business_rule,
            "fixed_day_count": conventions.fixed_day_count,
        }
        calendars = reference.calendars
        calendar = np.full(len(expiry), calendars.code(conventions.calendar))
        expiry = calendars.adjust(clock.time_of(clock.day_of(expiry)), calendar, rule_code(conventions.business_rule))
        table.complain(expiry <= 0, "expiry", "is not after today, once it is moved to a business day")
        table.raise_problems()
        start = calendars.advance(expiry, calendar, conventions.spot_lag, FOLLOWING)
    if spec.index:
        reference.index_code(spec.index)
    maturity = clock.advance(start, Periods(months, 0 * months, 0 * months))
    return QuotedSwaps(market, clock, table, terms, expiry, start, maturity, index_notes(reference.assumptions()))


def _swap_conventions(context: CalibrationContext, market: Market, spec: RatesFitSpec) -> SwapConventions:
    """Return the conventions of the quoted swaps.

    Those usual for the index or the currency are overridden by those of its curve's quotes, and then by the entry's
    own.
    """
    currency = market.base_currency
    index = spec.index
    curves = context.job.market
    declared = [curves.indices[name] for name in market.projections if index and index_key(name) == index_key(index)]
    standard = index_conventions(index) if index else None
    if standard and standard.currency != currency.upper():
        raise ValueError(f"the index {standard.name} is in {standard.currency}")
    if index and not declared and not standard:
        raise ValueError(f"the index {index!r} is neither a standard one nor a {currency} entry of market.indices")
    if market.projections and not declared and not (standard and standard.overnight):
        raise ValueError(f"set `index` to what the swaps pay: {', '.join(market.projections)}, or an overnight index")
    is_discount_curve = not index or (standard and standard.overnight)
    inherited = None
    if declared:
        inherited = getattr(declared[0], "quote_conventions", None)
    elif is_discount_curve:
        inherited = getattr(curves.rates[currency], "quote_conventions", None)
    overrides = spec.quote_conventions.model_dump(exclude_none=True)
    if not context.clock.as_of and (standard or _NEED_DATES & overrides.keys()):
        raise ValueError("a standard index, calendars, lags and day counts need the job's `as_of`; set it")
    return swap_conventions((inherited or QuoteConventionsSpec()).model_copy(update=overrides), currency, index)
