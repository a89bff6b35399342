"""A `ray start` head on loopback takes jobs that write to S3. The commands are run as a user would."""

import re
from types import SimpleNamespace

import pytest

from tests.support.testbed import Site
from tests.support.testbed_process import wait_until
from tests.support.testbed_runs import LEARNED_TOLERANCE, assert_same_monte_carlo, learned_gap, write_testbed_job
from tests.support.testbed_s3 import BUCKET, S3
from xva_cluster import open_run
from xva_cluster._jobs.runs.folder import RunFolder

OUT = f"{BUCKET}/runs/june"


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        site.s3 = S3(site)
        site.start_head(cpus=2, dashboard=True)
        site.environment["XVA_ADDRESS"] = site.dashboard
        yield site


@pytest.fixture(scope="module")
def story(site):
    """The job is submitted to one worker, cancelled while it learns, and submitted again to both."""
    job = write_testbed_job(site.scratch / "project")
    seen = SimpleNamespace()
    (job.parent / ".gitignore").write_text("*.csv\n")
    seen.first = site.xva("submit", job, "--out", OUT, "--workers", 1).strip()
    # With one date's model refused, the job cannot end before it is cancelled.
    site.s3.refuse(10**6, 403, lambda method, path: method == "PUT" and path.endswith("/00002.npz"))
    follower = site.spawn("xva", "logs", seen.first, "--follow")
    follower.expect(r"^Recovering")
    seen.status = wait_until(lambda: re.search(r"(?s).*\d+/\d+.*", site.xva("status", seen.first)), "progress")[0]
    seen.cancel = site.xva("cancel", seen.first)
    site.s3.refuse(0, 0)
    seen.first_status = follower.finish()
    seen.first_log = follower.output
    seen.kept = site.s3.objects()
    site.s3.refuse(10**6, 403, lambda method, path: method == "PUT" and "/value/c/" in path)
    seen.second = site.xva("submit", job, "--out", OUT).strip()
    seen.second_log = site.xva("logs", seen.second, "--follow")
    seen.rewritten_chunks = site.s3.refused
    return seen


def test_status_shows_the_stage_and_its_progress(story):
    assert re.search(r"State +RUNNING\nStage +learn \d+/14\nRun +" + OUT, story.status)


def test_a_cancelled_job_ends_and_gives_up_its_claim(story):
    assert story.cancel == f"{story.first} STOPPED\n"
    assert story.first_status == 1 and "Traceback" not in story.first_log
    assert story.kept["runs/june/.claims/1"] == b"released"
    assert "runs/june/summary.json" not in story.kept


def test_submitting_again_resumes(site, story, reference):
    models = {key: content for key, content in story.kept.items() if "/models/" in key}
    assert len(models) == 10 and models.items() <= site.s3.objects("/models/").items()
    assert story.rewritten_chunks == 0 and not any("/scratch/" in key for key in site.s3.names())
    assert f"Report: {OUT}/report.html" in story.second_log
    run = open_run(OUT)
    assert_same_monte_carlo(run, reference)
    assert learned_gap(run, reference) < LEARNED_TOLERANCE
    assert run.cva(1, run.states(1, 3)).shape == (3, 2)


def test_list_shows_both_and_ray_address_does_not_overrule_ours(site, story):
    lines = site.xva("list", RAY_ADDRESS="http://127.0.0.1:1").splitlines()
    assert [line.split()[:2] for line in lines] == [[story.first, "STOPPED"], [story.second, "SUCCEEDED"]]
    assert all(line.endswith(f"job.yaml -> {OUT}") for line in lines)


def test_report_works_on_the_url(site, story):
    RunFolder(OUT).report_file.unlink()
    assert "Portfolio" in site.xva("report", OUT)
    assert b"<svg" in RunFolder(OUT).report_file.read_bytes()


@pytest.mark.parametrize("token", [None, "f" * 64], ids=["none", "wrong"])
def test_without_the_right_token_a_job_is_refused(site, job, token):
    output = site.xva("submit", job, "--out", f"{BUCKET}/refused", status=1, RAY_AUTH_TOKEN=token)
    assert "refused us" in output and "f" * 64 not in output
    assert not any(key.startswith("refused") for key in site.s3.names())


def test_without_the_right_token_a_driver_cannot_join(site, job):
    out = site.scratch / "refused"
    assert "refused us" in site.xva("run", job, "--out", out, "--address", site.head, status=1, RAY_AUTH_TOKEN="f" * 64)


def test_an_unknown_job_is_named(site):
    assert "there is no job 'xva-0'" in site.xva("status", "xva-0", status=1)


def test_no_secret_is_stored_or_shown(site, story):
    assert "<AWS_ACCESS_KEY_ID>" in story.first_log  # the store's refusal did hold one
    logs = [path for path in (site.scratch / "ray/session_latest/logs").rglob("*") if path.is_file()]
    assert any(story.first in path.name for path in logs)
    texts = {"messages": repr(story).encode(), **site.s3.objects(), **{path: path.read_bytes() for path in logs}}
    for secret in (site.token, site.s3.secret, site.s3.key_id):
        assert [name for name, text in texts.items() if secret.encode() in text] == []
