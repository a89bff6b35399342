"""A market and a book compiled for the kernels: all that a worker needs to generate any path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import DeviceArray, Floats, Integers, Mask, namespace
from ..dates.clock import SAME_TIME
from ..kernels.tables import StepTables, ValueTables
from ..models.market import Market
from ..pricing.book import HeldBook, Selection, Valuation
from ..pricing.context import ValuationContext
from ..pricing.fitted_options import FittedPositions
from ..simulation.bridge import bridge_normals
from ..simulation.hazards import Bank, Hazards
from ..simulation.layout import Layout
from ..simulation.local_steps import LocalSteps
from ..simulation.transition import BranchRenewal, step_tables
from ..trades.book import Book, BookSummary, Parties
from .collateral import Collateral
from .compiled_margin import CompiledMargin
from .paths import Paths
from .step_timing import timing_tables

Tables = dict[str, ValueTables]  # by name; `table_kind` says what each one holds


@dataclass(frozen=True)
class TableKind:
    """A description of one of a compiled book's tables.

    The quantity is one of these:

    - `value`: the value at each date, by netting set.
    - `closeout`: the value a margin period after each date, by margined set.
    - `timing`: a constant of the accurate rule, from `timing_tables`.
    - `margin`: an input of the initial margin methods, from `CompiledMargin.tables` or derived from those.

    The accurate rule also needs parts of a value or a close-out, which it values at both ends of each step:

    - `due`: at the step's start, its flows that are paid by the sampled time; at its end, those paid after that time.
    - `spike`: the flows that are paid in the margin period after the sampled time.
    """

    quantity: Literal["value", "closeout", "timing", "margin"]
    by_trade: bool = False  # whether a value or a close-out has a column for each trade, for allocation
    part: Literal["whole", "due", "spike"] = "whole"
    at_start: bool = False  # whether a part is valued at the step's start, and not at its end

    @property
    def whole_table(self) -> str:
        """The name of the table of the whole value or close-out, which this table is or is a part of."""
        return f"trade_{self.quantity}" if self.by_trade else self.quantity


_TABLE_KINDS = {
    "value": TableKind("value"),
    "value_paid": TableKind("value", part="due", at_start=True),
    "value_owed": TableKind("value", part="due"),
    "closeout": TableKind("closeout"),
    "closeout_paid": TableKind("closeout", part="due", at_start=True),
    "closeout_owed": TableKind("closeout", part="due"),
    "closeout_spike_start": TableKind("closeout", part="spike", at_start=True),
    "closeout_spike_end": TableKind("closeout", part="spike"),
}
_TABLE_KINDS |= {f"trade_{name}": replace(kind, by_trade=True) for name, kind in _TABLE_KINDS.items()}
_TABLE_KINDS |= dict.fromkeys(("switches", "jumps", "turns", "turn_variances", "convexities"), TableKind("timing"))
_TABLE_KINDS |= dict.fromkeys(
    (
        "margin_value",
        "margin_end",
        "margin_tenors",
        "margin_trades",
        "margin_gross",
        "margin_delivered",
        "margin_unexercised",
        # `margin/book.py` derives these three from the first two.
        "margin_size",
        "margin_deltas",
        "margin_fx",
    ),
    TableKind("margin"),
)


def table_kind(name: str) -> TableKind:
    """Return what the table of this name holds. A new table must be listed in `_TABLE_KINDS`."""
    return _TABLE_KINDS[name]


@dataclass(frozen=True)
class ByTrade:
    """The facts about each trade that allocation needs."""

    set_of_trade: Integers
    live: Mask  # [date, trade]


@dataclass(frozen=True)
class CompiledBook:
    """A market and a book on a grid of dates, as the tables and constants that `Simulator` runs on."""

    seed: int
    times: Floats  # [date], from 0
    parties: Parties
    maturities: Floats  # [netting set]
    layout: Layout
    hazards: Hazards
    collateral: Collateral
    rate_shift: Floats  # [date, currency]: the short rate less its factors
    base_discount: Floats  # [date]: today's curve
    steps: StepTables
    by_trade: ByTrade | None
    local_steps: Sequence[LocalSteps] = ()
    renewal: BranchRenewal | None = None
    margin: CompiledMargin | None = None
    fitted: FittedPositions | None = None  # the options that the tables leave out
    antithetic: bool = False  # whether training paths come in mirrored pairs
    values: Sequence[Tables] = ()  # by shard; without them, only the market is simulated

    @property
    def is_accurate(self) -> bool:
        """True under the accurate rule, where a step counts with its exposure at a sampled time and not at its end."""
        return self.layout.has_clock

    def rate_factors(self, paths: Paths) -> DeviceArray:
        """Return the rate factors [date, rate factor, path], recovered from the paths' short rates."""
        xp = namespace(paths.short_rate)
        rows = map(self.layout.currencies.index, self.layout.two_factor_currencies)
        first = paths.short_rate - xp.asarray(self.rate_shift[paths.dates, :, None], dtype=np.float32)
        for second, row in enumerate(rows):
            first[:, row] -= paths.second_factor[:, second]
        return xp.concatenate([first, paths.second_factor], axis=1)

    def exposure(self, paths: Paths, row: int) -> DeviceArray:
        """Return the close-out value less collateral and initial margin, as [netting set, path].

        `row` is the position of the date among those of `paths`.
        """
        exposure = self.collateral.merged(paths.value[row], paths.exposure[row])
        if self.margin:
            xp = namespace(exposure)
            sets = xp.asarray(self.margin.sets)
            before_margin = exposure[sets]
            covered = xp.maximum(xp.minimum(before_margin, paths.received[row]), -paths.posted[row])
            exposure[sets] = before_margin - covered
        return exposure


