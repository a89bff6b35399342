"""Pools of workers: one interface, in this process or on Ray."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, Self, TypeVar, get_args

from cluster.errors import WorkerError
from cluster.worker import Worker

if TYPE_CHECKING:
    from cluster.collectives import Group
    from cluster.crew import Crew
    from cluster.runtime import Runtime

__all__ = ["InProcessPool", "Outcome", "Pool", "RayPool", "Transport", "Worker", "WorkerError"]

Item = TypeVar("Item")
Result = TypeVar("Result")
Transport = Literal["auto", "shared_memory", "parameter_actor"]


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """Results, and the process CPU seconds spent inside the calls, summed over workers."""

    results: list[Result]
    cpu: float


class Pool(Protocol):
    """Workers that run one call at a time. An exception in a worker is raised in the driver as it was."""

    size: int

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...

    def share(self, value: object) -> None:
        """Send `value` to every worker once, as `worker.shared`, and clear `worker.cache`."""

    def map(
        self,
        function: Callable[[Worker, Item], Result],
        items: Iterable[Item],
        on_done: Callable[[], None] | None = None,
    ) -> Outcome[Result]:
        """Call `function(worker, item)` on whichever worker is free. Results are in item order."""

    def together(
        self,
        function: Callable[[Worker, Group], Result],
        transport: Transport = "auto",
        on_progress: Callable[[int], None] | None = None,
    ) -> Outcome[Result]:
        """Call `function(worker, group)` on every worker at once. Results are by rank."""

    def compute(self, *collections: Any) -> Outcome[Any]:
        """Compute Dask collections, one result each. Task results pass through the driver, so reduce inside tasks."""


class InProcessPool:
    """One worker, in the calling process."""

    size = 1

    def __init__(self) -> None:
        self._worker = Worker(rank=0, has_gpu=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.share(None)

    def share(self, value: object) -> None:
        self._worker.shared = value
        self._worker.cache.clear()

    def map(
        self,
        function: Callable[[Worker, Item], Result],
        items: Iterable[Item],
        on_done: Callable[[], None] | None = None,
    ) -> Outcome[Result]:
        results, cpu = [], 0.0
        for item in items:
            started = time.process_time()
            results.append(function(self._worker, item))
            cpu += time.process_time() - started
            if on_done:
                on_done()
        return Outcome(results, cpu)

    def together(
        self,
        function: Callable[[Worker, Group], Result],
        transport: Transport = "auto",
        on_progress: Callable[[int], None] | None = None,
    ) -> Outcome[Result]:
        from cluster.collectives import SoloGroup

        _check_transport(transport)
        return self.map(function, [SoloGroup(on_progress)])

    def compute(self, *collections: Any) -> Outcome[Any]:
        from dask.base import compute

        started = time.process_time()
        results = compute(*collections, scheduler="synchronous")
        return Outcome(list(results), time.process_time() - started)


class RayPool:
    """Single-threaded Ray actors; by default one per GPU, or one per core where there is no GPU.

    A call that fails or is interrupted ends all the actors, since some may be waiting for the one that failed. The
    next call starts new ones, with the same shared value and empty caches.
    """

    def __init__(self, runtime: Runtime, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise ValueError(f"workers must be at least 1, not {workers}")
        self.size = workers or runtime.gpus or runtime.cpus
        if 0 < runtime.gpus < self.size:
            raise ValueError(f"{self.size} workers need a GPU each, but Ray has {runtime.gpus}")
        self._runtime = runtime
        self._shared: bytes | None = None
        self._crew: Crew | None = None
        self._closed = False
        self._running_crew()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        self._stop_crew()

    def share(self, value: object) -> None:
        from cluster.replies import pack

        crew = self._running_crew()
        self._shared = pack(value)
        crew.share(self._shared)

    def map(
        self,
        function: Callable[[Worker, Item], Result],
        items: Iterable[Item],
        on_done: Callable[[], None] | None = None,
    ) -> Outcome[Result]:
        with self._working() as crew:
            return Outcome(*crew.map(function, items, on_done))

    def together(
        self,
        function: Callable[[Worker, Group], Result],
        transport: Transport = "auto",
        on_progress: Callable[[int], None] | None = None,
    ) -> Outcome[Result]:
        _check_transport(transport)
        if transport == "auto":
            # A `Runtime` is one host, so only GPUs rule shared memory out.
            transport = "parameter_actor" if self._runtime.gpus else "shared_memory"
        with self._working() as crew:
            return Outcome(*crew.together(function, transport == "parameter_actor" and self.size > 1, on_progress))

    def compute(self, *collections: Any) -> Outcome[Any]:
        from dask.base import compute

        from cluster.dask_executor import CrewExecutor

        # After a failure the actors must be stopped first: leaving the executor waits for its running tasks.
        with CrewExecutor(self._running_crew()) as executor, self._working():
            results = compute(*collections, scheduler=executor)
            return Outcome(list(results), executor.cpu)

    @contextmanager
    def _working(self) -> Iterator[Crew]:
        crew = self._running_crew()
        try:
            yield crew
        except BaseException:
            self._stop_crew()
            raise

    def _running_crew(self) -> Crew:
        from cluster.crew import Crew

        # Ray would answer a call made after its shutdown by starting a new Ray, with default settings.
        if self._closed or not self._runtime.running:
            raise RuntimeError("this pool is closed, or its Ray has stopped")
        if self._crew is None:
            self._crew = Crew(self._runtime, self.size)
            if self._shared is not None:
                self._crew.share(self._shared)
        return self._crew

    def _stop_crew(self) -> None:
        crew, self._crew = self._crew, None
        if crew is not None and self._runtime.running:
            crew.stop()


def _check_transport(transport: str) -> None:
    if transport not in get_args(Transport):
        raise ValueError(f"transport must be one of {', '.join(get_args(Transport))}, not {transport!r}")
