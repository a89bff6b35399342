"""Learn: every worker runs the backward sweep on its share of the stored paths."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Pool, Transport, Worker
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.errors import NumericalError
from xva_cluster._xva.exposure.paths import ARRAY_NAMES, Paths
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.learning.group import even_share
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose

from ..errors import FitError
from ..progress import Stage
from .transport import transport_for
from .work import Work, work_of

_FEWEST_PATHS = 64  # for each worker
_METRICS = {"cva": "CVA", "funding": "FVA and KVA", "capital": "VaR and EC", "mva": "MVA", "margin": "initial margin"}


def learn(pool: Pool, work: Work, transport: Transport, stage: Stage) -> list[dict[str, Any]]:
    """Fit the models that the run lacks, and return what each worker contributed."""
    finished = work.models.finished()
    steps = len(work.compiled.times)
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
    metric = _METRICS[error.metric.partition(".")[0]]
    time = work.compiled.times[error.date]
    return f"the fit of {metric} at {time:.4g} years (date {error.date}) diverged or gave NaN"


def learn_share(worker: Worker, group: Group, finished: frozenset[tuple[str, int]]) -> dict[str, Any]:
    work = work_of(worker)
    defaults = None
    worker.cache.pop("buffers", None)
    simulator = Simulator(work.compiled, worker.has_gpu)
    share = share_of(work, group)
    if work.funding_capital:
        defaults = Defaults.draw(simulator, share.start, share.stop, work.funding_capital.scenarios, Purpose.TRAINING)
    learner = Learner(work.training, group)
    regressions = Regressions(work.models, learner, finished)
    sweep = Sweep(work.compiled.times, regressions, work.funding_capital, every_sweep=True)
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
            yield Snapshot.of(work.compiled, slab, date)
