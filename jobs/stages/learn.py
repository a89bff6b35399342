"""Learn: every worker runs the backward sweep on its share of the stored paths."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch

from cluster.collectives import Group
from cluster.pool import Pool, Transport, Worker
from jobs.errors import FitError
from jobs.progress import Stage
from jobs.stages.work import Work, simulator_of, work_of
from xva.adjustments.defaults import Defaults
from xva.adjustments.regressions import Regressions
from xva.adjustments.snapshot import Snapshot
from xva.adjustments.sweep import Sweep
from xva.errors import NumericalError
from xva.learning.learner import Learner
from xva.simulation.counters import Purpose
from xva.simulation.paths import ARRAY_NAMES, Paths

_FEWEST_PATHS = 64  # for each worker
_METRICS = {"cva": "CVA", "funding": "FVA and KVA", "capital": "VaR and EC"}


def learn(pool: Pool, work: Work, transport: Transport, stage: Stage) -> list[dict[str, Any]]:
    """Fit the models that the run lacks, and return what each worker contributed."""
    finished, steps = work.models.finished(), len(work.plan.times) * len(_sweeps(work))
    if work.fits <= finished:
        return []
    # Whatever was validated came from other models.
    for kind in work.layout.kinds.keys() - {"path"}:
        work.store.discard(kind)
    most = work.layout.arrays["value"].shape[-1] // _FEWEST_PATHS
    # In step, no parameters are exchanged.
    transport = "none" if work.training.mode == "sync" else transport
    try:
        return stage.together(pool, partial(learn_share, finished=finished), steps, transport=transport, most=most)
    except NumericalError as error:
        metric, time = _METRICS[error.metric.partition(".")[0]], work.plan.times[error.date]
        raise FitError(
            f"the fit of {metric} at {time:.4g} years (date {error.date}) diverged or gave NaN; "
            "the models fitted before it are kept. Try a lower training.learning_rate"
        ) from None


def learn_share(worker: Worker, group: Group, finished: frozenset[tuple[str, int]]) -> dict[str, Any]:
    work, defaults, done = work_of(worker), None, 0
    worker.cache.pop("buffers", None)
    count = work.layout.arrays["value"].shape[-1]
    share = slice(count * group.rank // group.size, count * (group.rank + 1) // group.size)
    if work.stack:
        defaults = Defaults.draw(simulator_of(worker), share.start, share.stop, work.stack.scenarios, Purpose.TRAINING)
    learner = Learner(work.training, group)
    regressions = Regressions(work.models, learner, finished)
    for number in _sweeps(work):
        for _ in Sweep(work.plan.times, regressions, work.stack, number).run(
            _stored_snapshots(worker, share), defaults
        ):
            group.report(done := done + 1)
        group.sum(torch.zeros(1))  # the next sweep reads this one's models
    return asdict(learner.effort) | {"fit_seconds": dict(regressions.fit_seconds)}


def _sweeps(work: Work) -> range:
    return work.stack.sweeps if work.stack else range(1, 2)


def _stored_snapshots(worker: Worker, paths: slice) -> Iterator[Snapshot]:
    """Backward through the store, one chunk of dates on the device at a time."""
    work, simulator = work_of(worker), simulator_of(worker)
    for chunk, dates in reversed(list(enumerate(work.layout.pieces("value", 0)))):
        arrays = {}
        for name in ARRAY_NAMES:
            rows = slice(chunk, chunk + 1) if name == "hazard" else dates
            absent = np.empty((rows.stop - rows.start, 0, paths.stop - paths.start), dtype=np.float32)
            arrays[name] = simulator.xp.asarray(work.read(name, rows, paths) if name in work.layout.arrays else absent)
        arrays["hazard"] = simulator.hazard_from(dates.start, arrays["hazard"][0], arrays["intensity"])
        slab = Paths(dates.start, **arrays)
        for date in reversed(range(dates.start, dates.stop)):
            yield Snapshot.of(work.plan, slab, date)
