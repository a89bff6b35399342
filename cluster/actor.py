"""The Ray actor behind each worker of a `RayPool`."""

import os
import pickle
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ray

from .rendezvous import Rendezvous
from .replies import Reply, reply_to
from .worker import Placement, Worker


class WorkerActor:
    """A process that holds one `Worker` and runs the driver's calls on it, one at a time.

    Every method takes a pickled payload and returns a `Reply`, which holds the result or the exception.
    """

    def __init__(self, home: Path | None) -> None:
        if home:
            os.environ["HOME"] = str(home)  # the process inherited the private HOME of Ray's daemons
        self._worker = Worker(has_gpu=bool(ray.get_gpu_ids()))

    def join(self, payload: bytes) -> Reply:
        """Take the pool's shared value, run its preparation, and reply with this worker's `Placement`.

        A replacement for a lost worker is brought up to date by this call alone.
        """

        def prepare() -> Placement:
            self._worker.cache.clear()
            self._worker.shared, function = pickle.loads(payload)
            if function:
                function(self._worker)
            device = f"gpu {ray.get_gpu_ids()[0]}" if self._worker.has_gpu else "cpu"
            return Placement(ray.get_runtime_context().get_node_id(), device)

        return reply_to(lambda: prepare)

    def run(self, payload: bytes) -> Reply:
        """Call `function(worker, item)`, for the function and the item in the payload."""

        def prepare() -> Callable[[], object]:
            function, item = pickle.loads(payload)
            return partial(function, self._worker, item)

        return reply_to(prepare)

    def run_in_group(self, payload: bytes, rank: int, rendezvous: Rendezvous) -> Reply:
        """Call the payload's `function(worker, group)`, as member `rank` of the group at `rendezvous`."""

        def prepare() -> Callable[[], object]:
            from .collectives import SoloGroup
            from .ray_group import RayGroup

            function = partial(pickle.loads(payload), self._worker)
            if rendezvous.size == 1:
                return partial(function, SoloGroup(rendezvous.report))
            group = RayGroup(rank, rendezvous)

            def call() -> object:
                result = function(group)
                group.close()
                return result

            return call

        return reply_to(prepare)
