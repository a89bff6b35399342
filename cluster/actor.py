"""The Ray actor behind each worker of a `RayPool`."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import ray

from cluster.progress import ProgressLog
from cluster.replies import Reply, reply_to
from cluster.worker import Worker


class WorkerActor:
    def __init__(self, rank: int, size: int, folder: Path, home: Path) -> None:
        # The process inherited the private HOME of Ray's daemons.
        os.environ["HOME"] = str(home)
        self._worker = Worker(rank, has_gpu=bool(ray.get_gpu_ids()))
        self._size = size
        self._folder = folder
        self._unread_share: bytes | None = None

    def share(self, payload: bytes) -> None:
        self._worker.cache.clear()
        self._unread_share = payload
        # Nobody waits for this call. If it fails, the next task tries again and reports the error.
        with suppress(Exception):
            self._read_share()

    def run(self, payload: bytes) -> Reply:
        def prepare() -> Callable[[], object]:
            self._read_share()
            function, item = pickle.loads(payload)
            return partial(function, self._worker, item)

        return reply_to(prepare)

    def run_in_group(self, payload: bytes, parameter_actor: Any, progress: ProgressLog) -> Reply:
        def prepare() -> Callable[[], object]:
            from cluster.collectives import GlooGroup, SoloGroup

            self._read_share()
            function = pickle.loads(payload)
            if self._size == 1:
                return partial(function, self._worker, SoloGroup(progress.append))
            group = GlooGroup(self._worker.rank, self._size, self._folder, parameter_actor, progress)
            return partial(function, self._worker, group)

        return reply_to(prepare)

    def _read_share(self) -> None:
        if self._unread_share is not None:
            self._worker.shared = pickle.loads(self._unread_share)
            self._unread_share = None
