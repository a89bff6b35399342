"""One Ray serves the whole file. Tasks are local functions, because workers cannot import this module."""

import ipaddress
import os
import signal
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import torch

from xva_cluster._cluster.errors import ClusterError, StorageUnavailable, WorkerLost
from xva_cluster._cluster.locations import locate
from xva_cluster._cluster.pool import RayPool, Request, WorkerError
from xva_cluster._cluster.runtime import embedded_ray
from xva_cluster._cluster.shared_sums import LARGEST_SHARED_SUM
from xva_cluster._cluster.store import ArraySpec, BlockStore, StoreError

pytestmark = pytest.mark.ray
both_transports = pytest.mark.parametrize("transport", ["shared_memory", "parameter_actor"])


@pytest.fixture(scope="module")
def runtime():
    with embedded_ray(cpus=2, gpus=0) as runtime:
        yield runtime


@pytest.fixture(scope="module")
def pool(runtime):
    with RayPool(runtime, Request(3)) as pool:
        pool.wait_for_workers()
        yield pool


def test_a_second_ray_is_refused(pool):
    with pytest.raises(RuntimeError, match="already initialised"), embedded_ray():
        pass


def test_workers_have_the_real_home_and_one_thread(pool):
    def look(worker, group):
        import threadpoolctl

        threads = {library["num_threads"] for library in threadpoolctl.threadpool_info()} | {torch.get_num_threads()}
        return group.rank, group.size, worker.has_gpu, Path.home(), threads

    assert pool.together(look).results == [(rank, 3, False, Path.home(), {1}) for rank in range(3)]


def test_map_keeps_item_order_and_feeds_free_workers(pool, tmp_path):
    def work(worker, item):
        while item == 0 and len(list(tmp_path.iterdir())) < 11:  # only the other workers can do the rest
            time.sleep(0.01)
        (tmp_path / str(item)).touch()
        return item, os.getpid()

    done = []
    items, ranks = zip(*pool.map(work, range(12), lambda: done.append(1)).results, strict=True)
    assert items == tuple(range(12))
    assert ranks.count(ranks[0]) == 1
    assert len(done) == 12
    assert pool.map(work, []).results == []


def test_cpu_seconds_are_summed_and_leave_out_waiting(pool):
    def spin(*args):
        time.sleep(0.2)
        until = time.process_time() + 0.05
        while time.process_time() < until:
            pass

    tasks = [dask.delayed(spin)(i) for i in range(3)]
    for outcome in (pool.map(spin, range(3)), pool.together(spin), pool.compute(*tasks)):
        assert 0.15 <= outcome.cpu < 0.6


def test_share_replaces_the_value_and_clears_the_cache(pool):
    def count(worker, group):
        worker.cache["calls"] = worker.cache.get("calls", 0) + 1
        return worker.shared.sum(), worker.shared.flags.writeable, worker.cache["calls"]

    pool.share(np.ones(100_000))
    pool.together(count)
    assert pool.together(count).results == [(100_000, True, 2)] * 3
    pool.share(np.ones(2))
    assert pool.together(count).results == [(2, True, 1)] * 3


