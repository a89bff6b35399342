"""Hands independent items to whichever worker is free, and hands them out again if that worker dies or lags."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray

from .crew import TICK, Crew, Member
from .errors import WorkerError, WorkerLost
from .replies import pack

_MOST_DEATHS = 5  # on one item, before it is taken to be the cause
_LAG_FACTOR = 3  # an item is slow once it has taken this many times the longest so far,
_LEAST_LAG = 5.0  # and this many seconds


class _Attempt(NamedTuple):
    member: Member
    position: int
    started: float


def run_items(
    crew: Crew, function: Callable[..., object], items: Sequence[object], on_done: Callable[[], None] | None
) -> tuple[list[Any], float]:
    """The results in item order, and their CPU seconds. Running an item twice must do no harm."""
    waiting = deque(range(len(items)))
    deaths = Counter[int]()
    running: dict[ray.ObjectRef, _Attempt] = {}
    results: dict[int, Any] = {}
    cpu = 0.0
    longest = 0.0
    try:
        while len(results) < len(items):
            crew.tend() if running else crew.muster(everyone=False)
            busy = {attempt.member for attempt in running.values()}
            for member in (member for member in crew.ready if member not in busy):
                if (position := waiting.popleft() if waiting else _laggard(running, results, longest)) is None:
                    break
                call = member.actor.run.remote(pack((function, items[position])))
                running[call] = _Attempt(member, position, time.monotonic())
            for call in ray.wait(list(running), timeout=TICK)[0]:
                member, position, started = running.pop(call)
                try:
                    result, seconds = crew.receive(member, call)
                except WorkerLost as error:
                    deaths[position] += 1
                    if deaths[position] >= _MOST_DEATHS:
                        raise WorkerError(
                            f"one task ended {_MOST_DEATHS} workers in turn; the last time, {error}"
                        ) from error
                    crew.say(f"Requeueing a task, as {error}")
                    waiting.extend([] if position in results else [position])
                    continue
                cpu = cpu + seconds
                longest = max(longest, time.monotonic() - started)
                if position not in results:
                    results[position] = result
                    if on_done:
                        on_done()
    finally:
        # These lost a race, or their work is no longer wanted; either way they must not write any more.
        crew.dismiss(*(attempt.member for attempt in running.values()))
    return [results[position] for position in range(len(items))], cpu


def _laggard(running: dict[ray.ObjectRef, _Attempt], results: dict[int, Any], longest: float) -> int | None:
    """An unfinished item whose every attempt is slow."""
    latest = {attempt.position: attempt.started for attempt in running.values() if attempt.position not in results}
    deadline = time.monotonic() - max(_LEAST_LAG, _LAG_FACTOR * longest)
    return next((position for position, started in latest.items() if longest and started < deadline), None)
