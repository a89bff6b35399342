import pytest
from obstore.store import LocalStore

from tests.support.jobs import write_job, xva
from xva_cluster import run_job
from xva_cluster._cluster import locations
from xva_cluster._cluster.locations import StoredObject, locate


@pytest.mark.parametrize("bucket", ["s3://risk", "gs://risk", "az://risk", "abfss://risk@bank.dfs.core.windows.net"])
def test_every_cloud_is_the_same_kind_of_location(bucket):
    assert locate(f"{bucket}/runs/day=1/") == StoredObject(bucket, "runs/day=1")


@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_a_job_runs_on_other_clouds_with_a_folder_for_their_client(scheme, tmp_path, monkeypatch, no_report):
    monkeypatch.setattr(locations, "_open", lambda url: LocalStore(tmp_path / url.replace("://", "/"), mkdir=True))
    run = run_job(write_job(tmp_path, pathwise=False), f"{scheme}://risk/run", workers=0)
    assert run.path == f"{scheme}://risk/run" and run.paths()["value"].notnull().all()
    assert (tmp_path / scheme / "risk/run/.claims/1").read_bytes() == b"released"


@pytest.mark.parametrize(
    "url",
    [
        "s3://me:hunter2@risk/run",
        "s3://me:hunter2/more@risk/run",
        "s3://me:[hunter2@risk/run",
        "s3:/me:hunter2@risk/run",
        "gs://hunter2@risk/run",
        "abfs://me:hunter2@risk/run",
        "az://risk/run?sv=1&secret=hunter2",
        "az://risk/run#hunter2",
        "ftp://risk/hunter2",
        "s3://risk/../hunter2",
        "s3://hunter2",
    ],
)
def test_a_bad_url_is_refused_without_being_shown(url, capsys):
    assert xva("report", url) == 2
    message = capsys.readouterr().err
    assert "no credentials" in message and "hunter2" not in message


@pytest.mark.parametrize("address", ["http://:hunter2@127.0.0.1:1", "http://127.0.0.1:1?key=hunter2"])
def test_an_address_with_a_secret_is_refused_without_being_shown(address, capsys):
    assert xva("list", "--address", address) == 1
    message = capsys.readouterr().err
    assert "no credentials" in message and "hunter2" not in message


@pytest.mark.parametrize(
    ("options", "cause"), [(["--out", "run"], "would vanish"), (["--out", "/run", "--workers", 0], "`xva run` only")]
)
def test_a_job_that_cannot_work_is_not_submitted(tmp_path, options, cause, capsys):
    assert xva("submit", write_job(tmp_path), "--address", "http://127.0.0.1:1", *options) == 2
    assert cause in capsys.readouterr().err