def test_progress_arrives_while_the_call_runs(pool, tmp_path):
    def work(worker, group):
        group.report(10 + group.rank)
        deadline = time.monotonic() + 10
        while not (tmp_path / "10").exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        group.report(20 + group.rank)

    pool.together(work, on_progress=lambda n: (tmp_path / str(n)).touch(exist_ok=False))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["10", "20"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sum_gives_the_same_bits_everywhere(pool, dtype):
    terms = torch.randn(3, 50, 70, dtype=dtype, generator=torch.Generator().manual_seed(1))

    def add(worker, group):
        mine = terms[group.rank].clone()
        group.sum(mine)
        return group.sum(mine.T)

    totals = pool.together(add).results + pool.together(add).results
    torch.testing.assert_close(totals[0], terms.sum(0).T)
    assert all(torch.equal(total, totals[0]) for total in totals)


@both_transports
def test_a_slow_worker_contributes_less_and_holds_nobody_up(pool, transport):
    target = torch.linspace(-1, 1, 500)

    def fit(worker, group):
        exchange = group.exchange(torch.zeros(500))
        while exchange.updates < 600:
            snapshot = exchange.parameters
            before = snapshot.clone()
            time.sleep(0.1 if group.rank == 0 else 0.001)
            assert torch.equal(exchange.parameters, before)
            exchange.step(0.2 * (target - snapshot))
        final = exchange.finish()
        return final, exchange.own_updates, exchange.updates, exchange.staleness_sum, exchange.staleness_max

    finals, own, updates, staleness_sum, staleness_max = zip(*pool.together(fit, transport).results, strict=True)
    assert all(torch.equal(final, finals[0]) for final in finals)
    assert (finals[0] - target).abs().max() < 0.01
    assert set(updates) == {sum(own)}
    assert 600 <= sum(own) < 700
    assert 0 < 4 * own[0] < min(own[1:])
    assert 10 < staleness_max[0] <= staleness_sum[0]
    assert staleness_sum[0] / own[0] > staleness_sum[1] / own[1]


@both_transports
def test_fits_in_quick_succession_do_not_mix(pool, transport):
    def fits(worker, group):
        for number in range(40):
            length = 1 + number * 37 % 101
            exchange = group.exchange(torch.full((length,), float(number)))
            for _ in range(11 if group.rank == number % 3 else 0):
                exchange.step(torch.ones(length))
            assert exchange.finish().tolist() == [number + 11] * length
            assert (exchange.updates, exchange.staleness_max) == (11, 0)

    pool.together(fits, transport)


def test_everything_listens_on_loopback(pool):
    def fit(worker, group):
        group.exchange(torch.zeros(1)).finish()
        assert group.sum(torch.ones(LARGEST_SHARED_SUM)).min() == 3  # too large for shared memory
        listeners = [
            (process.pid, ipaddress.ip_address(connection.laddr.ip.removeprefix("::ffff:")))
            for process in [psutil.Process(driver), *psutil.Process(driver).children(recursive=True)]
            for connection in process.net_connections()
            if not connection.raddr
        ]
        group.sum(torch.ones(1))
        return os.getpid(), listeners

    driver = os.getpid()
    pool.together(fit, "parameter_actor")  # gloo must also connect a second time
    workers, (listeners, *_) = zip(*pool.together(fit, "parameter_actor").results, strict=True)
    assert [listener for listener in listeners if not listener[1].is_loopback] == []
    assert all([pid for pid, _ in listeners].count(worker) >= 2 for worker in workers)  # Ray's and gloo's


def test_dask_runs_on_the_actors_and_passes_errors_on(pool, tmp_path):
    store = BlockStore(locate(tmp_path / "cube.zarr"), locate(tmp_path / "markers"))
    store.create({"cube": ArraySpec(("path",), (8,), (4,))}, {}, {})
    for start in (0, 4):
        store.write_block(start, {"cube": np.ones(4, np.float32)})
    total = store.open_dataset()["cube"].data.sum()
    actors = pool.together(lambda worker, group: os.getpid()).results

    *sums, pid = pool.compute(total, da.arange(10, chunks=3).sum(), dask.delayed(os.getpid)()).results
    assert sums == [8, 45]
    assert pid in actors
    (store.root.path / "cube/c/1").unlink()
    with pytest.raises(StoreError, match=r"cube/c/1 .* is missing"):
        pool.compute(total)


def test_one_failure_in_a_group_is_raised_as_it_was(pool):
    """It ends the workers, so the tests that need their slow imports come before it."""

    def work(worker, group):
        if group.rank == 1:
            raise FloatingPointError("loss is NaN")
        group.sum(torch.ones(1))

    started = time.monotonic()
    with pytest.raises(FloatingPointError) as caught:
        pool.together(work)
    assert time.monotonic() - started < 5
    assert (type(caught.value), str(caught.value)) == (FloatingPointError, "loss is NaN")
    assert "in work" in str(caught.value.__cause__)


def test_a_dead_worker_is_named_and_the_pool_recovers(runtime):
    def work(worker, group):
        group.sum(torch.ones(1))
        if group.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        group.sum(torch.ones(1))

    with RayPool(runtime, Request()) as pool:
        pool.share("kept")
        with pytest.raises(WorkerLost, match="worker died"):
            pool.together(work)
        assert pool.map(lambda worker, item: worker.shared, range(2)).results == ["kept"] * 2


def test_a_dead_workers_item_is_requeued_but_one_that_always_kills_is_given_up(runtime, tmp_path):
    def work(worker, item):
        if item == "always" or not (tmp_path / item).exists():
            (tmp_path / item).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return item

    with RayPool(runtime, Request(2)) as pool:
        assert pool.map(work, "ab").results == ["a", "b"]
        with pytest.raises(WorkerError, match="ended 5 workers"):
            pool.map(work, ["always"])


def test_a_slow_item_is_reissued(runtime, tmp_path, monkeypatch):
    monkeypatch.setattr("xva_cluster._cluster.scheduling._STRAGGLER_SECONDS", 0.2)

    def work(worker, item):
        if item == 0 and not (tmp_path / "stalled").exists():
            (tmp_path / "stalled").touch()
            time.sleep(600)
        return item

    with RayPool(runtime, Request(2)) as pool:
        assert pool.map(work, range(4)).results == [0, 1, 2, 3]


def test_gpus_that_are_not_there_are_refused_at_once(runtime):
    with RayPool(runtime, Request(device="gpu")) as pool, pytest.raises(ClusterError, match="1 GPUs and there are 0"):
        pool.wait_for_workers()


def test_a_shared_value_that_cannot_be_loaded_fails_the_next_call(pool):
    class Unloadable:
        def __reduce__(self):
            return int, ("not a number",)

    pool.share(Unloadable())
    with pytest.raises(ValueError, match="not a number"):
        pool.map(lambda worker, item: item, [1])
    pool.share(None)


def test_a_worker_that_failed_to_prepare_tries_again(pool, tmp_path):
    def prepare(worker):
        if not (tmp_path / str(os.getpid())).exists():
            (tmp_path / str(os.getpid())).touch()
            raise StorageUnavailable("not now")

    pool.share(None, prepare)
    for _ in range(3):
        with pytest.raises(StorageUnavailable):
            pool.wait_for_workers()
    pool.wait_for_workers()
