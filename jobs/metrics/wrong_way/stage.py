"""Wrong way: runs each method, and lays out its figures with the ratio of the two cases.

The simulation method revalues the job in another market. The drift method reweights the run's own paths, which the
workers read from the cube or else generate again.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.adjustments.path_sums import ExposureSum
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.exposure.paths import ARRAY_NAMES, Paths
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.risk.wrong_way.measures import Links, Measures, independent_market
from xva_cluster._xva.risk.wrong_way.reweighting import Reweighting
from xva_cluster._xva.statistics import independent, mean_and_error_of_sums

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.scenarios import Scenario
from ...engine.engine import Engine
from ...findings import Findings
from ...progress import Stage
from ...stages.context import RunContext, context_of, simulator_of
from ..adjustments import Fva, Kva
from .settings import WrongWaySpec, correlated_market, drift_metrics

_FIGURES = ("correlated", "independent", "effect", "ratio")


def wrong_way(engine: Engine, stage: Stage) -> Findings:
    loaded = engine.loaded
    context = engine.context
    spec = loaded.job.block(WrongWaySpec)
    market = correlated_market(loaded, JobProblems(loaded.document))
    names = ["", *loaded.trades.parties.counterparties]
    tables = []
    if "simulation" in spec.method:
        rerun = partial(_rerun, engine, market, stage.step(0, len(spec.method)))
        found = context.checkpoints.load_or_compute(f"wrong_way.{engine.checkpoint_key()}", 0, rerun)
        tables += [_table("simulation", 1.0, metric, names, own) for metric, own in found.items()]
    if "drift" in spec.method:
        engine.share()
        estimates = by_drift(engine.pool, loaded, market, context, stage)
        for level, scale in enumerate(spec.scales):
            metrics = enumerate(drift_metrics(loaded))
            tables += [_table("drift", scale, metric, names, estimates[:, k, level]) for k, metric in metrics]
    table = pd.concat(tables, ignore_index=True)
    figures = [_summarised(row) for row in table[table["counterparty"] == ""].to_dict("records")]
    return Findings({"wrong_way": {"what_if": bool(spec.correlations), "figures": figures}}, {"wrong_way": table})


def _rerun(engine: Engine, correlated: Market, stage: Stage) -> dict[str, Floats]:
    """By metric, [portfolio and then any counterparties, correlated, independent or effect, value or error].

    The run itself is the correlated case or, under what-if correlations, the independent one.
    """
    job = engine.loaded.job
    spec = engine.loaded.job.block(WrongWaySpec)
    before = engine.summary
    # A random intensity would move FVA and KVA even with no correlation.
    relearns = not spec.cir
    metrics = list(job.path_sums)
    if job.has_funding_capital and relearns:
        metrics += [Fva.name, Kva.name]
    market = correlated if spec.correlations else independent_market(correlated)
    change = engine.market_change(Scenario("wrong_way", job, market, (), [], False), ["wrong_way"], relearns)
    with engine.revalued(change, stage) as revaluation:
        found = revaluation.figures

    def estimates(first: dict[str, float], rerun: dict[str, float]) -> list[tuple[float, float]]:
        old, new = ((own["value"], own["stderr"]) for own in (first, rerun))
        if spec.correlations:
            return [new, old, (rerun["change"], rerun["change_stderr"])]
        return [old, new, (0 - rerun["change"], rerun["change_stderr"])]

    pairs = [(before["portfolio"], found["portfolio"])]
    pairs += [(before["counterparties"][name], own) for name, own in found["counterparties"].items()]
    return {
        metric: np.array([estimates(first[metric], rerun[metric]) for first, rerun in pairs if metric in rerun])
        for metric in metrics
    }


def _table(method: str, scale: float, metric: str, names: list[str], estimates: Floats) -> pd.DataFrame:
    """The ratio's error is to first order; the three errors give the covariance of its two sides."""
    (value, base, effect), (error, base_error, effect_error) = estimates.T
    divisor = np.where(base > 0, base, np.nan)
    ratio = value / divisor
    variance = ratio * effect_error**2 + (1 - ratio) * (error**2 - ratio * base_error**2)
    pairs = [
        (value, error),
        (base, base_error),
        (effect, effect_error),
        (ratio, np.sqrt(variance.clip(min=0)) / divisor),
    ]
    columns: dict[str, Any] = {"method": method, "scale": scale, "counterparty": names[: len(value)], "metric": metric}
    for name, pair in zip(_FIGURES, pairs, strict=True):
        columns |= dict(zip((name, f"{name}_stderr"), pair, strict=True))
    return pd.DataFrame(columns)


