"""Learn: every worker runs the backward sweep on its share of the stored paths."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Pool, Transport, Worker
from xva_cluster._jobs.errors import FitError
from xva_cluster._jobs.progress import Stage
from xva_cluster._jobs.stages.transport import transport_for
from xva_cluster._jobs.stages.work import Work, work_of
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.regressions import Regressions
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.errors import NumericalError
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.simulation.paths import ARRAY_NAMES, Paths
from xva_cluster._xva.simulation.simulator import Simulator
from xva_cluster._xva.split import even_share

_FEWEST_PATHS = 64  # for each worker
_METRICS = {"cva": "CVA", "funding": "FVA and KVA", "capital": "VaR and EC", "mva": "MVA", "margin": "initial margin"}


def learn(pool: Pool, work: Work, transport: Transport, stage: Stage) -> list[dict[str, Any]]:
    """Fit the models that the run lacks, and return what each worker contributed."""
    finished, steps = work.models.finished(), len(work.plan.times)
    if work.fits <= finished:
        return []
    # Whatever was validated or hedged came from other models.
    for kind in work.layout.kinds.keys() - {"path", "block"}:
        work.store.discard(kind)
    work.learned_checkpoints.root.remove_folder()
    most = most_workers(work)
    transport = transport_for(work.training.mode, transport)
    try:
        return stage.together(pool, partial(learn_share, finished=finished), steps, transport=transport, most=most)
    except NumericalError as error:
        advice = "the models fitted before it are kept. Try a lower training.learning_rate"
        raise FitError(f"{failed_fit(work, error)}; {advice}") from None


def failed_fit(work: Work, error: NumericalError) -> str:
    metric, time = _METRICS[error.metric.partition(".")[0]], work.plan.times[error.date]
    return f"the fit of {metric} at {time:.4g} years (date {error.date}) diverged or gave NaN"


def learn_share(worker: Worker, group: Group, finished: frozenset[tuple[str, int]]) -> dict[str, Any]:
    work, defaults = work_of(worker), None
    worker.cache.pop("buffers", None)
    simulator, share = Simulator(work.plan, worker.has_gpu), share_of(work, group)
    if work.stack:
        defaults = Defaults.draw(simulator, share.start, share.stop, work.stack.scenarios, Purpose.TRAINING)
    learner = Learner(work.training, group)
    regressions = Regressions(work.models, learner, finished)
    sweep = Sweep(work.plan.times, regressions, work.stack, every_sweep=True)
    for done, _ in enumerate(sweep.run(stored_snapshots(work, simulator, share), defaults), 1):
        group.report(done)
    return asdict(learner.effort) | {"fit_seconds": dict(regressions.fit_seconds)}


def most_workers(work: Work) -> int:
    return work.layout.arrays["value"].shape[-1] // _FEWEST_PATHS


def share_of(work: Work, group: Group) -> slice:
    """This worker's training paths."""
    count = work.layout.arrays["value"].shape[-1]
    return even_share(count, group.rank, group.size)


def stored_snapshots(work: Work, simulator: Simulator, paths: slice) -> Iterator[Snapshot]:
    """Backward through the store, one chunk of dates on the device at a time."""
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
