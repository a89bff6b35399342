"""Hands independent items to whichever worker is free, and hands them out again if that worker dies or straggles.

This is `Pool.map` on Ray. A lost worker costs it only the item that the worker was running: the item is requeued,
`actor_pool` replaces the worker, and the caller sees no error. A task that writes a block can safely run twice, for the
reasons given in `store`. Workers that depend on one another cannot be treated so; see `together`.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray

from .actor_pool import POLL_SECONDS, ActorPool, PoolMember
from .errors import WorkerError, WorkerLost
from .replies import pack

_MOST_DEATHS = 5  # an item that has lost this many workers is taken to be the cause
_STRAGGLER_FACTOR = 3  # a straggler has taken this many times as long as the longest finished attempt
_STRAGGLER_SECONDS = 5.0  # no attempt is a straggler before this


class _Attempt(NamedTuple):
    """One run of an item on one worker. An item that straggles can have several at once."""

    member: PoolMember
    position: int  # the item's index
    started: float


def run_items(
    actor_pool: ActorPool, function: Callable[..., object], items: Sequence[object], on_done: Callable[[], None] | None
) -> tuple[list[Any], float]:
    """Return `function(worker, item)` for each item, in item order, and the calls' CPU seconds.

    Running an item twice must do no harm. Once the queue is empty, idle workers duplicate the stragglers, and the first
    result counts. Raise `WorkerError` if one item loses `_MOST_DEATHS` workers.
    """
    waiting = deque(range(len(items)))
    deaths = Counter[int]()
    running: dict[ray.ObjectRef, _Attempt] = {}
    results: dict[int, Any] = {}
    cpu = 0.0
    longest = 0.0
    try:
        while len(results) < len(items):
            if running:
                actor_pool.replenish()
            else:
                actor_pool.wait_for_members(everyone=False)
            busy = {attempt.member for attempt in running.values()}
            idle = [member for member in actor_pool.ready if member not in busy]
            for member in idle:
                position = waiting.popleft() if waiting else _straggler(running, results, longest)
                if position is None:
                    break
                call = member.actor.run.remote(pack((function, items[position])))
                running[call] = _Attempt(member, position, time.monotonic())
            finished, _ = ray.wait(list(running), timeout=POLL_SECONDS)
            for call in finished:
                member, position, started = running.pop(call)
                try:
                    result, seconds = actor_pool.receive(member, call)
                except WorkerLost as error:
                    deaths[position] += 1
                    if deaths[position] >= _MOST_DEATHS:
                        raise WorkerError(
                            f"one task ended {_MOST_DEATHS} workers in turn; the last time, {error}"
                        ) from error
                    actor_pool.say(f"Requeueing a task, as {error}")
                    if position not in results:
                        waiting.append(position)
                    continue
                cpu = cpu + seconds
                longest = max(longest, time.monotonic() - started)
                if position not in results:
                    results[position] = result
                    if on_done:
                        on_done()
    finally:
        # An attempt that still runs was overtaken by its duplicate, or the whole call has failed. Either way its
        # worker must not go on writing.
        actor_pool.kill(*(attempt.member for attempt in running.values()))
    return [results[position] for position in range(len(items))], cpu


def _straggler(running: dict[ray.ObjectRef, _Attempt], results: dict[int, Any], longest: float) -> int | None:
    """Return the position of an unfinished item whose every attempt is slow, or None if there is none.

    `longest` is the longest time, in seconds, that a finished attempt took. Nothing is slow until one has finished.
    """
    unfinished = (attempt for attempt in running.values() if attempt.position not in results)
    last_started = {attempt.position: attempt.started for attempt in unfinished}
    deadline = time.monotonic() - max(_STRAGGLER_SECONDS, _STRAGGLER_FACTOR * longest)
    return next((position for position, started in last_started.items() if longest and started < deadline), None)
