"""Times each stage and shows its progress."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from xva_cluster._cluster.pool import Outcome, Pool

from .display.terminal import printable

_LOG_SECONDS = 2.0  # between a log's lines of progress
_LOG_LINE = re.compile(r"^\[(\w+)\] (.*)$", re.MULTILINE)


def last_progress(log: str) -> str | None:
    """The stage that a run's log has reached, and how far."""
    found = _LOG_LINE.findall(log)
    return " ".join(found[-1]) if found else None


class Stage:
    """Runs a stage's calls on the pool, counting the workers' CPU seconds."""

    def __init__(self, show: Callable[[int, int], None], seconds: list[float]) -> None:
        self._show = show
        self._seconds = seconds

    def step(self, number: int, count: int) -> Stage:
        """One of several steps that make calls of their own. Only the steps are counted."""
        self._show(number, count)
        return Stage(lambda *_: self._show(number, count), self._seconds)

    def map(self, pool: Pool, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        counts = iter(range(1, len(items) + 1))
        self._show(0, len(items))
        return self._counted(lambda: pool.map(function, items, lambda: self._show(next(counts), len(items))))

    def together(self, pool: Pool, function: Callable[..., Any], total: int, **options: Any) -> list[Any]:
        self._show(0, total)
        return self._counted(
            lambda: pool.together(function, on_progress=lambda done: self._show(done, total), **options)
        )

    def compute(self, pool: Pool, *collections: Any) -> list[Any]:
        return self._counted(lambda: pool.compute(*collections))

    def _counted(self, call: Callable[[], Outcome[Any]]) -> list[Any]:
        # The driver's own time is counted by the caller, and includes an in-process worker's.
        started = time.process_time()
        outcome = call()
        self._seconds.append(outcome.cpu - (time.process_time() - started))
        return outcome.results


class Stages:
    """Bars on a terminal, lines in a log, or nothing. `check` is called at every step, and may raise to end the run."""

    def __init__(self, visible: bool, check: Callable[[], None] = lambda: None) -> None:
        self.timings: dict[str, dict[str, float]] = {}
        self.check = check
        self._furthest: dict[str, int] = {}
        self._tasks: dict[str, TaskID] = {}
        self._console = Console(
            stderr=True, quiet=not visible, markup=False, emoji=False, highlight=False, soft_wrap=True
        )
        columns = (TextColumn("{task.description:<10}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        is_live = visible and self._console.is_terminal
        self._bars = Progress(*columns, console=self._console, disable=not is_live, refresh_per_second=4)

    def __enter__(self) -> Self:
        if not self._bars.disable:
            self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    @property
    def advances(self) -> int:
        """Grows whenever a stage gets further than it has before."""
        return sum(self._furthest.values()) + len(self._furthest)

    def say(self, text: str) -> None:
        self._console.print(printable(text))

    @contextmanager
    def stage(self, name: str, announced: bool = True) -> Iterator[Stage]:
        """A stage that is run again adds to its timings."""
        if name not in self._tasks:
            self._tasks[name] = self._bars.add_task(name, total=None)
            self._furthest[name] = 0
        task = self._tasks[name]
        logged = 0.0
        has_begun = False

        def show(done: int, total: int) -> None:
            nonlocal logged, has_begun
            self.check()
            self._furthest[name] = max(self._furthest[name], done)
            self._bars.update(task, completed=done, total=total)
            if not has_begun or time.monotonic() - logged > _LOG_SECONDS:
                self._log(name, f"{done}/{total}")
                logged = time.monotonic()
                has_begun = done > 0

        self.check()
        if announced:
            self._log(name, "started")
        seconds: list[float] = []
        stage = Stage(show, seconds)
        wall = time.perf_counter()
        cpu = time.process_time()
        timing = self.timings.setdefault(name, {"wall": 0.0, "cpu": 0.0})
        try:
            yield stage
        finally:
            timing["wall"] = round(timing["wall"] + time.perf_counter() - wall, 4)
            timing["cpu"] = round(timing["cpu"] + time.process_time() - cpu + sum(seconds), 4)
        total = self._bars.tasks[task].total or 1
        self._bars.update(task, total=total, completed=total)
        self._log(name, f"done in {timing['wall']:.1f} s")

    def _log(self, name: str, state: str) -> None:
        if self._bars.disable:
            self.say(f"[{name}] {state}")
