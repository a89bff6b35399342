"""Start: each worker, whenever it joins, makes sure that it sees the run folder and loads its libraries and kernels."""

import importlib
from functools import partial

from xva_cluster._cluster.claims import MountCheck
from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.simulation.counters import Purpose

from ..errors import InputError
from .context import RunContext, context_of


def start(pool: Pool, context: RunContext, mount_check: MountCheck) -> None:
    """Give the context to every worker, including those that join later, and wait until the workers are ready."""
    pool.share(context, partial(_prepare, mount_check=mount_check))
    pool.wait_for_workers()


def _prepare(worker: Worker, mount_check: MountCheck) -> None:
    """Check the shared folder, and do the slow imports and kernel loading before any task is timed."""
    if not mount_check.is_visible():
        folder = str(mount_check.file).rsplit("/", 2)[0]
        raise InputError(
            f"{folder}: a worker on another node does not see this folder. Give --out a file system that every "
            "node mounts at the same path, or an s3://, gs:// or az:// URL"
        )
    importlib.import_module("xva_cluster._jobs.stages.simulate")
    context = context_of(worker)
    Simulator(context.compiler.compiled(range(1)), worker.has_gpu).state(0, 1, Purpose.TRAINING, 1)
    importlib.import_module("xva_cluster._jobs.stages.aggregate")
    if context.layout.series or context.compiled.margin:
        importlib.import_module("xva_cluster._jobs.stages.learn")
    if context.compiled.fitted:
        importlib.import_module("xva_cluster._jobs.stages.price")
