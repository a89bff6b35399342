"""CDS hedge: workers fit the hedge's rule on training paths, then run it on the fresh ones."""

from collections.abc import Iterable
from functools import partial, reduce

import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.adjustments.settings import KEPT_MODEL_BYTES
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.risk.cds_hedge.contracts import CdsContracts
from xva_cluster._xva.risk.cds_hedge.hedge import HedgeRule, Sums, first_position_error, hedge_sums, rule_sums
from xva_cluster._xva.risk.cds_hedge.moments import error_statistics
from xva_cluster._xva.risk.cds_hedge.paths import HedgedPaths
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.statistics import mean_and_error_of_sums

from ...config.load import LoadedJob
from ...engine.engine import Engine
from ...findings import Findings
from ...progress import Stage
from ...stages.context import context_of, simulator_of
from ...stages.results import long_table
from .settings import cds_terms

_RULE_PATHS = 16384
_RULE_TASKS = 8
_HEDGE_TASKS = 64  # at most, as each sends the driver numbers for every name and date


def cds_hedge(engine: Engine, stage: Stage) -> Findings:
    """Fit the rule for the positions, run the hedge on fresh paths, and return its errors and positions."""
    pool = engine.pool
    context = engine.context
    loaded = engine.loaded
    cds = CdsContracts.of(loaded.market, context.compiled, loaded.book.maturities, *cds_terms(loaded))
    blocks = context.layout.blocks("fresh_path")

    def summed(rule: HedgeRule | None, blocks: list[range], most: int) -> Sums:
        tasks = [(number, blocks[number::most]) for number in range(min(most, len(blocks)))]
        return _added(stage.map(pool, partial(_task, cds=cds, rule=rule), tasks))

    rule_blocks = [block for block in blocks if block.start < _RULE_PATHS]
    rule = HedgeRule.of(summed(None, rule_blocks, _RULE_TASKS))
    return _findings(loaded, cds, rule, summed(rule, blocks, _HEDGE_TASKS))


def _task(worker: Worker, task: tuple[int, list[range]], cds: CdsContracts, rule: HedgeRule | None) -> Sums:
    """Return the sums of the hedge's errors over some blocks of paths or, without a rule, the sums that fit one."""
    number, blocks = task
    context = context_of(worker)
    models = Regressions(context.models, kept_bytes=KEPT_MODEL_BYTES)

    def of_block(block: range) -> Sums:
        worker.cache.pop("buffers", None)
        paths = partial(HedgedPaths, simulator_of(worker), context.compiler.market, cds, models, block)
        return hedge_sums(paths(Purpose.VALIDATION), rule) if rule else rule_sums(paths(Purpose.TRAINING))

    name = "cds_hedge" if rule else "cds_rule"
    return context.learned_checkpoints.load_or_compute(name, number, lambda: _added(map(of_block, blocks)))


def _added(parts: Iterable[Sums]) -> Sums:
    return reduce(lambda total, part: {name: total[name] + part[name] for name in total}, parts)


def _findings(loaded: LoadedJob, cds: CdsContracts, rule: HedgeRule, sums: Sums) -> Findings:
    """Lay out the hedge's results, with the portfolio in the first row and then each counterparty.

    The portfolio's position is the sum of the notionals, and its error is at most the sum of their errors.
    """
    paths = loaded.fresh_paths
    names = loaded.trades.parties.counterparties

    def with_total(by_name: np.ndarray) -> np.ndarray:
        return np.append(by_name.sum(), by_name)

    cash = with_total(sums["cash"] / paths)
    statistics = error_statistics(sums["sums"], sums["products"], paths, cash, loaded.job.simulation.paths)
    mean, error = mean_and_error_of_sums(sums["positions"][:, 0], sums["positions"][:, 1], paths)
    _, cva_stderr = statistics["cva"]
    first_error = first_position_error(cds, rule, cva_stderr[1:])
    statistics = {"position": (with_total(mean[0]), with_total(first_error)), **statistics}

    terms = {"payout": cds.payout, "spread": cds.spread, "maturity": cds.survival.schedule[cds.maturity].round(12)}
    columns = {"counterparty": ["", *names]} | {name: np.append(np.nan, values) for name, values in terms.items()}
    for name, (value, stderr) in statistics.items():
        columns |= {name: value, f"{name}_stderr": stderr}
    summary = {
        name: {"value": value[0], "stderr": stderr[0]} if np.isfinite(value[0]) else None
        for name, (value, stderr) in statistics.items()
    }
    by_date = {"mean": mean, "stderr": error, "deviation": error * np.sqrt(paths)}
    positions = long_table(loaded, {"counterparty": names}, range(len(mean)), by_date)
    tables = {"cds_hedge": pd.DataFrame(columns), "cds_positions": positions}
    return Findings({"cds_hedge": {"paths": paths, **summary}}, tables)
