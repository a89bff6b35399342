"""Estimates the memory and disk that a run needs, and refuses a run that cannot have them."""

import math
import shutil
from dataclasses import dataclass
from typing import Self

import psutil

from xva_cluster._cluster.locations import LocalFile, Location
from xva_cluster._xva.pricing.fitted_options import problems_of

from .config.load import LoadedJob
from .config.pricing import fit_settings
from .errors import InputError
from .metrics.metric import selected_metrics
from .runs.layout import StoreLayout
from .runs.split import IDLE_BYTES

_DRIVER_BYTES = 900 * 10**6  # with Ray's own processes
_TRADE_BYTES = 1200  # for each trade, in the driver
_SLACK = 1.5  # a long sweep's process holds this much more than its arrays
_BASIS_TIMES = 20  # a fitted value's basis at one time is as large as its features at this many times
_FITTED_BATCH_BYTES = 250 * 10**6  # one batch of a fitted value's paths, with their temporaries
_REMEDIES = {
    "compile": "A netting set is compiled whole, and with `allocation` so is the book",
    "simulate": "Use fewer steps, a smaller simulation.block_paths, or pathwise: false without store_cube",
    "price": "Use more workers, or fewer steps or valuation.paths",
    "margin": "Use more workers, or fewer margin.paths or margin.draws",
    "learn": "Use more workers, or fewer paths or default_scenarios",
    "validate": "Use fewer steps or default_scenarios",
    "aggregate": "Use fewer paths",
}


@dataclass(frozen=True)
class Needs:
    """Estimates of a run's memory and disk, in bytes, for a given number of workers."""

    workers: int
    stages: dict[str, int]  # one worker's peak
    driver: int
    disk: int
    remedies: dict[str, str]  # by stage

    @classmethod
    def of(cls, loaded: LoadedJob, workers: int) -> Self:
        """Estimate the needs of a job from its sizes, without compiling or simulating it."""
        layout = StoreLayout.of(loaded)
        split = layout.split
        costs = layout.split.costs
        paths = loaded.job.simulation.paths
        simulating = costs.simulating(min(split.block_paths, paths))
        by_trade = 32 * split.block_paths * len(layout.coords.get("trade", ()))
        tail = layout.arrays["exposure_tail"]
        stages = {
            "compile": max(costs.compiling[shard.start : shard.stop].sum() for shard in split.shards),
            "simulate": max(simulating[part.start : part.stop].sum() for part in split.parts) + by_trade,
            "aggregate": max(12 * math.prod(tail.chunks[:-1]) * tail.shape[-1], 8 * split.chunk_sets * paths),
        }
        if problems := problems_of(loaded.market, loaded.book, loaded.times, 0, fit_settings(loaded.job)):
            # A regression holds the features of every time, and the basis of one time.
            largest = max(problem.sample_bytes * (1 + _BASIS_TIMES / len(problem.times)) for problem in problems)
            stages["price"] = largest / workers + _FITTED_BATCH_BYTES
            stages["simulate"] += _FITTED_BATCH_BYTES
        if sets := len(loaded.book.margin_sets):
            # A path holds the market's state at every date, and one date's moves, deltas and regression arrays.
            currencies = len(loaded.market.currencies)
            margin = loaded.margin
            per_path = 13 * currencies * len(loaded.times) + sets * (5 * margin.draws + 4 * currencies + 30)
            stages["margin"] = 4 * per_path * margin.paths / workers + 2 * costs.tables.sum()
        if layout.series:
            stages |= {name: _SLACK * arrays for name, arrays in layout.learning_bytes(loaded, workers).items()}
            stages["validate"] += 2 * costs.tables.sum()
        metrics = {metric.name: metric.need(loaded, split, workers) for metric in selected_metrics(loaded.job)}
        stages |= {name: need.worker for name, need in metrics.items() if need.worker}
        disk = layout.disk_bytes + costs.tables.sum() + layout.model_bytes(loaded)
        if loaded.scenarios or any(need.runs_variants for need in metrics.values()):
            # A variant's tables, and with FVA or KVA its cube, lie beside the base's while it runs.
            disk += StoreLayout.of(loaded, is_variant=True).disk_bytes + costs.tables.sum()
        return cls(
            workers,
            {name: IDLE_BYTES + int(peak) for name, peak in stages.items()},
            _DRIVER_BYTES + _TRADE_BYTES * len(loaded.trades.ids),
            int(disk + sum(need.disk for need in metrics.values())),
            _REMEDIES | {name: need.remedy for name, need in metrics.items()},
        )

    @property
    def worker(self) -> int:
        """Return one worker's peak memory over all stages."""
        return max(self.stages.values())

    @property
    def in_all(self) -> int:
        """Return the peak memory of the driver and all the workers together."""
        return self.driver + self.workers * self.worker

    def over_budget(self, loaded: LoadedJob) -> str | None:
        """Return a message if a worker would exceed the job's `simulation.memory`, and otherwise None."""
        budget = loaded.job.simulation.memory
        stage = max(self.stages, key=lambda name: self.stages[name])
        if budget is None or self.worker <= budget:
            return None
        return (
            f"{loaded.document.where(['simulation', 'memory'])}: the {stage} stage needs about "
            f"{gigabytes(self.worker)} on each worker, over the budget of {gigabytes(budget)}. "
            f"{self.remedies[stage]}; or raise the budget"
        )

    def over_machine(self) -> str | None:
        """Return a message if the whole run would exceed this machine's memory, and otherwise None."""
        total = psutil.virtual_memory().total
        if self.in_all <= total:
            return None
        return (
            f"the run needs about {gigabytes(self.in_all)} of memory ({gigabytes(self.worker)} for each of "
            f"{self.workers} workers), and this machine has {gigabytes(total)}. Set simulation.memory to a worker's "
            "share, or use fewer --workers or a cluster"
        )

    def over_disk(self, root: Location) -> str | None:
        """Return a message if a local `root` lacks the disk space, and otherwise None.

        What an earlier attempt has written there counts as free.
        """
        if not isinstance(root, LocalFile):
            return None
        nearest_existing = next(path for path in (root.path, *root.path.absolute().parents) if path.exists())
        free = shutil.disk_usage(nearest_existing).free
        if self.disk <= free:
            return None
        written = sum(path.stat().st_size for path in root.path.rglob("*") if path.is_file())
        if self.disk <= free + written:
            return None
        return (
            f"{root}: the run needs about {gigabytes(self.disk)} of disk, and {gigabytes(free)} is free. "
            "Choose another --out"
        )


def require_room(loaded: LoadedJob, workers: int | None, root: Location, is_local: bool) -> None:
    """Raise `InputError` if the run would not fit in memory or on disk.

    If `workers` is None, the number is not yet known, and only what no number of workers would cure is refused.
    """
    needs = Needs.of(loaded, workers or loaded.job.simulation.paths)
    shortfalls = [needs.over_budget(loaded)]
    if is_local and workers:
        shortfalls.append(needs.over_machine())
    shortfalls.append(needs.over_disk(root))
    if problems := [shortfall for shortfall in shortfalls if shortfall]:
        raise InputError(*problems)


def gigabytes(count: float) -> str:
    """Format a number of bytes in gigabytes."""
    return f"{count / 1e9:,.{2 if count < 1e9 else 1}f} GB"