def _summarised(row: dict[Any, Any]) -> dict[str, Any]:
    figures = {
        name: {"value": row[name], "stderr": row[f"{name}_stderr"]} if np.isfinite(row[name]) else None
        for name in _FIGURES
    }
    return {key: row[key] for key in ("method", "scale", "metric")} | figures


_MOST_TASKS = 64
_TASK_PATHS = 4096  # enough to hide the cost of each name's drifts, which every task works out
_READ = ("value", "exposure", "received", "posted")


def by_drift(pool: Pool, loaded: LoadedJob, market: Market, context: RunContext, stage: Stage) -> Floats:
    """[portfolio and then counterparties, metric, scale, correlated, independent or effect, value or error]."""
    measures = Measures(
        Links.of(market, loaded.credit_drivers), loaded.times, loaded.simulated_bank, context.compiled.is_accurate
    )
    blocks = context.layout.blocks("path")
    paths = loaded.job.simulation.paths
    count = min(_MOST_TASKS, len(blocks), -(-paths // _TASK_PATHS))
    sums_of = partial(
        _task,
        measures=measures,
        metrics=list(drift_metrics(loaded).values()),
        scales=loaded.job.block(WrongWaySpec).scales,
    )
    sums = np.sum(stage.map(pool, sums_of, [(number, blocks[number::count]) for number in range(count)]), axis=0)
    return np.stack(
        mean_and_error_of_sums(sums[..., 0], sums[..., 1], paths // (1 + context.compiled.antithetic)), axis=-1
    )


def _task(
    worker: Worker, task: tuple[int, list[range]], measures: Measures, metrics: list[ExposureSum], scales: list[float]
) -> Floats:
    number, blocks = task
    context = context_of(worker)
    owner = context.compiled.parties.counterparty_of_set
    split = context.layout.split
    paired = context.compiled.antithetic

    def compute() -> dict[str, Floats]:
        sums = np.zeros((owner[-1] + 2, len(metrics), len(scales), 3, 2))
        # Along each path: the portfolio's sum, and that of a counterparty whose sets run on into the next part.
        totals, carried = ([np.zeros((len(metrics), 1 + len(scales), len(b))) for b in blocks] for _ in range(2))
        for part, sets in enumerate(split.parts):
            compiled = context.compiled if split.stores_cube else simulator_of(worker, part).compiled
            reweighting = Reweighting(measures, compiled, scales, worker.has_gpu)
            runs_on = int(sets.stop < len(owner) and owner[sets.stop] == owner[sets.stop - 1])
            for k, block in enumerate(blocks):
                samples = reweighting.samples(metrics, _paths(worker, part, block), block)
                totals[k] += samples.sum(axis=0)
                samples[0] += carried[k]
                carried[k] = samples[-1] * runs_on
                whole = samples[: len(samples) - runs_on]
                sums[1 + owner[sets.start] :][: len(whole)] += _moments(whole, paired)
        sums[0] = sum(_moments(total, paired) for total in totals)
        return {"sums": sums}

    return context.checkpoints.load_or_compute("wrong_way_drift", number, compute)["sums"]


def _paths(worker: Worker, part: int, block: range) -> Paths:
    context = context_of(worker)
    if not context.layout.split.stores_cube:
        return simulator_of(worker, part).paths(block.start, block.stop, buffers=worker.cache.setdefault("buffers", {}))
    absent = np.empty((len(context.compiled.times), 0, len(block)), dtype=np.float32)
    paths = slice(block.start, block.stop)
    read = ["sampled_share", *(f"sampled_{name}" for name in _READ)] if context.compiled.is_accurate else _READ
    stored = context.layout.arrays.keys() & {"discount", *read}
    return Paths(0, *(context.read(name, slice(None), paths) if name in stored else absent for name in ARRAY_NAMES))


def _moments(samples: Floats, paired: bool) -> Floats:
    """[..., scale, correlated, independent or effect, sum or sum of squares] from [..., 1 + scale, path]."""
    samples = independent(samples, paired)
    base = samples[..., :1, :]
    correlated = samples[..., 1:, :]
    parts = (
        np.stack([own.sum(axis=-1), np.einsum("...p,...p->...", own, own)], axis=-1)
        for own in (correlated, base, correlated - base)
    )
    return np.stack(np.broadcast_arrays(*parts), axis=-2)
