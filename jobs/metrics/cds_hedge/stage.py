"""CDS hedge: workers fit the hedge's rule on training paths, then run it on the fresh ones."""

from collections.abc import Iterable
from functools import partial, reduce

import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.adjustments.settings import KEPT_MODEL_BYTES
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.risk.cds_hedge.contracts import Contracts
from xva_cluster._xva.risk.cds_hedge.hedge import Rule, Sums, first_position_error, hedge_sums, rule_sums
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
    pool = engine.pool
    context = engine.context
    loaded = engine.loaded
    cds = Contracts.of(loaded.market, context.compiled, loaded.book.maturities, *cds_terms(loaded))
    blocks = context.layout.blocks("fresh_path")

    def summed(rule: Rule | None, blocks: list[range], most: int) -> Sums:
        tasks = [(number, blocks[number::most]) for number in range(min(most, len(blocks)))]
        return _added(stage.map(pool, partial(_task, cds=cds, rule=rule), tasks))

    rule = Rule.of(summed(None, [block for block in blocks if block.start < _RULE_PATHS], _RULE_TASKS))
    return _findings(loaded, cds, rule, summed(rule, blocks, _HEDGE_TASKS))


def _task(worker: Worker, task: tuple[int, list[range]], cds: Contracts, rule: Rule | None) -> Sums:
    """Without a rule, the sums that fit it."""
    number, blocks = task
    context = context_of(worker)
    models = Regressions(context.models, kept_bytes=KEPT_MODEL_BYTES)

    def of_block(block: range) -> Sums:
        worker.cache.pop("buffers", None)
        paths = partial(HedgedPaths, simulator_of(worker), context.compiler.market, cds, models, block)
        return hedge_sums(paths(Purpose.VALIDATION), rule) if rule else rule_sums(paths(Purpose.TRAINING))

    name = "cds_hedge" if rule else "cds_rule"
    return context.learned_checkpoints.kept(name, number, lambda: _added(map(of_block, blocks)))


def _added(parts: Iterable[Sums]) -> Sums:
    return reduce(lambda total, part: {name: total[name] + part[name] for name in total}, parts)


def _findings(loaded: LoadedJob, cds: Contracts, rule: Rule, sums: Sums) -> Findings:
    """The portfolio comes first. Its position is the sum of the notionals, and its error at most the sum of theirs."""
    paths = loaded.fresh_paths
    names = loaded.trades.parties.counterparties

    def with_total(by_name: np.ndarray) -> np.ndarray:
        return np.append(by_name.sum(), by_name)

    cash = with_total(sums["cash"] / paths)
    found = error_statistics(sums["sums"], sums["products"], paths, cash, loaded.job.simulation.paths)
    mean, error = mean_and_error_of_sums(sums["positions"][:, 0], sums["positions"][:, 1], paths)
    first_error = first_position_error(cds, rule, found["cva"][1][1:])
    found = {"position": (with_total(mean[0]), with_total(first_error)), **found}

    terms = {"payout": cds.payout, "spread": cds.spread, "maturity": cds.survival.schedule[cds.maturity].round(12)}
    columns = {"counterparty": ["", *names]} | {name: np.append(np.nan, own) for name, own in terms.items()}
    for name, pair in found.items():
        columns |= dict(zip((name, f"{name}_stderr"), pair, strict=True))
    summary = {
        name: {"value": value[0], "stderr": stderr[0]} if np.isfinite(value[0]) else None
        for name, (value, stderr) in found.items()
    }
    by_date = {"mean": mean, "stderr": error, "deviation": error * np.sqrt(paths)}
    positions = long_table(loaded, {"counterparty": names}, range(len(mean)), by_date)
    tables = {"cds_hedge": pd.DataFrame(columns), "cds_positions": positions}
    return Findings({"cds_hedge": {"paths": paths, **summary}}, tables)
