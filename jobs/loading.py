"""Loads a job. All bad input is refused here, before any work starts."""

from collections.abc import Sequence
from pathlib import Path

from .config.load import LoadedJob, load_trade_files
from .config.problems import JobProblems
from .config.settings import AsRun, read_settings
from .config.trades.rows import BatchMap, in_process
from .metrics.metric import selected_metrics
from .metrics.registry import JobWithMetrics


def load_job(
    path: Path, overrides: Sequence[str] = (), map_batches: BatchMap = in_process, as_run: AsRun | None = None
) -> LoadedJob:
    """Read and check the job file and everything that it names, and let each of its metrics check it.

    `map_batches` shares out the reading of a large book. For the job of a stored run, `as_run` restores the defaults
    that it was run with.
    """
    loaded = load_trade_files(read_settings(JobWithMetrics, path, overrides, as_run), map_batches)
    problems = JobProblems(loaded.document)
    for metric in selected_metrics(loaded.job):
        loaded = metric.prepared(loaded, problems)
        metric.check(loaded, problems)
    problems.raise_any()
    return loaded
