"""The Ray actor behind each worker of a `RayPool`."""

import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import ray

from xva_cluster._cluster import ray_internals
from xva_cluster._cluster.replies import Reply, reply_to
from xva_cluster._cluster.worker import Placement, Worker


@dataclass(frozen=True)
class Meeting:
    """What the workers of one `together` call share."""

    name: str
    size: int
    one_host: bool
    scratch: Path | None
    parameter_actor: Any

    def report(self, n: int) -> None:
        ray_internals.post(f"{self.name}/progress", b"%d" % n)

    def progress(self) -> int | None:
        posted = ray_internals.fetch(f"{self.name}/progress")
        return None if posted is None else int(posted)


class WorkerActor:
    def __init__(self, home: Path | None) -> None:
        if home:
            os.environ["HOME"] = str(home)  # the process inherited the private HOME of Ray's daemons
        self._worker = Worker(has_gpu=bool(ray.get_gpu_ids()))

    def join(self, payload: bytes) -> Reply:
        """Take the shared value, prepare for work, and say where this worker is."""

        def prepare() -> Placement:
            self._worker.cache.clear()
            self._worker.shared, function = pickle.loads(payload)
            if function:
                function(self._worker)
            device = f"gpu {ray.get_gpu_ids()[0]}" if self._worker.has_gpu else "cpu"
            return Placement(ray.get_runtime_context().get_node_id(), device)

        return reply_to(lambda: prepare)

    def run(self, payload: bytes) -> Reply:
        def prepare() -> Callable[[], object]:
            function, item = pickle.loads(payload)
            return partial(function, self._worker, item)

        return reply_to(prepare)

    def run_in_group(self, payload: bytes, rank: int, meeting: Meeting) -> Reply:
        def prepare() -> Callable[[], object]:
            from xva_cluster._cluster.collectives import SoloGroup
            from xva_cluster._cluster.ray_group import RayGroup

            function = partial(pickle.loads(payload), self._worker)
            if meeting.size == 1:
                return partial(function, SoloGroup(meeting.report))
            group = RayGroup(rank, meeting)

            def call() -> object:
                result = function(group)
                group.close()
                return result

            return call

        return reply_to(prepare)
