import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import torch

from xva_cluster._cluster.parameter_actor import ParameterActor
from xva_cluster._cluster.pool import InProcessPool, RayPool, Request, WorkerError
from xva_cluster._cluster.replies import reply_to
from xva_cluster._cluster.runtime import Runtime, embedded_ray


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        ("xva_cluster._cluster.runtime, xva_cluster._cluster.pool, xva_cluster._cluster.store", "ray torch"),
        ("xva_cluster._cluster.parameter_actor, xva_cluster._cluster.actor", "torch"),
    ],
)
def test_imports_stay_light(modules, unwanted):
    check = f"import sys, {modules}; assert not set({unwanted.split()}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_map_share_and_compute():
    def add(worker, item):
        worker.cache["calls"] = worker.cache.get("calls", 0) + 1
        return worker.shared + item, worker.cache["calls"]

    done = []
    with InProcessPool() as pool:
        pool.share(10)
        assert pool.map(add, [1, 2], lambda: done.append(1)).results == [(11, 1), (12, 2)]
        pool.share(20)
        assert pool.map(add, [1]).results == [(21, 1)]
        assert pool.compute(da.arange(10, chunks=3).sum(), dask.delayed(abs)(-2)).results == [45, 2]
    assert len(done) == 2


def test_a_group_of_one():
    def fit(worker, group):
        start = torch.zeros(3)
        exchange = group.exchange(start)
        while exchange.updates < 4:
            exchange.step(torch.ones_like(exchange.parameters.requires_grad_()))
            group.report(exchange.updates)
        with pytest.raises(ValueError, match="a step must be"):
            exchange.step(torch.ones(1))
        group.sum(start).add_(1)
        return start.tolist(), exchange.finish().tolist(), exchange.own_updates, exchange.staleness_max

    heard = []
    assert InProcessPool().together(fit, on_progress=heard.append).results == [([0] * 3, [4] * 3, 4, 0)]
    assert heard == [1, 2, 3, 4]


def test_the_parameter_actor_damps_a_delta_by_its_staleness():
    actor = ParameterActor(size=2)
    actor.begin(0, np.zeros(1, np.float32))
    delta = np.ones(1, np.float32)
    assert actor.push(0, 0, delta, [0] * 8) == (1.0, 0)
    actor.begin(0, np.zeros(1, np.float32))
    assert actor.push(0, 0, delta, [0] * 16) == (2.0, 0)
    assert actor.push(0, 1, delta, [0] * 8) == (2.25, 24)
    assert actor.push(0, 1, delta, [24] * 8) == (3.25, 24)


def test_exceptions_that_pickle_badly_keep_their_type_and_message():
    class TwoArguments(Exception):
        def __init__(self, row, problem):
            super().__init__(f"row {row}: {problem}")
            self.row = row

    class Reworded(Exception):
        def __init__(self, row):
            super().__init__(f"row {row}")

    def raised_again(error):
        def fail():
            raise error

        with pytest.raises(Exception) as caught:
            reply_to(lambda: fail).unwrap()
        return caught.value

    for error in (TwoArguments(3, "bad"), Reworded(3), FileNotFoundError(2, "No such file", "a.csv")):
        copy = raised_again(error)
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
    unpicklable = raised_again(ValueError(item for item in ()))
    assert isinstance(unpicklable, WorkerError)
    assert "ValueError" in str(unpicklable)


def test_bad_arguments_are_refused_before_anything_starts():
    with pytest.raises(ValueError, match="at least 1"):
        RayPool(Runtime(), Request(0))
    with pytest.raises(ValueError, match="at least 1"), embedded_ray(cpus=0):
        pass
    with pytest.raises(ValueError, match="transport"):
        InProcessPool().together(print, "pigeon")
