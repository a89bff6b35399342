"""Times each stage and shows its progress."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from cluster.pool import Outcome, Pool


class Stage:
    """Runs a stage's calls on the pool, counting the workers' CPU seconds."""

    def __init__(self, bars: Progress, task: TaskID) -> None:
        self.worker_cpu = 0.0
        self._bars, self._task = bars, task

    def map(self, pool: Pool, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        self._bars.update(self._task, total=len(items), completed=0)
        return self._counted(lambda: pool.map(function, items, lambda: self._bars.advance(self._task)))

    def together(self, pool: Pool, function: Callable[..., Any], total: int, **options: Any) -> list[Any]:
        self._bars.update(self._task, total=total, completed=0)

        def show(done: int) -> None:
            self._bars.update(self._task, completed=done)

        return self._counted(lambda: pool.together(function, on_progress=show, **options))

    def compute(self, pool: Pool, *collections: Any) -> list[Any]:
        return self._counted(lambda: pool.compute(*collections))

    def _counted(self, call: Callable[[], Outcome[Any]]) -> list[Any]:
        # The driver's own time is counted by the caller, and includes an in-process worker's.
        started = time.process_time()
        outcome = call()
        self.worker_cpu += outcome.cpu - (time.process_time() - started)
        return outcome.results


class Stages:
    """Bars on a terminal, a line per stage in a log, or nothing."""

    def __init__(self, visible: bool) -> None:
        self.timings: dict[str, dict[str, float]] = {}
        self._console = Console(stderr=True, quiet=not visible)
        columns = (TextColumn("{task.description:<10}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        self.bars = Progress(
            *columns, console=self._console, disable=not (visible and self._console.is_terminal), refresh_per_second=4
        )

    @contextmanager
    def stage(self, name: str) -> Iterator[Stage]:
        task = self.bars.add_task(name, total=None)
        stage, wall, cpu = Stage(self.bars, task), time.perf_counter(), time.process_time()
        yield stage
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu + stage.worker_cpu
        self.timings[name] = {"wall": round(wall, 4), "cpu": round(cpu, 4)}
        total = self.bars.tasks[task].total or 1
        self.bars.update(task, total=total, completed=total)
        if self.bars.disable:
            self._console.print(f"{name:<10} {wall:6.1f} s", highlight=False)
