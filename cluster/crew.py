"""The driver's side of one set of worker actors, from their start until they are stopped."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayActorError

from cluster.actor import WorkerActor
from cluster.errors import PeerLost, WorkerError
from cluster.parameters import ParameterActor
from cluster.progress import ProgressLog
from cluster.replies import Reply, pack
from cluster.runtime import Runtime

_PROGRESS_INTERVAL = 0.05
# Seconds to wait, once a worker has lost a peer, to hear what happened to that peer.
_CAUSE_TIMEOUT = 10.0


class Crew:
    """`map` and `together` return the results and their CPU seconds."""

    def __init__(self, runtime: Runtime, size: int) -> None:
        self.size = size
        self._folder = Path(tempfile.mkdtemp(prefix="crew", dir=runtime.scratch))
        # Reserving no CPUs allows more workers than cores and keeps no other Ray task waiting.
        actor: Any = ray.remote(num_cpus=0, num_gpus=min(runtime.gpus, 1))(WorkerActor)
        self._actors = [actor.remote(rank, size, self._folder, runtime.home) for rank in range(size)]
        self._parameter_actor: Any = None

    def stop(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        if self._parameter_actor is not None:
            ray.kill(self._parameter_actor)

    def share(self, payload: bytes) -> None:
        stored = ray.put(payload)
        for actor in self._actors:
            actor.share.remote(stored)

    def submit(self, rank: int, function: Callable[..., object], item: object) -> ray.ObjectRef:
        return self._actors[rank].run.remote(pack((function, item)))

    def receive(self, rank: int, call: ray.ObjectRef) -> tuple[Any, float]:
        try:
            reply: Reply = ray.get(call)
        except OutOfMemoryError as error:
            raise WorkerError(f"worker {rank} was stopped because the machine is out of memory") from error
        except RayActorError as error:
            raise WorkerError(f"worker {rank} died: it crashed or was killed, perhaps for lack of memory") from error
        return reply.unwrap(), reply.cpu

    def map(
        self, function: Callable[..., object], items: Iterable[object], on_done: Callable[[], None] | None
    ) -> tuple[list[Any], float]:
        waiting = enumerate(items)
        running: dict[ray.ObjectRef, tuple[int, int]] = {}

        def give_next_item(rank: int) -> None:
            if entry := next(waiting, None):
                position, item = entry
                running[self.submit(rank, function, item)] = rank, position

        for rank in range(self.size):
            give_next_item(rank)
        results, cpu = {}, 0.0
        while running:
            (call,), _ = ray.wait(list(running))
            rank, position = running.pop(call)
            results[position], seconds = self.receive(rank, call)
            cpu += seconds
            give_next_item(rank)
            if on_done:
                on_done()
        return [results[position] for position in range(len(results))], cpu

    def together(
        self, function: Callable[..., object], use_parameter_actor: bool, on_progress: Callable[[int], None] | None
    ) -> tuple[list[Any], float]:
        if use_parameter_actor and self._parameter_actor is None:
            actor: Any = ray.remote(num_cpus=0)(ParameterActor)
            self._parameter_actor = actor.remote(self.size)
        parameter_actor = self._parameter_actor if use_parameter_actor else None
        progress = ProgressLog(self._folder / "progress")
        payload = pack(function)
        running = {
            actor.run_in_group.remote(payload, parameter_actor, progress): rank
            for rank, actor in enumerate(self._actors)
        }
        results, cpu = [None] * self.size, 0.0
        while running:
            finished, _ = ray.wait(list(running), timeout=_PROGRESS_INTERVAL)
            if on_progress:
                for n in progress.take_new():
                    on_progress(n)
            for call in finished:
                rank = running.pop(call)
                try:
                    results[rank], seconds = self.receive(rank, call)
                except PeerLost:
                    self._raise_cause(running)
                    raise
                cpu += seconds
        if parameter_actor is not None:
            cpu += ray.get(parameter_actor.take_cpu_seconds.remote())
        return results, cpu

    def _raise_cause(self, running: dict[ray.ObjectRef, int]) -> None:
        """Raise the failure that broke a collective, if one of the calls still running reports it."""
        while running and (finished := ray.wait(list(running), timeout=_CAUSE_TIMEOUT)[0]):
            try:
                self.receive(running.pop(finished[0]), finished[0])
            except PeerLost:
                continue
