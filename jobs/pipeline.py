"""One run, stage by stage."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from xva_cluster._cluster.claims import Proof
from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.pool import Pool, Request

from .config.load import LoadedJob, load_job
from .driver import Driver, driving
from .progress import Stage
from .runs.book_file import write_book
from .runs.folder import RunFolder
from .runs.needs import require_room
from .stages import results
from .stages.aggregate import aggregate
from .stages.analyses import analyses
from .stages.base_run import BaseRun
from .stages.compile import compile_shards
from .stages.fitted_values import Prices
from .stages.simulate import simulate
from .stages.start import start
from .stages.work import Work


def run_job_file(
    path: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> None:
    """Run or resume the job."""
    with driving(request, address, progress) as driver:
        with driver.stages.stage("read", announced=False) as stage:
            loaded = load_job(path, overrides, partial(driver.spread, stage), folder.as_run)
        if not folder.has_summary():
            require_room(loaded, driver.expected_workers, folder.root, is_local=not address)
        attempt = driver.recovery.attempt
        work = Work.of(loaded, folder)
        # The claim is not tried again: a first request that fails most often means a wrong bucket or credentials.
        with folder.claimed(loaded) as claim, driver.holding(claim):
            attempt(work.create_store)
            if not attempt(lambda: _is_finished(folder, work)):
                attempt(folder.summary_file.unlink)
                driver.recovery.stage("start", lambda: start(driver.pool, work, claim.proof))
                if (workers := len(driver.pool.placements)) != driver.expected_workers:
                    require_room(loaded, workers, folder.root, is_local=not address)
                attempt(_Run(loaded, folder, work, driver, claim.proof).finish)
            driver.finish(folder)


@dataclass
class _Run:
    """Every stage skips what is already sound, so recovering from a fault is running it again."""

    loaded: LoadedJob
    folder: RunFolder
    work: Work
    driver: Driver
    proof: Proof
    done: set[str] = field(default_factory=set)
    efforts: list[dict[str, Any]] = field(default_factory=list)
    shared: Work | None = None  # where it is not `work`
    is_damaged: bool = False

    @property
    def pool(self) -> Pool:
        return self.driver.pool

    def finish(self) -> None:
        if self.is_damaged:
            self.work.create_store()
            self.done.clear()  # verify everything again
            self.is_damaged = False
        try:
            self._share(self.work)
            self._once("compile", lambda stage: compile_shards(self.pool, self.work, self.loaded.trades.rows, stage))
            if self.work.compiled.fitted:
                self._once("price", self._price)
            if self.work.compiled.margin:
                self._once("margin", self._fit_margin)
            self._once("simulate", partial(simulate, self.pool, self.work))
            self._once("learn", self._learn)
            self._once("validate", self._validate)
            self._write_results()
        except StoreError:
            self.is_damaged = True
            raise

    def _share(self, work: Work) -> None:
        if work is not (self.shared or self.work):
            self.shared = work
            start(self.pool, work, self.proof)

    def _once(self, name: str, step: Callable[[Stage], object]) -> None:
        if name not in self.done:
            with self.driver.stages.stage(name) as stage:
                step(stage)
            self.done.add(name)

    def _price(self, stage: Stage) -> None:
        from .stages.price import price  # PyTorch takes seconds to import

        price(self.pool, self.work, self.loaded, stage)

    def _fit_margin(self, stage: Stage) -> None:
        from .stages.margin import fit_margin  # PyTorch takes seconds to import

        fit_margin(self.pool, self.work, self.loaded, stage)

    def _learn(self, stage: Stage) -> None:
        if self.work.layout.series:
            from .stages.learn import learn  # PyTorch takes seconds to import

            self.efforts = learn(self.pool, self.work, self.loaded.job.training.transport, stage) or self.efforts

    def _validate(self, stage: Stage) -> None:
        if self.work.layout.series:
            from .stages.validate import validate

            validate(self.pool, self.work, stage)

    def _write_results(self) -> None:
        loaded = self.loaded
        stages = self.driver.stages
        with stages.stage("aggregate") as stage:
            found = aggregate(self.pool, self.work, stage)
            prices = Prices.of(self.work)
            tables = results.tables(loaded, self.work.layout.series, found, prices)
            summary = results.summary(loaded, self.work, found, prices, tables.get("validation"), self._path_cost())
            write_book(self.folder.book_file, loaded.trades)
        later = analyses(BaseRun(loaded, self.work, found, summary, self.pool, stages, self._share))
        for findings in chain([results.reconciliation_findings(loaded, prices)], later):
            summary |= findings.summary
            summary["flags"] += findings.flags
            tables |= findings.tables
        summary["training"] = {"mode": self.work.training.mode, "workers": self.efforts}
        self.driver.write_results(self.folder, summary, tables)

    def _path_cost(self) -> float | None:
        """What simulating and learning on a market path cost, in default scenarios."""
        fits = sum((Counter(effort["fit_seconds"]) for effort in self.efforts), Counter())
        market = self.driver.stages.timings["simulate"]["cpu"] + fits.pop("cva", 0) + fits.pop("mva", 0)
        return (
            market / fits.total() * self.work.funding_capital.scenarios if self.work.funding_capital and fits else None
        )


def _is_finished(folder: RunFolder, work: Work) -> bool:
    """Whether the summary is there, and everything that it rests on is still sound."""
    return (
        folder.has_summary()
        and folder.book_file.exists()
        and all(folder.table_file(name).exists() for name in folder.summary()["tables"])
        and work.fits | work.margin_fits | work.value_fits <= work.models.finished()
        and all(
            work.store.verify(kind, block.start) for kind in work.layout.kinds for block in work.layout.blocks(kind)
        )
    )
