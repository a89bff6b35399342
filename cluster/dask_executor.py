"""Lets Dask's local scheduler run its tasks on a pool's actors, which have already imported everything."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any

from cluster.crew import Crew
from cluster.worker import Worker


class CrewExecutor(ThreadPoolExecutor):
    """Each thread hands a task to an idle actor and waits for the answer."""

    def __init__(self, crew: Crew) -> None:
        super().__init__(max_workers=crew.size)
        self._crew = crew
        self._cpu_by_rank = [0.0] * crew.size
        self._idle_ranks: SimpleQueue[int] = SimpleQueue()
        for rank in range(crew.size):
            self._idle_ranks.put(rank)

    @property
    def cpu(self) -> float:
        return sum(self._cpu_by_rank)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run_on_idle_actor, partial(function, *args, **kwargs))

    def _run_on_idle_actor(self, task: Callable[[], object]) -> object:
        rank = self._idle_ranks.get()
        try:
            result, seconds = self._crew.receive(rank, self._crew.submit(rank, _run_task, task))
            self._cpu_by_rank[rank] += seconds
            return result
        finally:
            self._idle_ranks.put(rank)


def _run_task(worker: Worker, task: Callable[[], object]) -> object:
    return task()
