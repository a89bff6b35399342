"""The wrong-way stage, which runs each method and tabulates the correlated and independent cases.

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
from xva_cluster._xva.risk.wrong_way.measures import CreditLinks, WrongWayMeasures, independent_market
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
_MOST_TASKS = 64
_TASK_PATHS = 4096  # enough to hide the cost of each name's drifts, which every task works out
_CUBE_ARRAYS = ("value", "exposure", "received", "posted")


def wrong_way(engine: Engine, stage: Stage) -> Findings:
    """Run each of the job's methods, and return the summary's entry and the table of figures."""
    loaded = engine.loaded
    context = engine.context
    spec = loaded.job.block(WrongWaySpec)
    market = correlated_market(loaded, JobProblems(loaded.document))
    names = ["", *loaded.trades.parties.counterparties]
    tables = []
    if "simulation" in spec.method:
        rerun = partial(_by_simulation, engine, market, stage.step(0, len(spec.method)))
        by_metric = context.checkpoints.load_or_compute(f"wrong_way.{engine.checkpoint_key()}", 0, rerun)
        for metric, estimates in by_metric.items():
            tables.append(_figure_table("simulation", 1.0, metric, names, estimates))
    if "drift" in spec.method:
        engine.share()
        estimates = _by_drift(engine.pool, loaded, market, context, stage)
        for level, scale in enumerate(spec.scales):
            for k, metric in enumerate(drift_metrics(loaded)):
                tables.append(_figure_table("drift", scale, metric, names, estimates[:, k, level]))
    table = pd.concat(tables, ignore_index=True)
    figures = [_summarised(row) for row in table[table["counterparty"] == ""].to_dict("records")]
    return Findings({"wrong_way": {"what_if": bool(spec.correlations), "figures": figures}}, {"wrong_way": table})


def _by_simulation(engine: Engine, correlated: Market, stage: Stage) -> dict[str, Floats]:
    """Run the job again in the other market, and return each metric's estimates, [row, figure, value or error].

    The rows are the portfolio and then any counterparties. The figures are correlated, independent and effect.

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
        after = revaluation.figures

    def estimates(run: dict[str, float], rerun: dict[str, float]) -> list[tuple[float, float]]:
        old = (run["value"], run["stderr"])
        new = (rerun["value"], rerun["stderr"])
        if spec.correlations:
            return [new, old, (rerun["change"], rerun["change_stderr"])]
        return [old, new, (0 - rerun["change"], rerun["change_stderr"])]

    pairs = [(before["portfolio"], after["portfolio"])]
    pairs += [(before["counterparties"][name], figures) for name, figures in after["counterparties"].items()]
    return {
        metric: np.array([estimates(run[metric], rerun[metric]) for run, rerun in pairs if metric in rerun])
        for metric in metrics
    }


def _by_drift(pool: Pool, loaded: LoadedJob, market: Market, context: RunContext, stage: Stage) -> Floats:
    """Reweight the run's paths, and return the estimates, [row, metric, scale, figure, value or error].

    The rows are the portfolio and then the counterparties. The figures are correlated, independent and effect.
    """
    measures = WrongWayMeasures(
        CreditLinks.of(market, loaded.credit_drivers), loaded.times, loaded.simulated_bank, context.compiled.is_accurate
    )
    blocks = context.layout.blocks("path")
    paths = loaded.job.simulation.paths
    count = min(_MOST_TASKS, len(blocks), -(-paths // _TASK_PATHS))
    sums_of = partial(
        _drift_task,
        measures=measures,
        metrics=list(drift_metrics(loaded).values()),
        scales=loaded.job.block(WrongWaySpec).scales,
    )
    sums = np.sum(stage.map(pool, sums_of, [(number, blocks[number::count]) for number in range(count)]), axis=0)
    samples = paths // 2 if context.compiled.antithetic else paths
    return np.stack(mean_and_error_of_sums(sums[..., 0], sums[..., 1], samples), axis=-1)


def _drift_task(
    worker: Worker,
    task: tuple[int, list[range]],
    measures: WrongWayMeasures,
    metrics: list[ExposureSum],
    scales: list[float],
) -> Floats:
    """Return the sums over some blocks of paths, [row, metric, scale, figure, sum or sum of squares]."""
    number, blocks = task
    context = context_of(worker)
    owner = context.compiled.parties.counterparty_of_set
    split = context.layout.split
    paired = context.compiled.antithetic

    def compute() -> dict[str, Floats]:
        sums = np.zeros((owner[-1] + 2, len(metrics), len(scales), 3, 2))
        # Along each path: the portfolio's sum, and that of a counterparty whose sets run on into the next part.
        totals = [np.zeros((len(metrics), 1 + len(scales), len(block))) for block in blocks]
        carried = [np.zeros_like(total) for total in totals]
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
    """Return a block of paths: read from the cube if the run stores one, and otherwise simulated again."""
    context = context_of(worker)
    if not context.layout.split.stores_cube:
        return simulator_of(worker, part).paths(block.start, block.stop, buffers=worker.cache.setdefault("buffers", {}))
    absent = np.empty((len(context.compiled.times), 0, len(block)), dtype=np.float32)
    paths = slice(block.start, block.stop)
    read = list(_CUBE_ARRAYS)
    if context.compiled.is_accurate:
        read = ["sampled_share", *(f"sampled_{name}" for name in _CUBE_ARRAYS)]
    stored = context.layout.arrays.keys() & {"discount", *read}
    return Paths(0, *(context.read(name, slice(None), paths) if name in stored else absent for name in ARRAY_NAMES))


def _moments(samples: Floats, paired: bool) -> Floats:
    """Reduce samples [..., 1 + scale, path] to [..., scale, figure, sum or sum of squares]."""
    samples = independent(samples, paired)
    base = samples[..., :1, :]
    correlated = samples[..., 1:, :]
    moments = (
        np.stack([figure.sum(axis=-1), np.einsum("...p,...p->...", figure, figure)], axis=-1)
        for figure in (correlated, base, correlated - base)
    )
    return np.stack(np.broadcast_arrays(*moments), axis=-2)


def _figure_table(method: str, scale: float, metric: str, names: list[str], estimates: Floats) -> pd.DataFrame:
    """Return the table's rows for one method, scale and metric, adding the ratio of correlated to independent.

    The ratio's error is to first order. The errors of its two sides and of their difference give their covariance.
    """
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
    """Return one row of the table in the form that the summary holds."""
    figures = {
        name: {"value": row[name], "stderr": row[f"{name}_stderr"]} if np.isfinite(row[name]) else None
        for name in _FIGURES
    }
    return {key: row[key] for key in ("method", "scale", "metric")} | figures
