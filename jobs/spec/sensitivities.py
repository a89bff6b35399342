"""Checks the job's `sensitivities` block, and decides how each metric is bumped."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from jobs.spec.parameters import chosen_keys
from jobs.spec.problems import JobProblems
from jobs.spec.schema import Job

if TYPE_CHECKING:
    from jobs.spec.load import LoadedJob

_MANY_RERUNS = 20


def rerun_metrics(job: Job) -> list[str]:
    """Those whose every bump is a run of its own. Initial margin is fitted to a market, so CVA under it is one."""
    is_cva_rerun = job.sensitivities.method == "benchmark" or job.has_margin
    wanted = dict.fromkeys([*job.sensitivities.metrics, *["cva"] * job.has_instruments])
    return [metric for metric in wanted if metric != "cva" or is_cva_rerun]


def check_sensitivities(loaded: LoadedJob, problems: JobProblems) -> Iterator[str]:
    """Yields notes."""
    job, spec = loaded.job, loaded.job.sensitivities
    computed = [*job.path_sums, *(("fva", "kva", "ec") if job.has_stack else ())]
    for position, metric in enumerate(spec.metrics):
        if metric not in computed:
            needed = "kva" if metric == "ec" else metric
            problems.add(["sensitivities", "metrics", position], f"the job has no {metric}; add {needed} to `metrics`")
    if spec.method != "partial" and "risk" in job.metrics:
        problems.add(["sensitivities", "method"], "the `risk` metric needs the default, partial; remove this")
    elif spec.method not in ("partial", "benchmark") and (job.has_margin or "cva" not in spec.metrics):
        cause = "initial margin is fitted again for every bump" if job.has_margin else "it applies to CVA alone"
        problems.add(["sensitivities", "method"], f"{spec.method} is not possible, as {cause}; remove this")
    count = 2 * len(chosen_keys(loaded, problems))
    if (rerun := rerun_metrics(job)) and count >= _MANY_RERUNS:
        yield (
            f"Each bump of {', '.join(rerun).upper()} is a run of its own{', with its margin' * job.has_margin}, "
            f"about {count:,} in all; sensitivities.parameters can choose fewer."
        )
