"""Damage to what describes a run, as opposed to its chunks."""

import shutil

import numpy as np
import pytest

from tests.support.jobs import write_job
from xva_cluster import RunError, open_run, run_job
from xva_cluster._cluster.locations import locate
from xva_cluster._jobs.engine import engine
from xva_cluster._jobs.runs.archives import ModelFolder


@pytest.fixture
def job(tmp_path, no_report):
    return write_job(tmp_path, pathwise=False)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return run_job(write_job(folder, pathwise=False), folder / "run", workers=0)


@pytest.fixture
def run(finished, tmp_path):
    return open_run(shutil.copytree(finished.path, tmp_path / "run"))


@pytest.mark.parametrize("content", [b'{"zarr_format": 3, "no', b'{"node_type": "array"}'])
@pytest.mark.parametrize(
    "name", ["paths.zarr/zarr.json", "paths.zarr/value/zarr.json", "paths.zarr/time/zarr.json", "paths.zarr/time/c/0"]
)
def test_the_same_command_repairs_the_stores_description(job, run, name, content):
    expected = run.paths().load()
    (run.path / name).write_bytes(content)
    if "/zarr.json" not in name.removeprefix("paths.zarr/"):  # readers use the root's copy of an array's description
        with pytest.raises(RunError, match="damaged"):
            run.paths()
    assert run_job(job, run.path, workers=0).paths().identical(expected)


def test_a_description_damaged_during_a_run_is_repaired(job, tmp_path, monkeypatch):
    start = engine.start

    def start_and_damage(*arguments):
        start(*arguments)
        (tmp_path / "run/paths.zarr/value/zarr.json").write_bytes(b"{")

    monkeypatch.setattr(engine, "start", start_and_damage)
    assert run_job(job, tmp_path / "run", workers=0).summary["recoveries"] == 1


def test_a_damaged_summary_is_written_again(job, run):
    (run.path / "summary.json").write_bytes(b"{")
    assert run_job(job, run.path, workers=0).summary["portfolio"] == run.summary["portfolio"]


def test_a_model_is_replaced_only_if_it_is_damaged(tmp_path):
    models = ModelFolder(locate(tmp_path))
    for value in (1, 2):
        models.save("cva", 0, {"weight": np.array(value)})
    assert models.load("cva", 0)["weight"] == 1
    (tmp_path / "cva/00000.npz").write_bytes(b"PK")
    models.save("cva", 0, {"weight": np.array(3)})
    assert models.load("cva", 0)["weight"] == 3
