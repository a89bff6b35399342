"""The run's context, which the driver sends once to every worker, and the simulator that a worker builds from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xva_cluster._cluster.locations import Location
from xva_cluster._cluster.pool import Transport, Worker
from xva_cluster._cluster.store import BlockStore
from xva_cluster._xva.adjustments.path_sums import PathSum
from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.exposure.compiled_book import CompiledBook, compile_paths
from xva_cluster._xva.exposure.compiled_margin import CompiledMargin
from xva_cluster._xva.exposure.margin_settings import FITTED, SCALING, MarginSettings, model_name
from xva_cluster._xva.learning.settings import Training
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.pricing.book import Valuation
from xva_cluster._xva.pricing.fitted_options import FIT, TODAY, FitSettings, FittedPositions, Problem, problems_of
from xva_cluster._xva.simulation.hazards import Bank
from xva_cluster._xva.trades.book import BookSummary

from ..config.load import Check, LoadedJob
from ..config.pricing import fit_settings
from ..config.schema.job import Feature
from ..driver import transport_for
from ..runs.archives import ModelFolder, TableFolder
from ..runs.folder import FORMAT, RunFolder
from ..runs.layout import StoreLayout

if TYPE_CHECKING:
    from xva_cluster._xva.exposure.simulator import Simulator

BY_SET = "value_by_set"  # the model that holds the replicates of each netting set's fitted value today


@dataclass(frozen=True)
class BookCompiler:
    """This holds what it takes to compile any range of the book's netting sets."""

    market: Market
    book: BookSummary
    times: Floats
    seed: int
    valuation: Valuation
    bank: Bank | None
    by_trade: bool
    antithetic: bool
    margin: MarginSettings
    fitting: FitSettings

    @classmethod
    def of(cls, loaded: LoadedJob) -> BookCompiler:
        job = loaded.job
        simulation = job.simulation
        include_on_date = job.valuation.flows_on_date == "include"
        return cls(
            market=loaded.market,
            book=loaded.book,
            times=loaded.times,
            seed=simulation.seed,
            valuation=Valuation(include_on_date, job.valuation.tolerance, is_accurate=simulation.is_accurate),
            bank=loaded.simulated_bank,
            by_trade=job.needs(Feature.TRADE_VALUES),
            antithetic=simulation.antithetic,
            margin=loaded.margin,
            fitting=fit_settings(job),
        )

    @cached_property
    def problems(self) -> list[Problem]:
        """Return the fitting problems of the options whose values are fitted."""
        return problems_of(self.market, self.book, self.times, self.seed, self.fitting)

    def compiled(self, sets: range | None = None) -> CompiledBook:
        """Return these netting sets, or by default the whole book, compiled but without their tables of trades."""
        book = self.book if sets is None else self.book.part(sets)
        compiled = compile_paths(self.market, book, self.times, self.seed, self.valuation, self.bank, self.by_trade)
        margin = CompiledMargin.of(self.market, book, self.times, compiled.layout, self.margin)
        sets = range(len(book.maturities)) if sets is None else sets
        fitted = FittedPositions.of(self.problems, self.market, self.book, sets, self.valuation.include_on_date)
        return replace(compiled, antithetic=self.antithetic, margin=margin, fitted=fitted)


