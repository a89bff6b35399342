"""Validate: workers evaluate the models on fresh paths, and measure their error by twin and nested Monte Carlo."""

import numpy as np

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.adjustments.fresh import on_fresh_paths
from xva_cluster._xva.adjustments.settings import KEPT_MODEL_BYTES
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.adjustments.twin import square_errors
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose

from ..progress import Stage
from .context import RunContext, context_of, simulator_of


def validate(pool: Pool, context: RunContext, stage: Stage) -> None:
    kinds = [*reversed(context.checks), "fresh"]  # the longest tasks first
    stage.map(
        pool, _validate_block, [(kind, block) for kind in kinds for block in context.layout.blocks(f"{kind}_path")]
    )


def _validate_block(worker: Worker, task: tuple[str, range]) -> None:
    """Store one block of one kind: the learned processes on `fresh` paths, or a check's square errors."""
    kind, block = task
    context = context_of(worker)
    simulator = simulator_of(worker)
    if context.store.verify(f"{kind}_path", block.start):
        return
    worker.cache.pop("buffers", None)
    models = Regressions(context.models, kept_bytes=0 if kind == "fresh" else KEPT_MODEL_BYTES)
    sweep = Sweep(context.compiled.times, models, context.funding_capital)
    if kind == "fresh":
        arrays = on_fresh_paths(simulator, sweep, block.start, block.stop)
    else:
        check = context.checks[kind]
        purpose = Purpose[kind.upper()]
        errors = [
            square_errors(simulator, sweep, block.start, block.stop, date, purpose, check.inner) for date in check.dates
        ]
        arrays = {f"{kind}_square_error": np.stack(errors)}
    context.store.write_block(block.start, arrays)
