"""Markets, trades and plans for the tests of the mathematics. A trade is a dictionary of its product's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from xva_cluster._jobs.config.trades.contracts import read_contracts
from xva_cluster._jobs.config.trades.words import KNOWN_COLUMNS
from xva_cluster._jobs.inputs.grid import Grid
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.table import Table
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.dates.conventions import index_key
from xva_cluster._xva.exposure.compiled_book import CompiledBook, compile_paths, compile_tables
from xva_cluster._xva.exposure.paths import Paths
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.models.credit import Cir, Credit
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.market import Fx, Market
from xva_cluster._xva.models.rates import HullWhite, VasicekCurve
from xva_cluster._xva.pricing.book import Valuation, present_values
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.trades.book import Book, Parties
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.fixings import Fixings
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import Reference

Trade = dict[str, Any]
History = Mapping[str, Mapping[date, float]]  # past fixings, by index


class Tenor(NamedTuple):
    months: int = 0
    days: int = 0


def hull_white(rate: float = 0.03, mean_reversion: float = 0.03, volatility: float = 0.01) -> HullWhite:
    """On a curve that rises from `rate` by a point, and then falls a little."""
    zero_rates = rate + np.array([0.0, 0.004, 0.01, 0.008])
    return HullWhite(StepCurve.from_zero_rates(np.array([0.6, 3.1, 9.7, 30]), zero_rates), mean_reversion, volatility)


def vasicek(r0: float, mean_reversion: float, long_run: float, volatility: float) -> HullWhite:
    return HullWhite(VasicekCurve(r0, mean_reversion, long_run, volatility), mean_reversion, volatility)


def curve_credit(hazard_rate: float = 0.02, recovery: float = 0.4) -> Credit:
    return Credit(StepCurve.flat(hazard_rate), recovery)


def cir_credit(
    intensity: float = 0.02, mean_reversion: float = 0.4, long_run: float = 0.03, volatility: float = 0.1
) -> Credit:
    return Credit(Cir(intensity, mean_reversion, long_run, volatility), 0.35)


def market_of(
    rates: Mapping[str, HullWhite] | None = None,
    fx: Mapping[str, tuple[float, float]] | None = None,
    credit: Mapping[str, Credit] | None = None,
    correlations: Mapping[str, float] | None = None,
) -> Market:
    """EUR is the base. `fx` gives (spot, volatility), and a pair of factors is written "rates.EUR fx.USD"."""
    market = Market(
        "EUR",
        rates or {"EUR": hull_white()},
        {currency: Fx(*terms) for currency, terms in (fx or {}).items()},
        credit or {"CP": curve_credit()},
        {frozenset(pair.split()): rho for pair, rho in (correlations or {}).items()},
    )
    market.check_correlations()
    return market


def three_currencies(
    credit: Mapping[str, Credit] | None = None, correlations: Mapping[str, float] | None = None
) -> Market:
    return market_of(
        {"EUR": hull_white(0.02), "USD": hull_white(0.04, 0.1, 0.014), "JPY": hull_white(-0.005, 0.0, 0.005)},
        {"USD": (0.92, 0.12), "JPY": (0.0062, 0.1)},
        credit,
        {"rates.EUR rates.USD": 0.5, "rates.USD fx.USD": 0.4, "rates.JPY fx.JPY": -0.4, "fx.USD fx.JPY": 0.3}
        | dict(correlations or {}),
    )


def swap(start: Any = 0.0, maturity: Any = 5.0, **columns: Any) -> Trade:
    terms = {"currency": "EUR", "notional": 1e6, "direction": "pay_fixed", "fixed_rate": 0.03}
    frequencies = {"fixed_frequency": 1.0, "float_frequency": 0.5}
    return {"product": "swap", "start": start, "maturity": maturity} | terms | frequencies | columns


def fx_forward(maturity: Any = 3.0, **columns: Any) -> Trade:
    terms = {"buy_currency": "USD", "buy_amount": 1e6, "sell_currency": "EUR", "sell_amount": 9e5}
    return {"product": "fx_forward", "maturity": maturity} | terms | columns


def xccy_swap(start: Any = 0.0, maturity: Any = 5.0, **columns: Any) -> Trade:
    """Both legs float unless given a `receive_rate` or a `pay_rate`."""
    received = {"receive_currency": "USD", "receive_notional": 1e6, "receive_frequency": 0.25}
    paid = {"pay_currency": "EUR", "pay_notional": 9.2e5, "pay_frequency": 1.0}
    return {"product": "xccy_swap", "start": start, "maturity": maturity} | received | paid | columns


def mixed_trades(**party: str) -> list[Trade]:
    """Every product, in `three_currencies`, with fixings off any regular grid."""
    return [
        swap(0.07, 4.57, **party),
        swap(0.31, 3.0, currency="JPY", notional=2e8, direction="receive_fixed", fixed_rate=0.001, **party),
        fx_forward(2.4, **party),
        xccy_swap(0.13, 4.13, pay_rate=0.025, receive_spread=0.001, **party),
    ]


def netting_set_of(trade: Trade) -> str:
    return trade.get("netting_set", trade.get("counterparty", "CP"))


def table_of(trades: Sequence[Trade]) -> Table:
    header = list(dict.fromkeys(column for trade in trades for column in trade))
    assert set(header) <= set(KNOWN_COLUMNS), set(header) - set(KNOWN_COLUMNS)
    cells = [pl.Series([_cell(trade.get(column)) for trade in trades], dtype=pl.String) for column in header]
    grid = Grid(header, 1, np.arange(len(trades)) + 2, cells)
    return Table(Path("trades"), grid, KNOWN_COLUMNS, TableOptions(decimal=".", rate_unit="decimal"))


def reference_of(market: Market, clock: Clock | None = None, fixings: History | None = None) -> Reference:
    known = {}
    for index, rates in (fixings or {}).items():
        days = np.array(sorted(rates), dtype="datetime64[D]").astype(np.int64)
        known[index_key(index)] = Fixings(days, np.array([rates[day] for day in sorted(rates)]))
    return Reference(market, clock or Clock(), known)


def contracts_of(
    trades: Sequence[Trade], market: Market, clock: Clock | None = None, fixings: History | None = None
) -> Contracts:
    assert all(trade["product"] in PRODUCTS for trade in trades)
    return read_contracts(table_of(trades), np.ones(len(trades), dtype=bool), reference_of(market, clock, fixings))


def book_of(trades: Sequence[Trade], market: Market, clock: Clock | None = None) -> Book:
    owned = sorted({(trade.get("counterparty", "CP"), netting_set_of(trade)) for trade in trades})
    names = sorted({name for name, _ in owned})
    sets = [netting_set for _, netting_set in owned]
    parties = Parties(tuple(names), tuple(sets), np.array([names.index(name) for name, _ in owned]))
    set_of_trade = np.array([sets.index(netting_set_of(trade)) for trade in trades])
    return Book(parties, set_of_trade, contracts_of(trades, market, clock))


def npvs(trades: Sequence[Trade], market: Market, clock: Clock | None = None, include: bool = False) -> np.ndarray:
    return present_values(market, book_of(trades, market, clock).contracts, len(trades), include)


def grid(horizon: float, steps: int) -> np.ndarray:
    return np.linspace(0, horizon, steps + 1)


def compile_book(market: Market, book: Book, times: np.ndarray, seed: int, valuation: Valuation) -> CompiledBook:
    compiled = compile_paths(market, book.book_summary(), times, seed, valuation)
    return replace(compiled, values=[compile_tables(market, book, compiled, valuation)])


def compiled_book_of(
    market: Market,
    times: Sequence[float] | np.ndarray,
    trades: Sequence[Trade] | None = None,
    *,
    seed: int = 1,
    include: bool = False,
    reach: float = 0.0,
) -> CompiledBook:
    """Without `trades`, each name of the market gets a trivial one, so that it is simulated."""
    trades = trades or [swap(0.0, 0.01, counterparty=name) for name in market.credit]
    valuation = Valuation(include_on_date=include, reach=reach)
    return compile_book(market, book_of(trades, market), np.asarray(times, dtype=float), seed, valuation)


def simulate(compiled: CompiledBook, count: int) -> Paths:
    """In float64, so that the tests' own arithmetic adds no error."""
    return Simulator(compiled).paths(0, count).map(lambda array: array.astype(np.float64))


def history_of(compiled: CompiledBook, count: int, purpose: Purpose = Purpose.TRAINING) -> np.ndarray:
    """The state behind the first `count` paths, as float64 [date, row, path]."""
    state = Simulator(compiled).state(0, count, purpose, len(compiled.times) - 1)
    with np.errstate(invalid="ignore"):
        return state.transpose(1, 2, 0, 3).reshape(*state.shape[1:3], -1)[..., :count].astype(np.float64)


def assert_mean(samples: np.ndarray, expected: Any, errors: float = 4.0, bias: Any = 0.0) -> None:
    """The mean over the last axis is within `errors` standard errors of `expected`, plus a known `bias`."""
    mean = samples.mean(axis=-1)
    error = samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
    assert np.all(np.abs(mean - expected) <= errors * error + bias), f"{mean} +- {error}, expected {expected}"


def _cell(value: Any) -> str | None:
    if isinstance(value, Tenor):
        return f"{value.months}M" if value.months else f"{value.days}D"
    return None if value is None else str(value)
