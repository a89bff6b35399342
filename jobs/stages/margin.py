"""Margin: the workers fit initial margin together, on paths of its own, before the book's are simulated."""

from functools import partial

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.errors import MarginError, NumericalError
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.margin.process import MarginProcess, Scaling

from ..config.load import LoadedJob
from ..errors import FitError, InputError
from ..progress import Stage
from ..runs.split import tiles_of
from .context import RunContext, compiled_with_tables, context_of
from .learn import failed_fit


def fit_margin(
    pool: Pool, context: RunContext, loaded: LoadedJob, stage: Stage, scaling: Scaling | None = None
) -> None:
    """Fit the margin models that the run lacks. A change to a run keeps that run's `scaling` to today's margin."""
    finished = context.models.finished()
    if context.margin_fits <= finished:
        return
    # Whatever was simulated or learned came from other margins.
    context.store.empty()
    context.checkpoints.root.remove_folder()
    for name in {name for name, _ in context.fits}:
        context.models.remove(name)
    transport = context.transport()
    share = partial(_fit_share, finished=finished, scaling=scaling)
    most = tiles_of(loaded.margin.paths)
    try:
        stage.together(pool, share, len(context.compiled.times), transport=transport, max_workers=most)
    except NumericalError as error:
        raise FitError(f"{failed_fit(context, error)}. Try a lower training.learning_rate") from None
    except MarginError as error:
        name, key, cause = error.args
        place = loaded.document.where(["netting_sets", name, "csa", "initial_margin", key])
        raise InputError(f"{place}: {cause}") from None


def _fit_share(worker: Worker, group: Group, finished: frozenset[tuple[str, int]], scaling: Scaling | None) -> None:
    context = context_of(worker)
    worker.cache.clear()
    process = MarginProcess(compiled_with_tables(context), context.models, worker.has_gpu)
    learner = Learner(context.training, group).for_margin
    for done, _ in enumerate(process.fit(learner, finished, scaling), 1):
        group.report(done)
