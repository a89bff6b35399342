"""A base run and variants of it, for the changes in FVA, KVA and EC."""

from collections import deque

import numpy as np

from tests.support import training
from xva_cluster._cluster.pool import InProcessPool
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.progress import Stages
from xva_cluster._jobs.stages.learn import stored_snapshots
from xva_cluster._jobs.stages.relearn import relearn
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.statistics import shortfall_terms


def stored(job, overrides=(), folder=None):
    """The job's Work, with its paths in a store. Nothing else here knows how one is built."""
    return training.simulated(InProcessPool(), load_job(job, overrides), (folder or job.parent) / "run")


def learned(job, overrides=(), folder=None):
    work = stored(job, overrides, folder)
    training.train(InProcessPool(), work, "sync")
    return work


def changes(base, changed, defaulted=(), pool=None):
    pool = pool or InProcessPool()
    pool.share(base)
    with Stages(False).stage("relearn") as stage:
        return relearn(pool, changed, defaulted, stage)


def on_training_paths(work):
    """Each metric's samples by path, from the run's own models and the ordinary sweep."""
    simulator = Simulator(work.compiled)
    count = work.layout.arrays["value"].shape[-1]
    defaults = Defaults.draw(simulator, 0, count, work.funding_capital.scenarios, Purpose.TRAINING)
    sweep = Sweep(work.compiled.times, Regressions(work.models), work.funding_capital)
    today = deque(sweep.run(stored_snapshots(work, simulator, slice(0, count)), defaults), maxlen=1)[0].portfolio
    ec = shortfall_terms(today.capital_loss.numpy(), work.funding_capital.level)
    samples = {"fva": today.cost_to_go.fva.numpy(), "kva": today.cost_to_go.kva.numpy(), "ec": ec}
    return {metric: own.mean(axis=0, dtype=np.float64) for metric, own in samples.items()}
