import pytest

from tests.support import training
from tests.support.jobs import write_job
from xva_cluster._cluster.pool import RayPool, Request
from xva_cluster._cluster.runtime import embedded_ray
from xva_cluster._jobs.loading import load_job

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modes")
    job = write_job(
        folder,
        metrics=["kva"],
        simulation={"paths": 8192, "step": "6M", "steps": 5},
        training={},
        validation={"paths": 256, "twin": {"times": [0.5, 1, 1.5], "paths": 1024}},
    )
    with embedded_ray() as runtime, RayPool(runtime, Request(2)) as pool:
        work = training.simulated(pool, load_job(job), folder / "run")
        training.train(pool, work, "sync")
        yield pool, work, training.models(work), training.twin_errors(pool, work)


def test_sync_repeats_bit_for_bit(cluster):
    pool, work, models, _ = cluster
    training.train(pool, work, "sync")
    assert training.models(work) == models


@pytest.mark.parametrize("transport", ["shared_memory", "parameter_actor"])
def test_hogwild_with_a_slow_worker_is_as_good_and_is_not_held_up(cluster, transport):
    pool, work, _, in_step = cluster
    fast, slow = training.train(pool, work, "hogwild", transport, delay=0.05)
    assert fast["updates"] > 3 * slow["updates"] > 0
    assert slow["staleness_max"] > 0
    errors = training.twin_errors(pool, work)
    # A guard against a broken transport. Runs this short scatter too widely for the benchmark's comparison.
    assert errors["cva"] < 1.5 * in_step["cva"] and errors["fva"] < 1.5 * in_step["fva"]
