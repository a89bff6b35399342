"""Lets Dask's local scheduler run its tasks on a pool's actors, which have already imported everything."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any

from .crew import Crew, Member
from .replies import pack
from .worker import Worker


class CrewExecutor(ThreadPoolExecutor):
    """Each thread hands a task to an idle actor and waits for the answer."""

    def __init__(self, crew: Crew) -> None:
        members = crew.muster(everyone=False)
        super().__init__(max_workers=len(members))
        self._crew = crew
        self._seconds = dict.fromkeys(members, 0.0)
        self.busy: set[Member] = set()
        self._idle: SimpleQueue[Member] = SimpleQueue()
        for member in members:
            self._idle.put(member)

    @property
    def cpu(self) -> float:
        return sum(self._seconds.values())

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run_on_idle_actor, partial(function, *args, **kwargs))

    def _run_on_idle_actor(self, task: Callable[[], object]) -> object:
        member = self._idle.get()
        self.busy.add(member)
        try:
            result, seconds = self._crew.receive(member, member.actor.run.remote(pack((_run_task, task))))
            self._seconds[member] += seconds
            return result
        finally:
            self.busy.discard(member)
            self._idle.put(member)


def _run_task(worker: Worker, task: Callable[[], object]) -> object:
    return task()
