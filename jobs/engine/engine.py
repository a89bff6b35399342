"""The engine holds a loaded job with its tables and its models. It values the job, and revalues changes to it.

A job and each change to it go through one sequence of stages, in `Engine._simulate`. A change runs on the same random
numbers into a store of its own, and is then compared with the job path by path.

Every stage skips what is already sound in the store, so recovering from a fault is calling the engine again. The
stages that use PyTorch are imported when a job needs them, as that takes seconds.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from xva_cluster._cluster.claims import MountCheck
from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.pool import Pool
from xva_cluster._xva.arrays import Floats, sums_by

from ..config.funding_capital import build_funding_capital
from ..config.load import LoadedJob
from ..config.margin import build_margin
from ..config.problems import JobProblems
from ..config.scenarios import Scenario
from ..driver import Driver
from ..errors import InputError
from ..findings import Findings
from ..progress import Stage, Stages
from ..runs.folder import RunFolder
from ..runs.layout import StoreLayout
from ..stages import results
from ..stages.aggregate import Aggregates, aggregate
from ..stages.compile import compile_shards
from ..stages.context import RunContext
from ..stages.fitted_values import Prices
from ..stages.simulate import simulate
from ..stages.start import start
from .comparison import Comparison, compare

# A stage runner takes a stage's name and its step, and returns the step's result, or None if it skips the step.
RunStage = Callable[[str, Callable[[Stage], Any]], Any]


@dataclass(frozen=True)
class Change:
    """A change is another job on the same random numbers. `Engine.new_trades` and `Engine.market_change` make one.

    The stages call it a variant, and call the engine's own job the base.
    """

    loaded: LoadedJob  # it holds whole counterparties, and those that it lacks are unchanged
    context: RunContext  # with the store of the change
    needs_compiling: bool = True  # otherwise it reads the tables and the fitted models of the engine's own job
    shock_place: str | None = None  # the place in the job file that shocks the market; None for new trades


class Engine:
    """An engine values one job into its folder, and revalues changes to that job.

    `load` returns the job. It is called only when needed, as a what-if without FVA and KVA never reads the whole book.

    An engine for a finished run is given its `summary`, and writes nothing to that run. Otherwise `value` makes the
    summary, and must come before `add`, `market_change` and `revalue`.
    """

    aggregates: Aggregates  # `value` sets this

    def __init__(
        self,
        load: Callable[[], LoadedJob],
        folder: RunFolder,
        driver: Driver,
        mount_check: MountCheck,
        summary: dict[str, Any] | None = None,
    ) -> None:
        self.folder = folder
        self.summary = summary or {}  # summary.json so far
        self.tables: dict[str, pd.DataFrame] = {}  # the CSV files so far
        self.passed_on: dict[type, Any] = {}  # results that one metric leaves for later ones, by their type
        self.efforts: list[dict[str, Any]] = []  # what each worker contributed to the learning
        self._is_read_only = summary is not None
        self._load = load
        self._driver = driver
        self._mount_check = mount_check
        self._shared: RunContext | None = None  # what the workers hold
        self._sound_stages: set[str] = set()  # those that have ended, and that a later attempt skips
        self._is_damaged = False

    @cached_property
    def loaded(self) -> LoadedJob:
        return self._load()

    @cached_property
    def context(self) -> RunContext:
        return RunContext.of(self.loaded, self.folder)

    @property
    def pool(self) -> Pool:
        return self._driver.pool

    @property
    def stages(self) -> Stages:
        return self._driver.stages

    def share(self, context: RunContext | None = None) -> None:
        """Give the workers a change, or by default the engine's own job, unless they already hold it."""
        context = context or self.context
        if context is not self._shared:
            self._shared = None  # after a failure here, nobody knows which one they hold
            start(self.pool, context, self._mount_check)
            self._shared = context

    def is_finished(self) -> bool:
        """Return whether the run's summary is there, and everything that it rests on is still sound."""
        folder = self.folder
        context = self.context
        return (
            folder.has_summary()
            and folder.book_file.exists()
            and all(folder.table_file(name).exists() for name in folder.summary()["tables"])
            and context.fits | context.margin_fits | context.value_fits <= context.models.finished()
            and all(
                context.store.verify(kind, block.start)
                for kind in context.layout.kinds
                for block in context.layout.blocks(kind)
            )
        )

    @contextmanager
    def watching_store(self) -> Iterator[None]:
        """Note any missing or damaged part of the store, so that the next `value` verifies every stage again."""
        try:
            yield
        except StoreError:
            self._is_damaged = True
            raise

    def value(self) -> None:
        """Simulate the job, learn and validate its processes, and begin its summary and tables."""
        if self._is_damaged:
            self.context.create_store()
            self._sound_stages.clear()
            self._is_damaged = False
        self.share()
        self._simulate(self.loaded, self.context, self._run_once)
        self._run_once("learn", self._learn)
        self._run_once("validate", self._validate)
        self._run_alone("aggregate", self._aggregate)

    def add(self, findings: Findings) -> None:
        """Add a metric's or a check's findings to the summary and the tables."""
        self.summary |= findings.summary
        self.summary["flags"] += findings.flags
        self.tables |= findings.tables
        for metric, figure in findings.set_figures.items():
            results.add_set_figure(self.summary, self.loaded.trades.parties, metric, figure)

    def new_trades(self, touched: LoadedJob, folder: RunFolder) -> Change:
        """Return the change to `touched`, which holds the new trades and all others of their counterparties."""
        layout = StoreLayout.of(touched, is_variant=True, with_profiles=True)
        return Change(touched, RunContext.of(touched, folder, layout))

    def market_change(self, scenario: Scenario, place: Sequence[str], relearns: bool = True) -> Change:
        """Return the change to a scenario's market. A bump is a scenario too.

        Errors name this `place` in the job file. FVA, KVA and EC are left out unless `relearns` is set.
        """
        loaded = self.loaded
        problems = JobProblems(loaded.document)
        margin = build_margin(scenario.job, scenario.market, problems)
        if scenario.moves_values:
            margin = replace(margin, compared=())  # margin is fitted again, and only the methods in use matter
        shocked = replace(
            loaded,
            job=scenario.job,
            market=scenario.market,
            funding_capital=build_funding_capital(scenario.job, loaded.clock, problems) if relearns else None,
            margin=margin,
        )
        folder = RunFolder(self.context.tables.root / self.checkpoint_key(f"{place[0]}: {scenario.name}"))
        context = RunContext.of(shocked, folder, StoreLayout.of(shocked, is_variant=True))
        context = replace(context, defaulted=scenario.defaults)
        needs_compiling = scenario.moves_values or context.compiled.layout != self.context.compiled.layout
        if not needs_compiling:
            context = replace(context, tables=self.context.tables, models=self.context.models)
        return Change(shocked, context, needs_compiling, shock_place=loaded.document.where(place))

    def revalue(self, change: Change, within: Stage | None = None) -> Comparison:
        """Return the figures after a change, with their paired differences from those of the engine's job.

        The progress is shown `within` one stage, or else each stage is shown under its own name. The workers may hold
        the change afterwards; `share` gives them the engine's job again.
        """
        run_stage: RunStage = self._run_alone if within is None else lambda _, step: step(within)
        context = change.context
        context.create_store()
        run_stage("start", lambda _: self.share(context))
        npv = self._simulate(change.loaded, context, run_stage, change)
        prices = Prices.of(context)
        with self._reading_own_store():
            relearned = run_stage("learn", partial(self._relearn, context)) if context.funding_capital else {}
            comparing = partial(compare, self.pool, self.folder, self.summary, context, npv, prices, relearned)
            return run_stage("aggregate", comparing)

    @contextmanager
    def revalued(self, change: Change, within: Stage) -> Iterator[Comparison]:
        """Revalue a change of the market, and remove its store afterwards. After a fault it stays, to be resumed."""
        if change.shock_place is None:
            raise ValueError("the store of new trades is in the user's folder, and must stay; call `revalue`")
        yield self.revalue(change, within)
        change.context.root.remove_folder()

    def checkpoint_key(self, name: str = "") -> str:
        """Return a key for the checkpoints of the change with this name.

        It does not depend on the order of the changes. It depends on the portfolio's figures, so a job that has been
        learned again does not find the old checkpoints.
        """
        return hashlib.sha256(json.dumps([name, self.summary["portfolio"]]).encode()).hexdigest()[:16]

    @contextmanager
    def _reading_own_store(self) -> Iterator[None]:
        """Turn damage to a finished run into advice, as only its own `xva run` command may write to it.

        For a run that is under way the error passes, and the next attempt mends the store.
        """
        try:
            yield
        except StoreError as error:
            if not self._is_read_only:
                raise
            raise InputError(f"{error}; repeat the `xva run` command of {self.folder.root} to recompute it") from None

    def _simulate(
        self, loaded: LoadedJob, context: RunContext, run_stage: RunStage, change: Change | None = None
    ) -> Floats:
        """Compile the book, fit its option values and its margin, and store its paths.

        Return each netting set's value today, without its fitted options.
        """
        npv = sums_by(loaded.book.set_of_trade, loaded.trades.checked.npv)
        shock_place = change.shock_place if change else None
        is_shock = shock_place is not None
        if change is None or change.needs_compiling:
            with _blamed_on(shock_place):
                # The trades were priced as they were read, in the job's own market, so a shock prices them again.
                compiling = partial(compile_shards, self.pool, context, loaded.trades.rows, priced=is_shock)
                repriced = run_stage("compile", compiling)
                if is_shock:
                    npv = repriced
                if context.compiled.fitted:
                    run_stage("price", partial(self._price, loaded, context, change))
            if context.compiled.margin:
                run_stage("margin", partial(self._fit_margin, loaded, context, change))
        run_stage("simulate", partial(simulate, self.pool, context))
        return npv

    def _price(self, loaded: LoadedJob, context: RunContext, change: Change | None, stage: Stage) -> None:
        """Fit the option values. A shock reuses the fits that it does not move, and does not check the new ones."""
        from ..stages.price import copy_unmoved_fits, price

        is_shock = change is not None and change.shock_place is not None
        if is_shock:
            copy_unmoved_fits(context, self.context)
        price(self.pool, context, loaded, stage, in_step=change is not None, is_checked=not is_shock)

    def _fit_margin(self, loaded: LoadedJob, context: RunContext, change: Change | None, stage: Stage) -> None:
        """Fit initial margin. A change keeps the job's scaling to today's margin, which would otherwise undo it."""
        from ..stages.margin import fit_margin

        scaling = None
        if change is not None:
            # New trades can open the first netting set that has margin. A shock cannot.
            has_none = change.shock_place is None and "margin" not in self.summary
            scaling = {} if has_none else self.summary["margin"]["scaling"]
        fit_margin(self.pool, context, loaded, stage, scaling)

    def _learn(self, stage: Stage) -> None:
        if self.context.layout.series:
            from ..stages.learn import learn

            self.efforts = learn(self.pool, self.context, stage) or self.efforts

    def _validate(self, stage: Stage) -> None:
        if self.context.layout.series:
            from ..stages.validate import validate

            validate(self.pool, self.context, stage)

    def _relearn(self, changed: RunContext, stage: Stage) -> dict[str, Floats]:
        """Return the changes of FVA, KVA and EC along each path. They are learned from the job's own models."""
        from ..stages.relearn import relearn

        self.share()
        return relearn(self.pool, changed, changed.defaulted, stage)

    def _aggregate(self, stage: Stage) -> None:
        loaded = self.loaded
        context = self.context
        self.aggregates = aggregate(self.pool, context, stage)
        prices = Prices.of(context)
        self.tables = results.tables(loaded, context.layout.series, self.aggregates, prices)
        validation = self.tables.get("validation")
        self.summary = results.summary(loaded, context, self.aggregates, prices, validation, self._path_cost())

    def _path_cost(self) -> float | None:
        """Return what simulating and learning on one market path cost, in default scenarios."""
        fits = sum((Counter(effort["fit_seconds"]) for effort in self.efforts), Counter())
        by_market_path = self.stages.timings["simulate"]["cpu"] + fits.pop("cva", 0) + fits.pop("mva", 0)
        settings = self.context.funding_capital
        return by_market_path / fits.total() * settings.scenarios if settings and fits else None

    def _run_alone(self, name: str, step: Callable[[Stage], Any]) -> Any:
        """Run the step as a stage with its own progress bar and timings."""
        with self.stages.stage(name) as stage:
            return step(stage)

    def _run_once(self, name: str, step: Callable[[Stage], Any]) -> None:
        """Run the step unless it has already ended, which spares an attempt after a fault from verifying it."""
        if name not in self._sound_stages:
            self._run_alone(name, step)
            self._sound_stages.add(name)


@contextmanager
def _blamed_on(place: str | None) -> Iterator[None]:
    """Add the shock's place to an input error, as a trade that was valid can be refused in a shocked market."""
    try:
        yield
    except InputError as error:
        if place is None:
            raise
        raise InputError(f"{place}: {error}") from None
