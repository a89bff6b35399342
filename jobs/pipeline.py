"""One run, stage by stage."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from cluster.errors import StoreError
from cluster.joining import joined_ray
from cluster.pool import InProcessPool, Pool, RayPool, Request
from cluster.runtime import embedded_ray
from jobs.errors import InputError
from jobs.progress import Stages
from jobs.recovery import Recovery
from jobs.runs.folder import RunFolder
from jobs.runs.tables import write_table
from jobs.spec.load import LoadedJob
from jobs.stages import results
from jobs.stages.aggregate import Aggregates, aggregate
from jobs.stages.compile import compile_job
from jobs.stages.simulate import simulate
from jobs.stages.start import start
from jobs.stages.work import Work
from xva.arrays import Floats


def run_loaded(
    loaded: LoadedJob, folder: RunFolder, request: Request, address: str | None = None, progress: bool = False
) -> None:
    """Run or resume the job: in this process for 0 workers, else on the cluster at `address` or an embedded Ray."""
    if (request.workers or 0) < 0 or (request.workers == 0 and (address or request.device == "gpu")):
        raise InputError(f"workers: {request.workers} is not possible; 0 means this process, on its CPU")
    # The claim is not tried again: a first request that fails most often means a wrong bucket or credentials.
    with folder.claimed(loaded) as claim, Stages(progress, claim.check) as stages:
        recovery = Recovery(stages)
        plan, npv = recovery.stage("compile", lambda: compile_job(loaded))
        work = recovery.attempt(lambda: Work.of(loaded, plan, folder))
        if not recovery.attempt(lambda: _is_finished(folder, work)):
            recovery.attempt(folder.summary_file.unlink)
            with ExitStack() as stack:
                open_pool = cache(lambda: stack.enter_context(_pool(request, address, stages.say)))
                recovery.stage("start", lambda: start(open_pool(), work, claim.proof))
                run = _Run(loaded, folder, work, open_pool(), stages, recovery)
                recovery.attempt(lambda: run.finish(npv))
        recovery.stage("report", lambda: _report(folder))


def _report(folder: RunFolder) -> None:
    from jobs.report.page import write_report

    write_report(folder)


@contextmanager
def _pool(request: Request, address: str | None, say: Callable[[str], None]) -> Iterator[Pool]:
    if request.workers == 0:
        with InProcessPool() as pool:
            yield pool
    else:
        with joined_ray(address) if address else embedded_ray() as runtime, RayPool(runtime, request, say) as workers:
            yield workers


@dataclass
class _Run:
    """Every stage skips what is already sound, so recovering from a fault is running it again."""

    loaded: LoadedJob
    folder: RunFolder
    work: Work
    pool: Pool
    stages: Stages
    recovery: Recovery
    done: set[str] = field(default_factory=set)
    efforts: list[dict[str, Any]] = field(default_factory=list)
    is_damaged: bool = False

    def finish(self, npv: Floats) -> None:
        if self.is_damaged:
            Work.of(self.loaded, self.work.plan, self.folder)  # restores the store's description
            self.done.clear()  # verify everything again
            self.is_damaged = False
        try:
            self._write_results(npv, self._compute())
        except StoreError:
            self.is_damaged = True
            raise

    def _compute(self) -> Aggregates:
        for name in ("simulate", "learn", "validate"):
            if name not in self.done:
                with self.stages.stage(name) as stage:
                    if name == "simulate":
                        simulate(self.pool, self.work, stage)
                    elif name == "learn" and self.work.layout.series:
                        from jobs.stages.learn import learn  # PyTorch takes seconds to import

                        self.efforts = (
                            learn(self.pool, self.work, self.loaded.job.training.transport, stage) or self.efforts
                        )
                    elif self.work.layout.series:
                        from jobs.stages.validate import validate

                        validate(self.pool, self.work, stage)
                self.done.add(name)
        with self.stages.stage("aggregate") as stage:
            return aggregate(self.pool, self.work, self.loaded.job.exposure.pfe_level, stage)

    def _write_results(self, npv: Floats, found: Aggregates) -> None:
        tables = results.tables(self.loaded, self.work.layout.series, npv, found)
        summary = results.summary(self.loaded, self.work, npv, found, tables.get("validation"), self._path_cost())
        placements = self.pool.placements
        nodes = list(dict.fromkeys(placement.node for placement in placements))
        summary |= {
            "devices": [placement.device.partition(" ")[0] for placement in placements],
            "workers": [{"node": nodes.index(own.node), "device": own.device} for own in placements],
            "recoveries": self.recovery.count,
            "training": {"mode": self.work.training.mode, "workers": self.efforts},
            "timings": self.stages.timings,
        }
        self.stages.check()
        for name, table in tables.items():
            write_table(self.folder.table_file(name), table)
        self.folder.write_summary(summary)

    def _path_cost(self) -> float | None:
        """What simulating and learning on a market path cost, in default scenarios."""
        fits = sum((Counter(effort["fit_seconds"]) for effort in self.efforts), Counter())
        market = self.stages.timings["simulate"]["cpu"] + fits.pop("cva", 0)
        return market / fits.total() * self.work.stack.scenarios if self.work.stack and fits else None


def _is_finished(folder: RunFolder, work: Work) -> bool:
    """Whether the summary is there, and everything that it rests on is still sound."""
    tables = ["npv", "exposure", "profiles", *(["validation"] if work.checks else [])]
    tables += ["allocation"] if work.plan.by_trade else []
    return (
        folder.has_summary()
        and all(folder.table_file(name).exists() for name in tables)
        and work.fits <= work.models.finished()
        and all(
            work.store.verify(kind, block.start) for kind in work.layout.kinds for block in work.layout.blocks(kind)
        )
    )
