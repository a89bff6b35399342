"""Trains one job's stored paths in several ways on one pool."""

import dataclasses
import shutil
import time

import numpy as np

from xva_cluster._jobs.progress import Stages
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.stages.compile import compile_shards
from xva_cluster._jobs.stages.context import RunContext
from xva_cluster._jobs.stages.learn import learn_share
from xva_cluster._jobs.stages.simulate import simulate
from xva_cluster._jobs.stages.validate import validate


def simulated(pool, loaded, root):
    work = RunContext.of(loaded, RunFolder(root))
    work.create_store()
    pool.share(work)
    with Stages(False).stage("simulate") as stage:
        compile_shards(pool, work, loaded.trades.rows, stage)
        simulate(pool, work, stage)
    return work


def train(pool, work, mode, transport="auto", delay=0.0):
    """Each worker's effort. The last worker sleeps for `delay` seconds before each HOGWILD update."""

    def learn_slowly(worker, group):
        begin = group.exchange

        def exchange(parameters):
            started = begin(parameters)
            step = started.step
            started.step = lambda delta: (time.sleep(delay), step(delta))
            return started

        if group.rank == group.size - 1:
            group.exchange = exchange
        return learn_share(worker, group, frozenset())

    shutil.rmtree(work.models.root.path, ignore_errors=True)
    pool.share(dataclasses.replace(work, training=dataclasses.replace(work.training, mode=mode)))
    return pool.together(learn_slowly, transport).results


def twin_errors(pool, work):
    """Each portfolio process's root mean square error over the twin dates, always on the same fresh paths."""
    work.store.discard("twin_path")
    with Stages(False).stage("validate") as stage:
        validate(pool, work, stage)
    squares = work.store.read("twin_square_error").mean(axis=(0, 2), dtype=float)
    return {metric: np.sqrt(max(squares[k], 0)) for k, (metric, name) in enumerate(work.layout.series) if not name}


def models(work):
    return {key: {name: array.tobytes() for name, array in work.models.load(*key).items()} for key in work.fits}
