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

_LOG_SECONDS = 2.0  # the least time between two lines of progress in a log
_LOG_LINE = re.compile(r"^\[(\w+)\] (.*)$", re.MULTILINE)


def last_progress(log: str) -> str | None:
    """Return the stage that a run's log has reached and how far it has got, or None if no stage has begun."""
    lines = _LOG_LINE.findall(log)
    return " ".join(lines[-1]) if lines else None


class Stage:
    """One stage's access to the pool. It shows the progress of its calls, and counts the workers' CPU seconds.

    `show(done, total)` updates the display. `map`, `together` and `compute` are as in `Pool`, but return only the
    results.
    """

    def __init__(self, show: Callable[[int, int], None], worker_seconds: list[float]) -> None:
        self._show = show
        self._worker_seconds = worker_seconds

    def step(self, number: int, count: int) -> Stage:
        """Return the stage for step `number` of `count`. Progress then counts steps, not the calls inside them."""
        self._show(number, count)
        return Stage(lambda *_: self._show(number, count), self._worker_seconds)

    def map(self, pool: Pool, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        counts = iter(range(1, len(items) + 1))
        self._show(0, len(items))
        return self._counting_cpu(lambda: pool.map(function, items, lambda: self._show(next(counts), len(items))))

    def together(self, pool: Pool, function: Callable[..., Any], total: int, **options: Any) -> list[Any]:
        self._show(0, total)
        return self._counting_cpu(
            lambda: pool.together(function, on_progress=lambda done: self._show(done, total), **options)
        )

    def compute(self, pool: Pool, *collections: Any) -> list[Any]:
        return self._counting_cpu(lambda: pool.compute(*collections))

    def _counting_cpu(self, call: Callable[[], Outcome[Any]]) -> list[Any]:
        # `Stages.stage` counts this process's CPU time, which includes an in-process worker's, so take that off here.
        started = time.process_time()
        outcome = call()
        self._worker_seconds.append(outcome.cpu - (time.process_time() - started))
        return outcome.results


class Stages:
    """The progress and timings of all stages, shown as bars on a terminal, as lines in a log, or not at all.

    `check` is called at every step of progress, and may raise to end the run.
    """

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
        """Return a count that grows whenever a stage gets further than it has before. `Recovery` watches it."""
        return sum(self._furthest.values()) + len(self._furthest)

    def say(self, text: str) -> None:
        self._console.print(printable(text))

    @contextmanager
    def stage(self, name: str, announced: bool = True) -> Iterator[Stage]:
        """Show and time a stage for the length of a `with` block. A stage that is run again adds to its timings."""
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
        worker_seconds: list[float] = []
        stage = Stage(show, worker_seconds)
        wall = time.perf_counter()
        cpu = time.process_time()
        timing = self.timings.setdefault(name, {"wall": 0.0, "cpu": 0.0})
        try:
            yield stage
        finally:
            timing["wall"] = round(timing["wall"] + time.perf_counter() - wall, 4)
            timing["cpu"] = round(timing["cpu"] + time.process_time() - cpu + sum(worker_seconds), 4)
        total = self._bars.tasks[task].total or 1
        self._bars.update(task, total=total, completed=total)
        self._log(name, f"done in {timing['wall']:.1f} s")

    def _log(self, name: str, state: str) -> None:
        if self._bars.disable:
            self.say(f"[{name}] {state}")
