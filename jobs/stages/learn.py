"""Learn: every worker runs the backward sweep on its share of the stored paths."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from cluster.collectives import Group
from cluster.pool import Pool, Worker
from jobs.errors import FitError
from jobs.progress import Stage
from jobs.stages.work import Work, simulator_of, work_of
from xva.adjustments.regressions import Regressions
from xva.adjustments.snapshot import Snapshot
from xva.adjustments.sweep import sweep
from xva.errors import NumericalError
from xva.learning.learner import Learner
from xva.simulation.paths import ARRAY_NAMES, Paths


def learn(pool: Pool, work: Work, stage: Stage) -> list[dict[str, Any]]:
    """Fit the models that the run lacks, and return what each worker contributed."""
    finished, dates = work.models.finished(), len(work.plan.times)
    if work.fits <= finished:
        return []
    # Whatever was validated came from other models.
    for kind in work.layout.kinds.keys() - {"path"}:
        work.store.discard(kind)
    try:
        return stage.together(pool, partial(_learn, finished=finished), dates)
    except NumericalError as error:
        raise FitError(
            f"the fit of {error.metric} at {work.plan.times[error.date]:.4g} years (date {error.date}) diverged or "
            "gave NaN; the models of later dates are kept. Try a lower training.learning_rate"
        ) from None


def _learn(worker: Worker, group: Group, finished: frozenset[tuple[str, int]]) -> dict[str, Any]:
    work = work_of(worker)
    count = work.layout.arrays["value"].shape[-1]
    share = slice(count * group.rank // group.size, count * (group.rank + 1) // group.size)
    learner = Learner(work.training, group)
    steps = sweep(_stored_snapshots(worker, share), Regressions(work.models, learner, finished))
    for done, _ in enumerate(steps, 1):
        group.report(done)
    return asdict(learner.effort)


def _stored_snapshots(worker: Worker, paths: slice) -> Iterator[Snapshot]:
    """Backward through the store, one chunk of dates on the device at a time."""
    work, xp = work_of(worker), simulator_of(worker).xp
    for dates in reversed(work.layout.pieces("value", 0)):
        empty = np.empty((dates.stop - dates.start, 0, paths.stop - paths.start), dtype=np.float32)
        arrays = (work.read(name, dates, paths) if name in work.layout.arrays else empty for name in ARRAY_NAMES)
        slab = Paths(dates.start, *map(xp.asarray, arrays))
        for date in reversed(range(dates.start, dates.stop)):
            yield Snapshot.of(work.plan, slab, date)
