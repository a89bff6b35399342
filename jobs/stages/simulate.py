"""Simulate: workers generate blocks of paths into the store."""

from cluster.pool import Pool, Worker
from jobs.progress import Stage
from jobs.stages.work import Work, simulator_of, work_of
from xva.adjustments.allocation import cva_by_trade
from xva.adjustments.credit_loss import credit_loss, funding, own_default_gain
from xva.arrays import DeviceArray, to_host
from xva.simulation.paths import Paths


def simulate(pool: Pool, work: Work, stage: Stage) -> None:
    stage.map(pool, _simulate_block, work.layout.blocks("path"))


def _simulate_block(worker: Worker, block: range) -> None:
    work, simulator = work_of(worker), simulator_of(worker)
    if work.store.verify("path", block.start):
        return
    # Fresh memory would cost a page fault for every few paths, so one block's arrays serve them all.
    paths = simulator.paths(block.start, block.stop, buffers=worker.cache.setdefault("buffers", {}))
    arrays = paths.arrays
    if "adjustment" in work.layout.arrays:
        sums = [_path_sum(work, paths, metric) for metric in work.layout.coords["metric"]]
        arrays["adjustment"] = simulator.xp.stack(sums)
    if work.plan.by_trade:
        arrays["allocated_cva"] = cva_by_trade(simulator, paths, block.start, block.stop)
    # The hazard follows from the intensity, so the start of each chunk is enough.
    arrays["hazard"] = paths.hazard[:: work.layout.arrays["value"].chunks[0]]
    work.store.write_block(block.start, {n: to_host(a) for n, a in arrays.items() if n in work.layout.arrays})


def _path_sum(work: Work, paths: Paths, metric: str) -> DeviceArray:
    if metric in work.spreads:
        return funding(work.plan, paths, work.spreads[metric], 1 if metric == "fca" else -1)
    return credit_loss(work.plan, paths) if metric == "cva" else own_default_gain(work.plan, paths)
