import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.jobs import JOB, SWAPS, write_job
from xva_cluster import open_run, run_job

pytestmark = pytest.mark.usefixtures("no_report")
PATH_ARRAYS = ["short_rate", "fx", "discount", "intensity", "hazard", "value", "adjustment"]


def assert_same_monte_carlo(one, other):
    assert one.paths()[PATH_ARRAYS].equals(other.paths()[PATH_ARRAYS])
    assert one.table("exposure").equals(other.table("exposure"))
    for level in ("counterparties", "netting_sets"):
        assert one.summary[level] == other.summary[level]
    assert one.summary["portfolio"]["cva"] == other.summary["portfolio"]["cva"]


@pytest.mark.parametrize("block", [64, 100, 777, 4096])
def test_block_size_changes_no_bit(tmp_path, block):
    job = write_job(tmp_path, pathwise=False, simulation__paths=1001)
    other = run_job(job, tmp_path / "other", workers=0, overrides={"simulation.block_paths": block})
    assert_same_monte_carlo(run_job(job, tmp_path / "default", workers=0), other)


@pytest.mark.ray
def test_the_command_on_ray_matches_one_process_even_beside_folders_named_like_ours(tmp_path):
    job = write_job(tmp_path, training__mode="hogwild")
    for name in ("jobs", "cluster", "xva"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise ImportError('the user\\'s own package')")
    command = [Path(sys.executable).with_name("xva"), "run", "job.yaml", "--out", "ray", "--workers", "3"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=os.environ, check=False)
    assert done.returncode == 0, done.stderr
    assert "±" in done.stdout and str(tmp_path / "ray" / "report.html") in done.stdout
    on_ray = open_run(tmp_path / "ray")
    assert_same_monte_carlo(on_ray, run_job(job, tmp_path / "alone", workers=0))
    assert len(on_ray.summary["training"]["workers"]) == 3
    assert on_ray.summary["timings"].keys() >= {"compile", "simulate", "learn", "validate", "aggregate"}


def test_adding_a_counterparty_moves_no_other(tmp_path):
    before = run_job(write_job(tmp_path / "before", simulation__steps=12), tmp_path / "run_before", workers=0)
    job = write_job(
        tmp_path / "after",
        [*SWAPS, "N1,0NEW,USD,9000000,pay_fixed,0.04,2025-01-22,2045-01-22,6M,1M"],
        simulation__steps=12,
        market__credit__0NEW=JOB["market"]["credit"]["A"],
        market__correlations=[*JOB["market"]["correlations"], ["credit.0NEW", "rates.EUR", 0.4]],
    )
    after = run_job(job, tmp_path / "run_after", workers=0)
    assert after.summary["counterparties"]["0NEW"]["cva"]["value"] > 0
    for name in "AB":
        assert after.summary["counterparties"][name] == before.summary["counterparties"][name]
    exposure = after.table("exposure")
    assert exposure[exposure["netting_set"] != "0NEW"].reset_index(drop=True).equals(before.table("exposure"))
