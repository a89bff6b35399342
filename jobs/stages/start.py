"""Start: each worker loads its libraries and kernels, so that later stages are timed on their own work."""

import importlib

from cluster.pool import Pool, Worker
from jobs.progress import Stage
from jobs.stages.work import Work, simulator_of, work_of


def start(pool: Pool, work: Work, stage: Stage) -> list[str]:
    """Returns each worker's device."""
    pool.share(work)
    return stage.map(pool, _warm_up, range(pool.size))


def _warm_up(worker: Worker, _: int) -> str:
    simulator_of(worker).paths(0, 1)
    importlib.import_module("jobs.stages.aggregate")
    if work_of(worker).layout.series:
        importlib.import_module("jobs.stages.learn")
    return "gpu" if worker.has_gpu else "cpu"
