"""The swaps that swaption quotes are on. They are written as rows of a trade file, so a job rolls them out alike."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Mask, sums_by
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
from ..config.trades.contracts import read_contracts
from ..inputs.grid import Grid
from ..inputs.options import TableOptions
from ..inputs.table import Table
from .context import Context
from .schema import RatesFitSpec

_NEED_DATES = {"calendar", "spot_lag", "business_rule", "fixed_day_count"}


@dataclass(frozen=True)
class QuotedSwaps:
    market: Market  # of their currency alone
    clock: Clock
    table: Table  # of the quotes
    terms: dict[str, str]  # the trade columns that they share
    expiry: Floats
    start: Floats
    maturity: Floats
    notes: list[str]

    def options(self, strikes: Floats, pays_fixed: Mask) -> Contracts:
        """On a notional of 1."""
        count = len(strikes)
        times = {"expiry": self.expiry, "start": self.start, "maturity": self.maturity}
        shared = {"product": "swaption", "position": "long", "settlement": "physical", "notional": "1"} | self.terms
        cells = {name: np.full(count, text) for name, text in shared.items()} | {
            name: self.clock.day_of(own).astype("datetime64[D]") if self.clock.as_of else own
            for name, own in times.items()
        }
        cells |= {"fixed_rate": strikes, "direction": np.where(pays_fixed, "pay_fixed", "receive_fixed")}
        grid = Grid(
            list(cells), 0, self.table.rows, [pl.Series(own.astype(str)) for own in cells.values()], is_checked=True
        )
        trades = Table(self.table.path, grid, cells, TableOptions(decimal=".", rate_unit="decimal"))
        return read_contracts(trades, np.ones(count, dtype=bool), Reference(self.market, self.clock, {}))

    def forwards_and_annuities(self) -> tuple[Floats, Floats]:
        """A payer swap is worth annuity * (forward - strike)."""
        ones = np.ones(len(self.expiry))
        at_zero, at_one = (
            sums_by(own.underlyings.trade, flow_values(self.market, own), len(ones))
            for own in (self.options(strike * ones, ones > 0) for strike in (0, 1))
        )
        return at_zero / (at_zero - at_one), at_zero - at_one


def quoted_swaps(
    context: Context, currency: str, spec: RatesFitSpec, table: Table, expiry: Floats, months: Floats
) -> QuotedSwaps:
    """Each expires on a business day, and its swap starts the spot lag later."""
    clock = context.clock
    whole = context.market
    projections = {name: own for name, own in whole.projections.items() if own.currency == currency}
    market = Market(currency, {currency: whole.rates[currency]}, projections=projections)
    with context.problems.at("calibration", "rates", currency):
        usual = _swap_conventions(context, market, spec)
    context.problems.raise_any()
    terms = {
        "currency": currency,
        "fixed_frequency": f"{usual.fixed_months}M",
        "float_frequency": f"{usual.float_months or usual.fixed_months}M",
        "stub": "short_first",
    }
    terms |= {"index": spec.index} if spec.index else {}
    terms |= {} if usual.float_months else {"compounded": "yes"}
    reference = Reference(market, clock, {})
    start = expiry
    if clock.as_of:
        terms |= {
            "calendar": usual.calendar,
            "business_rule": usual.business_rule,
            "fixed_day_count": usual.fixed_day_count,
        }
        calendars = reference.calendars
        calendar = np.full(len(expiry), calendars.code(usual.calendar))
        expiry = calendars.adjust(clock.time_of(clock.day_of(expiry)), calendar, rule_code(usual.business_rule))
        table.complain(expiry <= 0, "expiry", "is not after today, once it is moved to a business day")
        table.raise_problems()
        start = calendars.advance(expiry, calendar, usual.spot_lag, FOLLOWING)
    if spec.index:
        reference.index_code(spec.index)
    maturity = clock.advance(start, Periods(months, 0 * months, 0 * months))
    return QuotedSwaps(market, clock, table, terms, expiry, start, maturity, index_notes(reference.assumptions()))


def _swap_conventions(context: Context, market: Market, spec: RatesFitSpec) -> SwapConventions:
    """Those usual for the index or the currency, then those of its curve's quotes, then the entry's own."""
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
    curve = declared[0] if declared else curves.rates[currency] if is_discount_curve else None
    inherited = getattr(curve, "quote_conventions", None)
    own = spec.quote_conventions.model_dump(exclude_none=True)
    if not context.clock.as_of and (standard or _NEED_DATES & own.keys()):
        raise ValueError("a standard index, calendars, lags and day counts need the job's `as_of`; set it")
    return swap_conventions((inherited or QuoteConventionsSpec()).model_copy(update=own), currency, index)
