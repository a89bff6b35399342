"""Two Ray nodes, each in its own network namespace, with a core and two GPUs that are declared but absent."""

import json

import pytest

from tests.support.drill import Drill
from tests.support.drill_faults import Fault
from tests.support.testbed import Site
from tests.support.testbed_runs import LEARNED_TOLERANCE, assert_same_monte_carlo, learned_gap
from tests.support.testbed_s3 import S3
from xva_cluster import open_run

POOL_PROGRAM = """
import json, os, sys, time
from pathlib import Path
from xva_cluster._cluster.runtime import joined_ray
from xva_cluster._cluster.pool import RayPool, Request

def look(worker, item):
    return [worker.has_gpu, os.environ["TESTBED_ADDRESS"], os.environ["CUDA_VISIBLE_DEVICES"]]

def block(worker, item, seen=Path(sys.argv[2])):
    (seen / os.environ["TESTBED_ADDRESS"]).touch()
    time.sleep(0.5 if len(list(seen.iterdir())) == 1 else 0)
    return os.environ["TESTBED_ADDRESS"]

with joined_ray(sys.argv[1]) as runtime, RayPool(runtime, Request()) as pool:
    pool.wait_for_workers()
    blocks = pool.map(block, range(300), lambda: print("block done", flush=True)).results
    pool.wait_for_workers()
    print(json.dumps({"blocks": blocks, "devices": pool.map(look, range(4)).results}))
"""


@pytest.fixture(scope="module")
def site():
    """The second node joins while a pool is handing out blocks."""
    with Site(bridged=True) as site:
        site.s3 = S3(site)
        site.ray = site.start_head(cpus=0)
        site.nodes = [site.add_node(gpus=2).joined()]
        (seen := site.scratch / "seen").mkdir()
        program = site.spawn("python", "-c", POOL_PROGRAM, site.head, seen)
        program.expect("block done")
        site.nodes.append(site.add_node(gpus=2).joined())
        assert program.finish() == 0, program.output
        site.pool = json.loads(program.output.splitlines()[-1])
        yield site


def run(site, job, out, *options, status=0):
    return site.xva("run", job, "--out", out, "--address", site.head, *options, status=status)


def test_a_node_that_joins_mid_run_gets_blocks(site):
    first, late = (node.address for node in site.nodes)
    assert site.pool["blocks"][0] == first and late in site.pool["blocks"]


def test_each_actor_is_given_its_own_gpu(site):
    assert sorted(site.pool["devices"]) == [[True, node.address, gpu] for node in site.nodes for gpu in "01"]


def test_a_job_runs_across_the_nodes(site, job, reference):
    run(site, job, site.scratch / "run", "--device", "cpu")
    found = open_run(site.scratch / "run")
    assert sorted(worker["node"] for worker in found.summary["workers"]) == [0, 1]
    # Across nodes only the parameter actor can show a worker the other's steps.
    assert [bool(own["updates"] and own["staleness_max"]) for own in found.summary["training"]["workers"]] == [True] * 2
    assert found.summary["recoveries"] == 0
    assert_same_monte_carlo(found, reference)
    assert learned_gap(found, reference) < LEARNED_TOLERANCE


def test_a_job_on_gpus_that_are_absent_says_so(site, job):
    output = run(site, job, site.scratch / "gpu", "--workers", 1, status=1)
    assert "xva: this worker was given a GPU, but CuPy" in output


def test_a_request_that_cannot_be_met_says_so(site, job):
    output = run(site, job, site.scratch / "many", "--device", "cpu", "--workers", 3, "--wait", 1, status=1)
    assert "after 1 s, the run needs 3 CPUs and there are 2" in output


def test_a_folder_that_a_node_does_not_share_is_refused_before_any_work(site, job):
    output = run(site, job, site.unshared / "run", "--device", "cpu", "--workers", 1, status=2)
    assert f"{site.unshared}/run: a worker on another node does not see this folder" in output
    assert "[simulate]" not in output


def test_a_short_fault_drill(site, job, reference):
    """Last, as it costs a node. tests/benchmarks/fault_drill.py is the whole drill."""
    compiled = [
        Fault("store answers 403", "start"),
        Fault("damage a chunk", "simulate"),
        Fault("kill the parameter actor", "learn"),
        Fault("cut a node off", "validate"),
        Fault("delete a chunk", "validate"),
    ]
    drill = Drill(site, site.ray, site.nodes, site.s3, job, reference, seed=1)
    drill.run(compiled)
    assert sorted(drill.hits.elements()) == sorted(compiled)
    assert drill.events["stages run again"] >= 3