def compile_paths(
    market: Market,
    book: BookSummary,
    times: Floats,
    seed: int,
    valuation: Valuation,
    bank: Bank | None = None,
    by_trade: bool = False,
) -> CompiledBook:
    """Compile what the paths need, leaving out the tables of `values`.

    The bank's intensity is simulated if `bank` is given. `by_trade` prepares for allocation to trades.
    """
    hazards = Hazards.of(market, book.parties.counterparties, bank, times)
    periods = tuple(sorted({csa.margin_period for csa in book.csas.values()} - {0.0}))
    normals = bridge_normals(times) if _needs_bridge(book.observations, times) else 0
    layout = Layout.of(market, hazards.simulated, normals, periods, book.observed_equities if normals else ())
    layout = replace(layout, has_clock=valuation.is_accurate)
    contexts = [ValuationContext(market, times, layout, date, valuation.include_on_date) for date in range(len(times))]

    def running(ends: Floats) -> Mask:
        return np.stack([context.outstanding(ends) for context in contexts])

    return CompiledBook(
        seed=seed,
        times=times,
        parties=book.parties,
        maturities=book.maturities,
        layout=layout,
        hazards=hazards,
        collateral=Collateral.of(book.csas, running(book.maturities)),
        rate_shift=np.stack([market.rates[currency].shift(times) for currency in layout.currencies], axis=1),
        base_discount=np.exp(-market.rates[market.base_currency].curve.integral(times)),
        steps=step_tables(market, times, layout),
        by_trade=ByTrade(book.set_of_trade, running(book.last_payments)) if by_trade else None,
        local_steps=LocalSteps.all_of(market, times, layout),
        renewal=BranchRenewal.of(market, times, layout) if valuation.is_accurate and periods else None,
    )


def compile_tables(market: Market, book: Book, compiled: CompiledBook, valuation: Valuation) -> Tables:
    """Return all the tables of one shard, whose trades are `book`.

    A shard is a run of consecutive netting sets. A book that is compiled by trade has a single shard.
    """
    tables = compile_values(market, book, compiled, valuation)
    if compiled.is_accurate and book.csas:
        tables |= timing_tables(market, book, compiled.times)
    return tables | (compiled.margin.tables(market, book, compiled.times, valuation) if compiled.margin else {})


def compile_values(market: Market, book: Book, compiled: CompiledBook, valuation: Valuation) -> Tables:
    """Return those of a shard's tables that are sums over its contracts: values, close-outs and their parts."""
    trades = np.arange(len(book.set_of_trade))
    selections = {"value": [Selection(book.set_of_trade)]}
    if book.csas:
        margined_set_of_trade = np.searchsorted(sorted(book.csas), book.set_of_trade)
        selections["closeout"] = _closeouts(book, margined_set_of_trade, with_unmargined=False)
    if compiled.by_trade:
        selections["trade_value"] = [Selection(trades)]
    if compiled.by_trade and book.csas:
        selections["trade_closeout"] = _closeouts(book, trades, with_unmargined=True)
    tables = {}
    for name, chosen in selections.items():
        held = HeldBook(market, book.contracts, chosen, compiled.times, compiled.layout, valuation)
        tables[name] = held.values()
        if compiled.is_accurate:
            tables |= {f"{name}_paid": held.due(is_start=True), f"{name}_owed": held.due(is_start=False)}
        if compiled.is_accurate and table_kind(name).quantity == "closeout":
            tables[f"{name}_spike_start"] = held.spikes(is_start=True)
            tables[f"{name}_spike_end"] = held.spikes(is_start=False)
    return tables


def tables_to_arrays(tables: Tables) -> dict[str, np.ndarray]:
    """Return the tables as arrays for storage, each named `table.field`."""
    return {f"{name}.{field}": array for name, table in tables.items() for field, array in table._asdict().items()}


def tables_from_arrays(arrays: Mapping[str, np.ndarray]) -> Tables:
    names = dict.fromkeys(key.partition(".")[0] for key in arrays)
    return {name: ValueTables(*(arrays[f"{name}.{field}"] for field in ValueTables._fields)) for name in names}


def _needs_bridge(observations: Floats, times: Floats) -> bool:
    """Return whether the state is observed between the grid's dates. NaN stands for compounding, which always is."""
    needed = observations[observations < times[-1]]
    is_off_grid = times[np.searchsorted(times, needed - SAME_TIME)] - needed > SAME_TIME
    return bool(np.isnan(observations).any() or is_off_grid.any())


def _closeouts(book: Book, column_of_trade: Integers, with_unmargined: bool) -> list[Selection]:
    """Return a selection of trades for each distinct pair of a margin period and a treatment of its flows."""
    sets_by_terms: dict[tuple[float, bool], list[int]] = {}
    for position in range(len(book.parties.netting_sets)):
        if csa := book.csas.get(position):
            sets_by_terms.setdefault((csa.margin_period, csa.flows_unpaid), []).append(position)
        elif with_unmargined:
            sets_by_terms.setdefault((0.0, False), []).append(position)
    return [
        Selection(np.where(np.isin(book.set_of_trade, sets), column_of_trade, -1), period, unpaid)
        for (period, unpaid), sets in sets_by_terms.items()
    ]
