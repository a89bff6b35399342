import pytest

from tests.support.jobs import check_flags
from tests.support.shared import PUBLISHED, needs_shared
from xva_cluster import run_job

pytestmark = [needs_shared, pytest.mark.usefixtures("no_report")]
JOB = PUBLISHED / "xva100" / "job.yaml"
QUICK = {"simulation.paths": 8192, "validation.twin.times": [2.5, 6]}


def assert_figures(summary, **expected):
    """The reference's own allowances, 2.5% on FVA and 8% on KVA and EC, or two standard errors more."""
    for metric, share in {"cva": 0.005, "fva": 0.025, "kva": 0.08, "ec": 0.08}.items():
        figure = summary["portfolio"][metric]
        assert abs(figure["value"] - expected[metric]) < share * expected[metric] + 2 * figure["stderr"], metric
    assert check_flags(summary) == []


def test_under_the_published_conventions(tmp_path):
    summary = run_job(JOB, tmp_path, workers=0, overrides=QUICK | {"simulation.default_scenarios": 4}).summary
    assert_figures(summary, cva=522.7, fva=428, kva=187, ec=581)
    assert all(row["rmse"] < 0.02 * row["norm"] for row in summary["validation"]["fva"])


def test_under_the_equations(tmp_path):
    defaults = {"simulation.steps": 32, "funding": {}, "capital": {"hurdle_rate": 0.12}}
    summary = run_job(JOB, tmp_path, workers=0, overrides=QUICK | defaults).summary
    assert summary["checks"]["capital"]["horizon"] == 0.9375
    assert_figures(summary, cva=526, fva=230, kva=1197, ec=1074)
