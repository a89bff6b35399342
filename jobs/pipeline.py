"""One run, stage by stage."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cluster.pool import InProcessPool, Pool, RayPool, Transport
from cluster.runtime import embedded_ray
from jobs.errors import InputError
from jobs.progress import Stages
from jobs.runs import atomic
from jobs.runs.folder import RunFolder
from jobs.runs.tables import write_table
from jobs.spec.load import LoadedJob
from jobs.stages import results
from jobs.stages.aggregate import aggregate
from jobs.stages.compile import compile_job
from jobs.stages.simulate import simulate
from jobs.stages.start import start
from jobs.stages.work import Work

MOST_WORKERS = 64  # each of a run's workers needs paths of its own to learn on


def run_loaded(loaded: LoadedJob, out: Path, workers: int | None, progress: bool) -> RunFolder:
    """Run or resume the job. `workers` is 0 for this process alone, and None for one per GPU, else per core."""
    if workers is not None and not 0 <= workers <= max(MOST_WORKERS, loaded.job.simulation.paths // 64):
        raise InputError(f"workers: {workers} is negative or too many for {loaded.job.simulation.paths} paths")
    folder, stages = RunFolder(out), Stages(progress)
    with folder.claimed(loaded), stages.bars:
        with stages.stage("compile"):
            plan, npv = compile_job(loaded)
        work = Work.of(loaded, plan, folder)
        if not _is_finished(folder, work):
            folder.summary_file.unlink(missing_ok=True)
            with ExitStack() as stack:
                with stages.stage("start") as stage:
                    pool = stack.enter_context(_pool(workers))
                    devices = start(pool, work, stage)
                with stages.stage("simulate") as stage:
                    simulate(pool, work, stage)
                efforts = _learn_and_validate(pool, work, loaded.job.training.transport, stages)
                with stages.stage("aggregate") as stage:
                    found = aggregate(pool, work, loaded.job.exposure.pfe_level, stage)
            tables = results.tables(loaded, work.layout.series, npv, found)
            for name, table in tables.items():
                write_table(folder.table_file(name), table)
            summary = results.summary(
                loaded, work, npv, found, tables.get("validation"), _path_cost(work, stages, efforts)
            )
            details = {"devices": devices, "training": {"mode": work.training.mode, "workers": efforts}}
            # Written last, the summary marks the run as finished.
            atomic.write_json(folder.summary_file, summary | details | {"timings": stages.timings})
        with stages.stage("report"):
            from jobs.report.page import write_report

            write_report(folder)
    return folder


@contextmanager
def _pool(workers: int | None) -> Iterator[Pool]:
    with ExitStack() as stack:
        if workers == 0:
            yield stack.enter_context(InProcessPool())
            return
        runtime = stack.enter_context(embedded_ray())
        if 0 < runtime.gpus < (workers or 0):
            raise InputError(f"workers: {workers} workers need a GPU each, and there are {runtime.gpus}; ask for fewer")
        yield stack.enter_context(RayPool(runtime, workers))


def _learn_and_validate(pool: Pool, work: Work, transport: Transport, stages: Stages) -> list[dict[str, Any]]:
    if not work.layout.series:
        stages.timings |= {name: {"wall": 0.0, "cpu": 0.0} for name in ("learn", "validate")}
        return []
    with stages.stage("learn") as stage:
        from jobs.stages.learn import learn  # PyTorch takes seconds to import

        efforts = learn(pool, work, transport, stage)
    with stages.stage("validate") as stage:
        from jobs.stages.validate import validate

        validate(pool, work, stage)
    return efforts


def _path_cost(work: Work, stages: Stages, efforts: list[dict[str, Any]]) -> float | None:
    """What simulating and learning on a market path cost, in default scenarios."""
    fits = sum((Counter(effort["fit_seconds"]) for effort in efforts), Counter())
    market = stages.timings["simulate"]["cpu"] + fits.pop("cva", 0)
    return market / fits.total() * work.stack.scenarios if work.stack and fits else None


def _is_finished(folder: RunFolder, work: Work) -> bool:
    """Whether the summary is there, and everything that it rests on is still sound."""
    tables = ["npv", "exposure", "profiles", *(["validation"] if work.checks else [])]
    tables += ["allocation"] if work.plan.by_trade else []
    return (
        folder.summary_file.exists()
        and all(folder.table_file(name).exists() for name in tables)
        and work.fits <= work.models.finished()
        and not any(work.unfinished(kind) for kind in work.layout.kinds)
    )
