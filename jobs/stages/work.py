"""What the driver sends once to every worker, and what a worker builds from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cluster.pool import Worker
from cluster.store import BlockStore
from jobs.runs.folder import FORMAT, RunFolder
from jobs.runs.layout import StoreLayout
from jobs.runs.models import ModelFolder
from jobs.spec.load import Check, LoadedJob
from jobs.stages.compile import training_of
from xva.adjustments.settings import Stack
from xva.learning.settings import Training
from xva.simulation.plan import Plan

if TYPE_CHECKING:
    from xva.simulation.simulator import Simulator


@dataclass(frozen=True)
class Work:
    plan: Plan
    store: BlockStore
    layout: StoreLayout
    models: ModelFolder
    training: Training
    stack: Stack | None
    spreads: dict[str, float]  # of FCA and FBA
    checks: dict[str, Check]

    @classmethod
    def of(cls, loaded: LoadedJob, plan: Plan, folder: RunFolder) -> Work:
        """Also creates the store, where it does not exist yet."""
        layout, funding = StoreLayout.of(loaded), loaded.job.funding
        folder.store.create(layout.arrays, layout.coords, {"format": FORMAT, "base_currency": loaded.job.base_currency})
        spreads = {"fca": funding.borrow_spread or 0.0, "fba": funding.lend_spread or 0.0}
        return cls(plan, folder.store, layout, folder.models, training_of(loaded), loaded.stack, spreads, loaded.checks)

    def read(self, name: str, dates: slice, paths: slice) -> np.ndarray:
        """Every row of an array, at some dates and paths."""
        return self.store.read(name, dates, *[slice(None)] * (len(self.layout.arrays[name].dims) - 2), paths)

    @property
    def fits(self) -> set[tuple[str, int]]:
        """The (metric, date) of every model that the run needs."""
        names = ["cva"] if self.layout.series else []
        if self.stack:
            names += [self.stack.fit_name(metric, k) for metric in ("funding", "capital") for k in self.stack.sweeps]
        return {(name, date) for name in names for date in range(len(self.plan.times) - 1)}


def work_of(worker: Worker) -> Work:
    assert isinstance(worker.shared, Work)
    return worker.shared


def simulator_of(worker: Worker) -> Simulator:
    """On the worker's own device, and built once."""
    from xva.simulation.simulator import Simulator

    if "simulator" not in worker.cache:
        worker.cache["simulator"] = Simulator(work_of(worker).plan, worker.has_gpu)
    return worker.cache["simulator"]
