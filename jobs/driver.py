"""What a command drives its stages with: progress, recovery, and workers that start when they are first needed."""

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

_RAY_TURN = threading.RLock()  # a process can be connected to one Ray, so calls from several threads take turns


class Driver:
    """Workers are this process if 0 are asked for, else actors on the cluster at `address` or on an embedded Ray."""

    def __init__(self, request: Request, address: str | None, stages: Stages, stack: ExitStack) -> None:
        self.request = request
        self.address = address
        self.stages = stages
        self._stack = stack
        self.recovery = Recovery(stages)

    @cached_property
    def pool(self) -> Pool:
        if self.request.workers == 0:
            return self._stack.enter_context(InProcessPool())
        self._stack.enter_context(_RAY_TURN)
        runtime = self._stack.enter_context(joined_ray(self.address) if self.address else embedded_ray())
        return self._stack.enter_context(RayPool(runtime, self.request, self.stages.say))

    @property
    def expected_workers(self) -> int | None:
        """Before any has started. A cluster's number is not known, nor that of the GPUs."""
        if self.request.workers is not None:
            return max(self.request.workers, 1)
        may_use_gpus = self.request.device != "cpu" and shutil.which("nvidia-smi")
        return None if self.address or may_use_gpus else os.cpu_count() or 1

    def spread(self, stage: Stage, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`map`, on the workers."""
        return stage.map(self.pool, partial(_call, function), items)

    @contextmanager
    def holding(self, claim: Claim) -> Iterator[None]:
        """The run ends if the claim is lost, and no worker outlives it."""
        self.stages.check = claim.check
        with self._stack:
            yield

    def write_results(self, folder: RunFolder, summary: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        placements = self.pool.placements
        nodes = list(dict.fromkeys(placement.node for placement in placements))
        about = {
            "devices": [placement.device.partition(" ")[0] for placement in placements],
            "workers": [{"node": nodes.index(own.node), "device": own.device} for own in placements],
            "tables": list(tables),
            "recoveries": self.recovery.count,
            "timings": self.stages.timings,
        }
        self.stages.check()
        for name, table in tables.items():
            write_table(folder.table_file(name), table)
        folder.write_summary(summary | about)

    def release(self, folder: RunFolder) -> None:
        """Stop the workers, and clear up after them."""
        self._stack.close()
        self.recovery.attempt(folder.scratch.remove_folder)


@contextmanager
def driving(request: Request, address: str | None, progress: bool) -> Iterator[Driver]:
    if (request.workers or 0) < 0 or (request.workers == 0 and (address or request.device == "gpu")):
        raise InputError(f"workers: {request.workers} is not possible; 0 means this process, on its CPU")
    with Stages(progress) as stages, ExitStack() as stack:
        yield Driver(request, address, stages, stack)


def transport_for(mode: str, chosen: Transport) -> Transport:
    """Return how the workers of one fit share its parameters. Those that train in step exchange none."""
    return "none" if mode == "sync" else chosen


def _call(function: Callable[[Any], Any], _: Worker, item: Any) -> Any:
    return function(item)
