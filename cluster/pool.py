"""Pools of workers: one interface, in this process or on Ray."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, get_args

from .errors import WorkerError
from .worker import Placement, Request, Worker

if TYPE_CHECKING:
    from .actor_pool import ActorPool
    from .collectives import Group
    from .runtime import Runtime

__all__ = ["InProcessPool", "Outcome", "Pool", "RayPool", "Request", "Transport", "Worker", "WorkerError"]

Item = TypeVar("Item")
Result = TypeVar("Result")
# How the workers of one fit share its parameters; see `exchange`.
Transport = Literal["auto", "shared_memory", "parameter_actor", "none"]
Task = Callable[[Worker, Item], Result]
OnDone = Callable[[], None] | None
OnProgress = Callable[[int], None] | None


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """The results of a pool's calls, and the process CPU seconds spent inside them, summed over workers."""

    results: list[Result]
    cpu: float


class Pool(ABC):
    """A set of workers, each of which runs one call at a time. A worker's exception is raised again in the driver."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None: ...

    @property
    @abstractmethod
    def placements(self) -> list[Placement]:
        """Return the node and the device of each worker that is ready."""

    @abstractmethod
    def share(self, value: object, prepare: Callable[[Worker], None] | None = None) -> None:
        """Give every worker, now or when it joins, `value` as `worker.shared` and an empty cache, then `prepare` it."""

    @abstractmethod
    def wait_for_workers(self) -> None:
        """Wait until the workers are ready. Raise `ClusterError` if they cannot be had."""

    @abstractmethod
    def map(self, function: Task[Item, Result], items: Iterable[Item], on_done: OnDone = None) -> Outcome[Result]:
        """Call `function(worker, item)` for each item, on whichever worker is free. Results are in item order.

        An item is run again if its worker dies or straggles, so running it twice must do no harm.
        """

    def together(
        self,
        function: Task[Group, Result],
        transport: Transport = "auto",
        on_progress: OnProgress = None,
        max_workers: int | None = None,
    ) -> Outcome[Result]:
        """Call `function(worker, group)` on all workers at once, or on `max_workers` of them if that is fewer.

        Results are in order of rank.
        """
        if transport not in get_args(Transport):
            raise ValueError(f"transport must be one of {', '.join(get_args(Transport))}, not {transport!r}")
        return self._together(function, transport, on_progress, max_workers)

    @abstractmethod
    def _together(
        self, function: Task[Group, Result], transport: Transport, on_progress: OnProgress, max_workers: int | None
    ) -> Outcome[Result]: ...

    @abstractmethod
    def compute(self, *collections: Any) -> Outcome[Any]:
        """Compute Dask collections, one result each. Task results pass through the driver, so reduce inside tasks."""


class InProcessPool(Pool):
    """A pool of one worker, which is the calling process."""

    def __init__(self) -> None:
        self._worker = Worker(has_gpu=False)

    def close(self) -> None:
        self.share(None)

    @property
    def placements(self) -> list[Placement]:
        return [Placement("", "cpu")]

    def share(self, value: object, prepare: Callable[[Worker], None] | None = None) -> None:
        self._worker.shared = value
        self._worker.cache.clear()
        if prepare:
            prepare(self._worker)

    def wait_for_workers(self) -> None:
        """Return at once, as this process is always ready."""

    def map(self, function: Task[Item, Result], items: Iterable[Item], on_done: OnDone = None) -> Outcome[Result]:
        results = []
        cpu = 0.0
        for item in items:
            started = time.process_time()
            results.append(function(self._worker, item))
            cpu += time.process_time() - started
            if on_done:
                on_done()
        return Outcome(results, cpu)

    def _together(
        self, function: Task[Group, Result], transport: Transport, on_progress: OnProgress, max_workers: int | None
    ) -> Outcome[Result]:
        from .collectives import SoloGroup

        return self.map(function, [SoloGroup(on_progress)])

    def compute(self, *collections: Any) -> Outcome[Any]:
        from dask.base import compute

        started = time.process_time()
        results = compute(*collections, scheduler="synchronous")
        return Outcome(list(results), time.process_time() - started)


class RayPool(Pool):
    """A pool of single-threaded Ray actors, which may come and go; see `actor_pool`.

    `map` survives the loss of workers, by requeueing their tasks (see `scheduling`). `together` and `compute` raise
    `WorkerLost`, and can then be called again.
    """

    def __init__(self, runtime: Runtime, request: Request, say: Callable[[str], None] = lambda text: None) -> None:
        if request.workers is not None and request.workers < 1:
            raise ValueError(f"workers must be at least 1, not {request.workers}")
        from .actor_pool import ActorPool

        self._runtime = runtime
        self._closed = False
        self._actor_pool = ActorPool(runtime, request, say)

    def close(self) -> None:
        self._closed = True
        if self._runtime.running:
            self._actor_pool.stop()

    @property
    def placements(self) -> list[Placement]:
        return [member.placement for member in self._actor_pool.ready if member.placement]

    def share(self, value: object, prepare: Callable[[Worker], None] | None = None) -> None:
        from .replies import pack

        self._open_actor_pool.share(pack((value, prepare)))

    def wait_for_workers(self) -> None:
        self._open_actor_pool.wait_for_members()

    def map(self, function: Task[Item, Result], items: Iterable[Item], on_done: OnDone = None) -> Outcome[Result]:
        from .scheduling import run_items

        return Outcome(*run_items(self._open_actor_pool, function, list(items), on_done))

    def _together(
        self, function: Task[Group, Result], transport: Transport, on_progress: OnProgress, max_workers: int | None
    ) -> Outcome[Result]:
        from .together import run_together

        return Outcome(*run_together(self._open_actor_pool, function, transport, on_progress, max_workers))

    def compute(self, *collections: Any) -> Outcome[Any]:
        from dask.base import compute

        from .dask_executor import ActorPoolExecutor

        with ActorPoolExecutor(self._open_actor_pool) as executor:
            try:
                return Outcome(list(compute(*collections, scheduler=executor)), executor.cpu)
            finally:
                # After a failure, leaving the executor would wait for the tasks still running.
                executor.shutdown(wait=False, cancel_futures=True)
                self._open_actor_pool.kill(*list(executor.busy))

    @property
    def _open_actor_pool(self) -> ActorPool:
        # Ray would answer a call made after its shutdown by starting a new Ray, with default settings.
        if self._closed or not self._runtime.running:
            raise RuntimeError("this pool is closed, or its Ray has stopped")
        return self._actor_pool
