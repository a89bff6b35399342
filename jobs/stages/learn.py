"""Learn: every worker runs the backward sweep on its share of the stored paths."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Pool, Worker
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
from .context import RunContext, context_of

_FEWEST_PATHS = 64  # for each worker


def learn(pool: Pool, context: RunContext, stage: Stage) -> list[dict[str, Any]]:
    """Fit the models that the run lacks, and return what each worker contributed."""
    finished = context.models.finished()
    steps = len(context.compiled.times)
    if context.fits <= finished:
        return []
    # Whatever was validated or hedged came from other models.
    for kind in context.layout.kinds.keys() - {"path", "block"}:
        context.store.discard(kind)
    context.learned_checkpoints.root.remove_folder()
    most = most_workers(context)
    transport = context.transport()
    try:
        return stage.together(
            pool, partial(learn_share, finished=finished), steps, transport=transport, max_workers=most
        )
    except NumericalError as error:
        advice = "the models fitted before it are kept. Try a lower training.learning_rate"
        raise FitError(f"{failed_fit(context, error)}; {advice}") from None


def failed_fit(context: RunContext, error: NumericalError) -> str:
    """Say in a user's words which fit diverged, and at what time."""
    subjects = {"cva": "CVA", "mva": "MVA", "margin": "initial margin"}
    if settings := context.funding_capital:
        for sweep in settings.sweeps:
            subjects[settings.fit_name("funding", sweep)] = "FVA and KVA"
            subjects[settings.fit_name("capital", sweep)] = "VaR and EC"
    subject = subjects.get(error.metric, error.metric)
    time = context.compiled.times[error.date]
    return f"the fit of {subject} at {time:.4g} years (date {error.date}) diverged or gave NaN"


def learn_share(worker: Worker, group: Group, finished: frozenset[tuple[str, int]]) -> dict[str, Any]:
    """Run the sweep on this worker's paths, skipping the `finished` models, and return the worker's effort."""
    context = context_of(worker)
    defaults = None
    worker.cache.pop("buffers", None)
    simulator = Simulator(context.compiled, worker.has_gpu)
    share = share_of(context, group)
    if context.funding_capital:
        defaults = Defaults.draw(
            simulator, share.start, share.stop, context.funding_capital.scenarios, Purpose.TRAINING
        )
    learner = Learner(context.training, group)
    regressions = Regressions(context.models, learner, finished)
    sweep = Sweep(context.compiled.times, regressions, context.funding_capital, every_sweep=True)
    for done, _ in enumerate(sweep.run(stored_snapshots(context, simulator, share), defaults), 1):
        group.report(done)
    return asdict(learner.effort) | {"fit_seconds": dict(regressions.fit_seconds)}


def most_workers(context: RunContext) -> int:
    """Return the most workers that the training paths can keep busy."""
    return context.layout.arrays["value"].shape[-1] // _FEWEST_PATHS


def share_of(context: RunContext, group: Group) -> slice:
    """Return this worker's slice of the training paths."""
    count = context.layout.arrays["value"].shape[-1]
    return even_share(count, group.rank, group.size)


def stored_snapshots(context: RunContext, simulator: Simulator, paths: slice) -> Iterator[Snapshot]:
    """Yield the book at each date, from the last to the first. One chunk of dates is on the device at a time."""
    for chunk, dates in reversed(list(enumerate(context.layout.pieces("value", 0)))):
        arrays = {}
        for name in ARRAY_NAMES:
            # The hazard is stored only at the start of each chunk, and is rebuilt below.
            rows = slice(chunk, chunk + 1) if name == "hazard" else dates
            absent = np.empty((rows.stop - rows.start, 0, paths.stop - paths.start), dtype=np.float32)
            arrays[name] = simulator.xp.asarray(
                context.read(name, rows, paths) if name in context.layout.arrays else absent
            )
        arrays["hazard"] = simulator.hazard_from(dates.start, arrays["hazard"][0], arrays["intensity"])
        slab = Paths(dates.start, **arrays)
        for date in reversed(range(dates.start, dates.stop)):
            yield Snapshot.of(context.compiled, slab, date)
