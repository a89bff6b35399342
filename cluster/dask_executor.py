"""Lets Dask's local scheduler run its tasks on a pool's actors, which have already imported everything."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any

from .actor_pool import ActorPool, PoolMember
from .replies import pack
from .worker import Worker


class ActorPoolExecutor(ThreadPoolExecutor):
    """An executor with a thread for each ready actor. A thread hands a task to an idle actor and waits for it.

    A task whose worker dies is not requeued: its `WorkerLost` ends the whole computation.
    """

    def __init__(self, actor_pool: ActorPool) -> None:
        members = actor_pool.wait_for_members(everyone=False)
        super().__init__(max_workers=len(members))
        self._actor_pool = actor_pool
        self._seconds = dict.fromkeys(members, 0.0)
        self.busy: set[PoolMember] = set()
        self._idle: SimpleQueue[PoolMember] = SimpleQueue()
        for member in members:
            self._idle.put(member)

    @property
    def cpu(self) -> float:
        """Return the CPU seconds of the finished tasks, summed over workers."""
        return sum(self._seconds.values())

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run_on_idle_actor, partial(function, *args, **kwargs))

    def _run_on_idle_actor(self, task: Callable[[], object]) -> object:
        member = self._idle.get()
        self.busy.add(member)
        try:
            result, seconds = self._actor_pool.receive(member, member.actor.run.remote(pack((_run_task, task))))
            self._seconds[member] += seconds
            return result
        finally:
            self.busy.discard(member)
            self._idle.put(member)


def _run_task(worker: Worker, task: Callable[[], object]) -> object:
    return task()
