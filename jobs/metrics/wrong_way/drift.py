"""The drift method: workers reweight the run's paths, read from the cube or else generated again."""

from functools import partial

import numpy as np

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.exposure.paths import ARRAY_NAMES, Paths
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.risk.wrong_way.measures import Links, Measures
from xva_cluster._xva.risk.wrong_way.reweighting import Reweighting
from xva_cluster._xva.statistics import independent, mean_and_error_of_sums

from ...config.load import LoadedJob
from ...progress import Stage
from ...stages.work import Work, simulator_of, work_of
from .checks import drift_metrics

_MOST_TASKS = 64
_TASK_PATHS = 4096  # enough to hide the cost of each name's drifts, which every task works out
_READ = ("value", "exposure", "received", "posted")


def by_drift(pool: Pool, loaded: LoadedJob, market: Market, work: Work, stage: Stage) -> Floats:
    """[portfolio and then counterparties, metric, scale, correlated, independent or effect, value or error]."""
    measures = Measures(
        Links.of(market, loaded.credit_drivers), loaded.times, loaded.simulated_bank, work.compiled.is_accurate
    )
    blocks = work.layout.blocks("path")
    paths = loaded.job.simulation.paths
    count = min(_MOST_TASKS, len(blocks), -(-paths // _TASK_PATHS))
    sums_of = partial(_task, measures=measures, metrics=drift_metrics(loaded), scales=loaded.job.wrong_way.scales)
    sums = np.sum(stage.map(pool, sums_of, [(number, blocks[number::count]) for number in range(count)]), axis=0)
    return np.stack(
        mean_and_error_of_sums(sums[..., 0], sums[..., 1], paths // (1 + work.compiled.antithetic)), axis=-1
    )


def _task(
    worker: Worker, task: tuple[int, list[range]], measures: Measures, metrics: list[str], scales: list[float]
) -> Floats:
    number, blocks = task
    work = work_of(worker)
    owner = work.compiled.parties.counterparty_of_set
    split = work.layout.split
    paired = work.compiled.antithetic

    def compute() -> dict[str, Floats]:
        sums = np.zeros((owner[-1] + 2, len(metrics), len(scales), 3, 2))
        # Along each path: the portfolio's sum, and that of a counterparty whose sets run on into the next part.
        totals, carried = ([np.zeros((len(metrics), 1 + len(scales), len(b))) for b in blocks] for _ in range(2))
        for part, sets in enumerate(split.parts):
            compiled = work.compiled if split.stores_cube else simulator_of(worker, part).compiled
            reweighting = Reweighting(measures, compiled, scales, work.spreads, worker.has_gpu)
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

    return work.checkpoints.kept("wrong_way_drift", number, compute)["sums"]


def _paths(worker: Worker, part: int, block: range) -> Paths:
    work = work_of(worker)
    if not work.layout.split.stores_cube:
        return simulator_of(worker, part).paths(block.start, block.stop, buffers=worker.cache.setdefault("buffers", {}))
    absent = np.empty((len(work.compiled.times), 0, len(block)), dtype=np.float32)
    paths = slice(block.start, block.stop)
    read = ["sampled_share", *(f"sampled_{name}" for name in _READ)] if work.compiled.is_accurate else _READ
    stored = work.layout.arrays.keys() & {"discount", *read}
    return Paths(0, *(work.read(name, slice(None), paths) if name in stored else absent for name in ARRAY_NAMES))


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
