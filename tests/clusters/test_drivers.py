"""Drivers that meet on one folder, die, stall, run out of disk or are interrupted."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from tests.support.jobs import contents, write_job, xva
from tests.support.testbed import Site
from tests.support.testbed_process import family, is_running
from tests.support.testbed_runs import assert_same_monte_carlo
from tests.support.testbed_s3 import BUCKET, S3
from xva_cluster import open_run, run_job
from xva_cluster._cluster import claims
from xva_cluster._cluster.errors import ClaimError
from xva_cluster._cluster.locations import locate


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        site.s3 = S3(site)
        yield site


@pytest.fixture(autouse=True)
def _no_report(no_report):
    """For every test here."""


@pytest.fixture(scope="module")
def plain_job(tmp_path_factory):
    """With no learning, a driver starts in half the time."""
    return write_job(tmp_path_factory.mktemp("plain"), pathwise=False)


@pytest.fixture(scope="module")
def plain_reference(plain_job):
    return run_job(plain_job, plain_job.parent / "run", workers=0)


def drive(site, job, out, until, workers=0):
    driver = site.spawn("xva", "run", job, "--out", out, "--workers", workers)
    driver.expect(until)
    return driver


def stored(site, name):
    return site.s3.objects(rf"^{name}/(?!\.claims)")


def test_a_local_folder_is_held_until_its_driver_dies(site, plain_job, plain_reference, tmp_path, capsys):
    first = drive(site, plain_job, tmp_path, r"^\[compile\] started")
    first.hold()
    before = contents(tmp_path)
    assert xva("run", plain_job, "--out", tmp_path, "--workers", 0) == 2
    assert "another process is running here" in capsys.readouterr().err
    assert contents(tmp_path) == before
    first.end()
    assert_same_monte_carlo(run_job(plain_job, tmp_path, workers=0), plain_reference)


def test_a_lease_is_held_until_its_driver_dies(site, plain_job, plain_reference, monkeypatch, capsys):
    out = f"{BUCKET}/held"
    site.s3.refuse(10**6, 403, lambda method, path: method == "PUT" and "/held/commits/" in path)
    first = drive(site, plain_job, out, "^Recovering")
    assert xva("run", plain_job, "--out", out, "--workers", 0) == 2
    assert "another process is running here" in capsys.readouterr().err
    first.end()
    site.s3.refuse(0, 0)
    monkeypatch.setattr(claims, "LAPSE_SECONDS", 1)
    assert_same_monte_carlo(run_job(plain_job, out, workers=0), plain_reference)


def test_of_drivers_that_start_together_one_gets_the_lease(site):
    def try_to_claim(_):
        with suppress(ClaimError):
            return held.enter_context(claims.claim(locate(f"{BUCKET}/race")))

    with ExitStack() as held, ThreadPoolExecutor(4) as threads:
        assert sum(map(bool, threads.map(try_to_claim, range(4)))) == 1


def test_a_stalled_driver_is_taken_over_and_then_changes_nothing(site, tmp_path, monkeypatch):
    job = write_job(tmp_path, training={"mode": "hogwild"})
    out = f"{BUCKET}/stalled"
    stalled = drive(site, job, out, r"^\[learn\] 1/")
    stalled.hold()
    assert "[learn] done" not in stalled.output
    monkeypatch.setattr(claims, "LAPSE_SECONDS", 2)
    run_job(job, out, workers=0)
    before = stored(site, "stalled")
    stalled.release()
    assert stalled.finish() == 1
    assert stalled.output.endswith("xva: another process has taken this run over\n")
    assert stored(site, "stalled") == before


@pytest.mark.parametrize(
    "path", ["paths.zarr/zarr.json", "paths.zarr/value/zarr.json", "/.claims/1", "summary.json", "report.html"]
)
def test_a_refused_write_is_survived_or_resumable(site, plain_job, plain_reference, path, monkeypatch, capsys):
    monkeypatch.setattr(
        "xva_cluster._jobs.report.page.write_report", lambda folder: folder.report_file.write_bytes(b"report")
    )
    command = ("run", plain_job, "--out", out := f"{BUCKET}/refused/{path.replace('/', '-')}", "--workers", 0)
    site.s3.refuse(1, 403, lambda method, own: method == "PUT" and own.endswith(path))
    if "claims" in path:
        assert xva(*command) == 1
        assert "repeat the command to resume" in capsys.readouterr().err
    assert xva(*command) == 0
    assert site.s3.refused == 1
    assert open_run(out).summary["portfolio"] == plain_reference.summary["portfolio"]


def test_a_busy_store_is_asked_again_and_no_stage_is_repeated(site, plain_job, plain_reference):
    site.s3.refuse(3, 503, lambda method, path: method == "PUT" and "/value/c/" in path)
    run = run_job(plain_job, f"{BUCKET}/busy", workers=0)
    assert (site.s3.refused, run.summary["recoveries"]) == (3, 0)
    assert_same_monte_carlo(run, plain_reference)


@pytest.mark.parametrize("size", ["16k", "400k"])
def test_a_full_disk_is_named_and_the_run_resumes(plain_job, plain_reference, tmp_path, size, capsys, monkeypatch):
    command = ("run", plain_job, "--out", tmp_path / "run", "--workers", 0)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "none", tmp_path]).returncode:
        pytest.skip("cannot mount a tmpfs")
    try:
        assert xva(*command) == 2 and "of disk" in capsys.readouterr().err
        # As if something else filled the disk after that check.
        monkeypatch.setattr("xva_cluster._jobs.needs.Needs.over_disk", lambda *_: None)
        assert xva(*command) == 1
        assert "the disk is full. Free some space and repeat the command" in capsys.readouterr().err
        subprocess.run(["mount", "-o", "remount,size=20m", tmp_path], check=True)
        assert xva(*command) == 0
        assert_same_monte_carlo(open_run(tmp_path / "run"), plain_reference)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_ctrl_c_leaves_no_process(site, tmp_path):
    job = write_job(tmp_path, pathwise=False, simulation={"paths": 2**16, "block_paths": 64, "step": "3M"})
    driver = drive(site, job, tmp_path / "run", r"^\[simulate\] 1/", workers=2)
    processes = family(driver.process)
    os.killpg(driver.process.pid, signal.SIGINT)  # as a terminal does
    assert driver.finish() == 130 and "Traceback" not in driver.output, driver.output
    assert len(processes) >= 5 and not any(map(is_running, processes))
    assert not (tmp_path / "run/.claims/driver").exists()
