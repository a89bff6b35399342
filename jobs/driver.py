"""The driver: the process that directs a command's stages, with its workers, its progress and its recovery."""

import os
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import pandas as pd

from xva_cluster._cluster.claims import Claim
from xva_cluster._cluster.pool import InProcessPool, Pool, RayPool, Request, Transport, Worker
from xva_cluster._cluster.runtime import embedded_ray, joined_ray

from .errors import InputError
from .progress import Stage, Stages
from .recovery import Recovery
from .runs.folder import RunFolder
from .runs.tables import write_table

_RAY_LOCK = threading.RLock()  # a process can be connected to one Ray, so calls from several threads take turns


class Driver:
    """Holds what a command needs to run stages. `stack` closes the workers and Ray when the command ends."""

    def __init__(self, request: Request, address: str | None, stages: Stages, stack: ExitStack) -> None:
        self.request = request
        self.address = address
        self.stages = stages
        self._stack = stack
        self.recovery = Recovery(stages)

    @cached_property
    def pool(self) -> Pool:
        """Return the workers, which are started when they are first needed.

        They are this process if 0 were asked for, and otherwise actors on the cluster at `address` or on an embedded
        Ray.
        """
        if self.request.workers == 0:
            return self._stack.enter_context(InProcessPool())
        self._stack.enter_context(_RAY_LOCK)
        runtime = self._stack.enter_context(joined_ray(self.address) if self.address else embedded_ray())
        return self._stack.enter_context(RayPool(runtime, self.request, self.stages.say))

    @property
    def expected_workers(self) -> int | None:
        """Return the number of workers without starting any, or None if it depends on a cluster or on GPUs."""
        if self.request.workers is not None:
            return max(self.request.workers, 1)
        may_use_gpus = self.request.device != "cpu" and shutil.which("nvidia-smi")
        return None if self.address or may_use_gpus else os.cpu_count() or 1

    def map_batches(self, stage: Stage, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return `function(item)` for each item, computed on the workers."""
        return stage.map(self.pool, partial(_call, function), items)

    @contextmanager
    def holding(self, claim: Claim) -> Iterator[None]:
        """Check the claim at every step of progress, so that the run ends if it is lost, and stop the workers on exit.

        No worker then outlives the claim.
        """
        self.stages.check = claim.check
        with self._stack:
            yield

    def write_results(self, folder: RunFolder, summary: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        """Write the tables, and then summary.json, with the run's workers, recoveries and timings added to it."""
        placements = self.pool.placements
        nodes = list(dict.fromkeys(placement.node for placement in placements))
        execution = {
            "devices": [placement.device.partition(" ")[0] for placement in placements],
            "workers": [{"node": nodes.index(placement.node), "device": placement.device} for placement in placements],
            "tables": list(tables),
            "recoveries": self.recovery.count,
            "timings": self.stages.timings,
        }
        self.stages.check()
        for name, table in tables.items():
            write_table(folder.table_file(name), table)
        folder.write_summary(summary | execution)

    def release(self, folder: RunFolder) -> None:
        """Stop the workers, and remove the run's scratch folder with its compiled tables and checkpoints."""
        self._stack.close()
        self.recovery.attempt(folder.scratch.remove_folder)


@contextmanager
def driving(request: Request, address: str | None, progress: bool) -> Iterator[Driver]:
    """Yield a driver for the length of a command. `progress` says whether to show the stages' progress."""
    if (request.workers or 0) < 0 or (request.workers == 0 and (address or request.device == "gpu")):
        raise InputError(f"workers: {request.workers} is not possible; 0 means this process, on its CPU")
    with Stages(progress) as stages, ExitStack() as stack:
        yield Driver(request, address, stages, stack)


def transport_for(mode: str, chosen: Transport) -> Transport:
    """Return how the workers of one fit share its parameters. Those that train in step exchange none."""
    return "none" if mode == "sync" else chosen


def _call(function: Callable[[Any], Any], _: Worker, item: Any) -> Any:
    return function(item)
