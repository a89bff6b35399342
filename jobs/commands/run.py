"""`xva run` and `run_job`: read a job, claim its folder, value it, compute its metrics and write the results."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from xva_cluster._cluster.pool import Request

from ..driver import Driver, driving
from ..engine.engine import Engine
from ..engine.scenarios import stress
from ..findings import Findings
from ..loading import load_job
from ..metrics.metric import selected_metrics
from ..needs import require_room
from ..report import page
from ..runs.book_file import write_book
from ..runs.folder import RunFolder
from ..stages.fitted_values import Prices, valuation_findings
from ..stages.results import reconciliation_findings


def run_job_file(
    path: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> None:
    """Run the job into the folder, or resume it there."""
    with driving(request, address, progress) as driver:
        with driver.stages.stage("read", announced=False) as stage:
            loaded = load_job(path, overrides, partial(driver.map_batches, stage), folder.as_run)
        if not folder.has_summary():
            require_room(loaded, driver.expected_workers, folder.root, is_local=not address)
        attempt = driver.recovery.attempt
        # The claim is not tried again: a first request that fails most often means a wrong bucket or credentials.
        with folder.claimed(loaded) as claim, driver.holding(claim):
            engine = Engine(lambda: loaded, folder, driver, claim.mount_check)
            attempt(engine.context.create_store)
            if not attempt(engine.is_finished):
                attempt(folder.summary_file.unlink)
                driver.recovery.stage("start", engine.share)
                # The pool may have turned out larger or smaller than the estimate above assumed.
                if (workers := len(driver.pool.placements)) != driver.expected_workers:
                    require_room(loaded, workers, folder.root, is_local=not address)
                attempt(partial(_compute, engine, driver))
            finish(driver, folder)


def finish(driver: Driver, folder: RunFolder) -> None:
    """Stop the workers, and write the report."""
    driver.release(folder)
    driver.recovery.stage("report", lambda: page.write_report(folder))


def _compute(engine: Engine, driver: Driver) -> None:
    """Value the job, compute its metrics and write the results. After a fault it goes on from what is stored."""
    with engine.watching_store():
        engine.value()
        write_book(engine.folder.book_file, engine.loaded.trades)
        for findings in _findings(engine):
            engine.add(findings)
        training = {"mode": engine.context.training.mode, "workers": engine.efforts}
        driver.write_results(engine.folder, engine.summary | {"training": training}, engine.tables)


def _findings(engine: Engine) -> Iterator[Findings]:
    """Check the book's values and margin, and then compute the job's metrics and its scenarios."""
    loaded = engine.loaded
    context = engine.context
    yield reconciliation_findings(loaded, Prices.of(context))
    if loaded.margin_check:
        from ..stages.margin_results import margin_results  # PyTorch takes seconds to import

        with engine.stages.stage("backtest") as stage:
            yield margin_results(engine.pool, context, loaded, engine.aggregates, stage)
    if context.compiled.fitted:
        yield valuation_findings(loaded, context)
    if len(loaded.trades.checked.bermudans):
        from ..stages.exercise import exercise_errors

        with engine.stages.stage("exercise") as stage:
            yield exercise_errors(engine.pool, context, loaded, stage)
    for metric in selected_metrics(loaded.job):
        yield metric.compute(engine)
        engine.share()  # the metric may have left a change with the workers
    if loaded.scenarios:
        with engine.stages.stage("scenarios") as stage:
            yield stress(engine, stage)
