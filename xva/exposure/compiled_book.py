"""A market and a book compiled for the kernels: all that a worker needs to generate any path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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

# `value` by netting set, `closeout` by margined set, and both by trade, as `trade_value` and `trade_closeout`.
# The accurate rule adds to each its `_paid` and `_owed`, to each close-out its `_spike_start` and `_spike_end`, and the
# `timing_tables`. Initial margin adds those of `CompiledMargin.tables`.
Tables = dict[str, ValueTables]


@dataclass(frozen=True)
class ByTrade:
    """What allocation to trades needs."""

    set_of_trade: Integers
    live: Mask  # [date, trade]


@dataclass(frozen=True)
class CompiledBook:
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
    values: Sequence[Tables] = ()  # for consecutive runs of netting sets; without them, no book is valued

    @property
    def is_accurate(self) -> bool:
        """Whether a step counts with its exposure at a sampled time, and not at its end."""
        return self.layout.has_clock

    def rate_factors(self, paths: Paths) -> DeviceArray:
        """[date, rate factor, path]."""
        xp = namespace(paths.short_rate)
        rows = map(self.layout.currencies.index, self.layout.two_factor_currencies)
        first = paths.short_rate - xp.asarray(self.rate_shift[paths.dates, :, None], dtype=np.float32)
        for second, row in enumerate(rows):
            first[:, row] -= paths.second_factor[:, second]
        return xp.concatenate([first, paths.second_factor], axis=1)

    def exposure(self, paths: Paths, row: int) -> DeviceArray:
        """[set, path] at one of the paths' dates: the close-out value less collateral and initial margin."""
        exposure = self.collateral.merged(paths.value[row], paths.exposure[row])
        if self.margin:
            xp = namespace(exposure)
            own = exposure[sets := xp.asarray(self.margin.sets)]
            exposure[sets] = own - xp.maximum(xp.minimum(own, paths.received[row]), -paths.posted[row])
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
    """All but the `values`. The bank's intensity is simulated if it is given; `by_trade` is for allocation."""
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
    """For a book that is a run of the plan's netting sets; all of them if the plan is by trade."""
    tables = compile_values(market, book, compiled, valuation)
    if compiled.is_accurate and book.csas:
        tables |= timing_tables(market, book, compiled.times)
    return tables | (compiled.margin.tables(market, book, compiled.times, valuation) if compiled.margin else {})


def compile_values(market: Market, book: Book, compiled: CompiledBook, valuation: Valuation) -> Tables:
    """Those of the tables that are sums over the book's contracts."""
    trades = np.arange(len(book.set_of_trade))
    selections = {"value": [Selection(book.set_of_trade)]}
    if book.csas:
        selections["closeout"] = _closeouts(book, np.searchsorted(sorted(book.csas), book.set_of_trade), False)
    if compiled.by_trade:
        selections["trade_value"] = [Selection(trades)]
    if compiled.by_trade and book.csas:
        selections["trade_closeout"] = _closeouts(book, trades, True)
    tables = {}
    for name, chosen in selections.items():
        held = HeldBook(market, book.contracts, chosen, compiled.times, compiled.layout, valuation)
        tables[name] = held.values()
        if compiled.is_accurate:
            tables |= {f"{name}_paid": held.due(is_start=True), f"{name}_owed": held.due(is_start=False)}
        if compiled.is_accurate and name.endswith("closeout"):
            tables[f"{name}_spike_start"] = held.spikes(is_start=True)
            tables[f"{name}_spike_end"] = held.spikes(is_start=False)
    return tables


def tables_to_arrays(tables: Tables) -> dict[str, np.ndarray]:
    return {f"{name}.{field}": array for name, own in tables.items() for field, array in own._asdict().items()}


def tables_from_arrays(arrays: Mapping[str, np.ndarray]) -> Tables:
    names = dict.fromkeys(key.partition(".")[0] for key in arrays)
    return {name: ValueTables(*(arrays[f"{name}.{field}"] for field in ValueTables._fields)) for name in names}


def _needs_bridge(observations: Floats, times: Floats) -> bool:
    needed = observations[observations < times[-1]]
    is_off_grid = times[np.searchsorted(times, needed - SAME_TIME)] - needed > SAME_TIME
    return bool(np.isnan(observations).any() or is_off_grid.any())


def _closeouts(book: Book, column_of_trade: Integers, with_unmargined: bool) -> list[Selection]:
    """One selection for each kind of margin period."""
    kinds: dict[tuple[float, bool], list[int]] = {}
    for position in range(len(book.parties.netting_sets)):
        if (csa := book.csas.get(position)) or with_unmargined:
            kinds.setdefault((csa.margin_period, csa.flows_unpaid) if csa else (0.0, False), []).append(position)
    return [
        Selection(np.where(np.isin(book.set_of_trade, own), column_of_trade, -1), *kind) for kind, own in kinds.items()
    ]
