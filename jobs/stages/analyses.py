"""The stages that follow the aggregation. Some are imported when a job needs them, as PyTorch takes seconds."""

from collections.abc import Iterator

from ..findings import Findings
from .base_run import BaseRun
from .fitted_values import valuation_findings
from .scenarios import stress


def analyses(run: BaseRun) -> Iterator[Findings]:
    loaded = run.loaded
    stages = run.stages
    if loaded.margin_check:
        from .margin_results import margin_results

        with stages.stage("backtest") as stage:
            yield margin_results(run.pool, run.work, loaded, run.aggregates, stage)
    if run.work.compiled.fitted:
        yield valuation_findings(loaded, run.work)
    if len(loaded.trades.checked.bermudans):
        from .exercise import exercise_errors

        with stages.stage("exercise") as stage:
            yield exercise_errors(run.pool, run.work, loaded, stage)
    for metric in loaded.job.analyses:
        yield metric.compute(run)
        run.share(run.work)
    if loaded.scenarios:
        with stages.stage("scenarios") as stage:
            yield stress(run, stage)
