import fcntl

import pytest
import xarray as xr

from tests.support.jobs import HEADER, JOB, SWAPS, contents, write_job, xva
from xva_cluster import InputError, open_run, run_job
from xva_cluster._cluster.errors import StoreError
from xva_cluster._jobs.stages import learn

pytestmark = pytest.mark.usefixtures("no_report")


def results(run):
    return {name: run.table(name).to_csv() for name in ("npv", "exposure", "profiles", "validation")}


@pytest.fixture
def job(tmp_path):
    return write_job(tmp_path)


@pytest.fixture
def run(job, tmp_path):
    return run_job(job, tmp_path / "run", workers=0)


def test_the_store_opens_with_xarray(run, recwarn):
    paths = xr.open_zarr(run.path / "paths.zarr")
    assert paths["value"].dims == ("time", "netting_set", "path")
    assert float(paths["fx"].sel(foreign_currency="USD")[0, 0]) == pytest.approx(0.9)
    assert float(paths["short_rate"].sel(currency="USD")[0, 0]) == pytest.approx(0.04)
    assert float(paths["adjustment"].sel(metric="cva").sum("netting_set").mean()) == pytest.approx(
        run.summary["portfolio"]["cva"]["value"], rel=1e-5
    )
    assert not recwarn.list


def test_a_finished_run_is_not_run_again(job, run):
    before = contents(run.path)
    run_job(job, run.path, workers=0)
    assert contents(run.path) == before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"simulation__seed": 8}, "simulation.seed"), ({"rows": SWAPS[:2]}, "the trades file")],
)
def test_another_job_is_refused_and_changes_nothing(tmp_path, run, changes, cause):
    before = contents(run.path)
    with pytest.raises(InputError, match=f"different job.*{cause}"):
        run_job(write_job(tmp_path / "other", **changes), run.path, workers=0)
    assert contents(run.path) == before


def test_a_folder_with_other_things_in_it_is_refused(job, tmp_path):
    with pytest.raises(InputError, match="not a run folder"):
        run_job(job, tmp_path, workers=0)
    assert {path.name for path in tmp_path.iterdir()} == {"job.yaml", "trades.csv"}


def test_a_second_driver_is_refused(job, run):
    with (run.path / ".claims/lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="another process"):
            run_job(job, run.path, workers=0)


def test_lost_and_damaged_files_are_errors_until_they_are_recomputed(job, run):
    expected = results(run)
    (run.path / "paths.zarr/value/c/0/0/1").unlink()
    damaged = run.path / "paths.zarr/fx/c/0/0/2"
    damaged.write_bytes(b"\1" + damaged.read_bytes()[1:])
    (run.path / "models/cva/00004.npz").write_bytes(b"")
    with pytest.raises(StoreError, match="missing"):
        run.paths()["value"].load()
    assert results(run_job(job, run.path, workers=0)) == expected


def test_an_interrupted_run_resumes_to_the_same_results(job, run, tmp_path, monkeypatch):
    stored = learn.stored_snapshots

    def interrupted(*arguments):
        for snapshot in stored(*arguments):
            if snapshot.date == 5:
                raise KeyboardInterrupt
            yield snapshot

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learn, "stored_snapshots", interrupted)
        run_job(job, tmp_path / "again", workers=0)
    with pytest.raises(InputError, match="has not finished"):
        open_run(tmp_path / "again")
    resumed = run_job(job, tmp_path / "again", workers=0)
    assert results(resumed) == results(run)
    assert 0 < resumed.summary["training"]["workers"][0]["updates"] < run.summary["training"]["workers"][0]["updates"]


def test_names_stay_text(tmp_path, capsys):
    names = ["NO", "NA", "007", "null", "../x", "[red]@x", "+1", "'q", "Zürich"]
    rows = [SWAPS[0].replace("A1,A", f"-{k},{name}") for k, name in enumerate(names)]
    credit = dict.fromkeys(names, JOB["market"]["credit"]["A"])
    job = write_job(tmp_path, rows, HEADER, bank=None, market__credit=credit, market__correlations=None)
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 0
    assert "[red]@x" in capsys.readouterr().out
    run = open_run(tmp_path / "run")
    assert set(run.summary["counterparties"]) == set(names)
    assert list(run.table("npv")["netting_set"]) == names
    assert list(run.cva(1, run.states(1, 3))) == sorted(names)
    assert "\n'-6,'+1," in (run.path / "npv.csv").read_text()