@dataclass(frozen=True)
class RunContext:
    """This is all that a worker needs to know of a run, or of a change to it. It holds no trades."""

    compiler: BookCompiler
    compiled: CompiledBook  # of the whole book, without its tables
    root: Location  # of the folder that holds the store
    tables: TableFolder
    store: BlockStore
    layout: StoreLayout
    models: ModelFolder
    training: Training
    funding_capital: FundingCapitalSettings | None
    path_sums: dict[str, PathSum]  # by metric
    chosen_transport: Transport
    checks: dict[str, Check]
    defaulted: tuple[str, ...] = ()  # counterparties that default at once

    @classmethod
    def of(cls, loaded: LoadedJob, folder: RunFolder, layout: StoreLayout | None = None) -> RunContext:
        compiler = BookCompiler.of(loaded)
        return cls(
            compiler=compiler,
            compiled=compiler.compiled(),
            root=folder.root,
            tables=folder.tables,
            store=folder.store,
            layout=layout or StoreLayout.of(loaded),
            models=folder.models,
            training=loaded.training,
            funding_capital=loaded.funding_capital,
            path_sums=loaded.job.path_sums,
            chosen_transport=loaded.job.training.transport,
            checks=loaded.checks,
        )

    def transport(self, in_step: bool = False) -> Transport:
        """Return how the workers of one fit share its parameters. `in_step` forces the `sync` mode."""
        return transport_for("sync" if in_step else self.training.mode, self.chosen_transport)

    def create_store(self) -> None:
        """Create the store, or restore any metadata that it has lost."""
        attributes = {"format": FORMAT, "base_currency": self.compiler.market.base_currency}
        self.store.create(self.layout.arrays, self.layout.coords, attributes)

    def read(self, name: str, dates: slice, paths: slice) -> np.ndarray:
        """Return every row of a stored array, at some dates and paths."""
        return self.store.read(name, dates, *[slice(None)] * (len(self.layout.arrays[name].dims) - 2), paths)

    @property
    def checkpoints(self) -> ModelFolder:
        """Return the folder for the results of tasks, which only an unfinished run keeps."""
        return ModelFolder(self.tables.root / "checkpoints")

    @property
    def learned_checkpoints(self) -> ModelFolder:
        """Return the folder for checkpoints that rest on the learned models. It is emptied when one is fitted again."""
        return ModelFolder(self.checkpoints.root / "learned")

    @property
    def fits(self) -> set[tuple[str, int]]:
        """Return the (name, date) of every model that the learning stage must fit."""
        names = ["cva"] if self.layout.series else []
        names += ["mva"] if ("mva", "") in self.layout.series else []
        if self.funding_capital:
            names += [
                self.funding_capital.fit_name(metric, k)
                for metric in ("funding", "capital")
                for k in self.funding_capital.sweeps
            ]
        return {(name, date) for name in names for date in range(len(self.compiled.times) - 1)}

    @property
    def margin_fits(self) -> set[tuple[str, int]]:
        """Return the (name, date) of every model of initial margin. These are fitted before the paths are simulated."""
        if not (margin := self.compiled.margin):
            return set()
        names = [model_name(method) for method in margin.methods if method in FITTED]
        return {(SCALING, 0), *((name, date) for name in names for date in range(len(self.compiled.times)))}

    @property
    def value_fits(self) -> set[tuple[str, int]]:
        """Return the (name, problem number) of every model of the options whose values are fitted."""
        numbers = range(len(self.compiler.problems))
        return {(BY_SET, 0), *((name, k) for name in (FIT, TODAY) for k in numbers)} if numbers else set()


def context_of(worker: Worker) -> RunContext:
    assert isinstance(worker.shared, RunContext)
    return worker.shared


def simulator_of(worker: Worker, part: int = 0) -> Simulator:
    """Return the simulator of one part of the book, on the worker's device. Only the latest one is cached."""
    if worker.cache.get("part") != part:
        worker.cache.clear()
        context = context_of(worker)
        simulator = make_simulator(compiled_with_tables(context, part), context.models, worker.has_gpu)
        worker.cache |= {"simulator": simulator, "part": part}
    return worker.cache["simulator"]


def compiled_with_tables(context: RunContext, part: int = 0) -> CompiledBook:
    """Return one part of the book, with the tables that the compile stage stored for its shards."""
    split = context.layout.split
    sets = split.parts[part]
    return replace(context.compiler.compiled(sets), values=[context.tables.load(k) for k in split.shards_of(sets)])


def make_simulator(compiled: CompiledBook, models: ModelFolder, gpu: bool = False) -> Simulator:
    """Return a simulator of the book, with its fitted initial margin and option values if it has any."""
    from xva_cluster._xva.exposure.simulator import Simulator

    margin = None
    fitted = None
    if compiled.margin:
        from xva_cluster._xva.margin.process import MarginProcess  # PyTorch takes seconds to import

        margin = MarginProcess(compiled, models, gpu)
    if compiled.fitted:
        from xva_cluster._xva.fitted.holdings import FittedValues

        fitted = FittedValues(compiled, models.load, gpu)
    return Simulator(compiled, gpu, margin, fitted)
