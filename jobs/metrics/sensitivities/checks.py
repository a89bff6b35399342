"""Checks the job's `sensitivities` block, and decides how each metric is bumped."""

from ...config.load import LoadedJob
from ...config.parameters import chosen_keys
from ...config.problems import JobProblems

_MANY_RERUNS = 20


def beyond_tables(loaded: LoadedJob) -> str:
    """What the book has that partial revaluation cannot bump, if anything."""
    has = {
        "initial margin": loaded.job.has_margin,
        "options whose values are fitted": len(loaded.book.fitted),
        "local volatility": any(own.local for own in loaded.market.equities.values()),
    }
    return " and ".join(name for name, own in has.items() if own)


def rerun_metrics(loaded: LoadedJob) -> list[str]:
    """Those whose every bump is a run of its own."""
    job = loaded.job
    is_cva_rerun = job.sensitivities.method == "benchmark" or beyond_tables(loaded)
    wanted = dict.fromkeys([*job.sensitivities.metrics, *["cva"] * job.has_instruments])
    return [metric for metric in wanted if metric != "cva" or is_cva_rerun]


def check_sensitivities(loaded: LoadedJob, problems: JobProblems) -> None:
    job = loaded.job
    spec = loaded.job.sensitivities
    beyond = beyond_tables(loaded)
    computed = [*job.path_sums, *(("fva", "kva", "ec") if job.has_funding_capital else ())]
    for position, metric in enumerate(spec.metrics):
        if metric not in computed:
            needed = "kva" if metric == "ec" else metric
            problems.add(["sensitivities", "metrics", position], f"the job has no {metric}; add {needed} to `metrics`")
    if beyond and not job.has_margin and "risk" in job.metrics:
        problems.add(["metrics"], f"`risk` cannot yet value a book with {beyond} in its scenarios; remove it")
    elif spec.method != "partial" and "risk" in job.metrics:
        problems.add(["sensitivities", "method"], "the `risk` metric needs the default, partial; remove this")
    elif spec.method not in ("partial", "benchmark") and (beyond or "cva" not in spec.metrics):
        cause = f"each bump of a book with {beyond} is a whole run" if beyond else "it applies to CVA alone"
        problems.add(["sensitivities", "method"], f"{spec.method} is not possible, as {cause}; remove this")
    count = 2 * len(chosen_keys(loaded, problems))
    if (rerun := rerun_metrics(loaded)) and count >= _MANY_RERUNS:
        loaded.notes.append(
            f"Each bump of {', '.join(rerun).upper()} is a run of its own{', with its margin' * job.has_margin}, "
            f"about {count:,} in all; sensitivities.parameters can choose fewer."
        )
