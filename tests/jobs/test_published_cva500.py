import math

import pytest

from tests.support.shared import PUBLISHED, needs_shared
from xva_cluster import run_job

pytestmark = [needs_shared, pytest.mark.usefixtures("no_report")]
JOB = PUBLISHED / "cva500" / "job.yaml"


@pytest.mark.parametrize(("flows", "value", "stderr"), [("include", 5027, 18 / 1.96), ("exclude", 4844, 11 / 1.96)])
def test_cva_is_the_published_one(tmp_path, flows, value, stderr):
    overrides = {"pathwise": False, "simulation.paths": 32768, "valuation.flows_on_date": flows}
    portfolio = run_job(JOB, tmp_path, workers=0, overrides=overrides).summary["portfolio"]
    assert abs(portfolio["cva"]["value"] - value) < 3 * math.hypot(stderr, portfolio["cva"]["stderr"])
    assert abs(portfolio["npv"]["value"]) < 0.01  # the swaps are at par


def test_learned_cva_is_within_six_percent_by_twin_and_nested_monte_carlo(tmp_path):
    overrides = {
        "simulation.paths": 24576,
        "validation": {"paths": 512, "twin": {"times": 3.5, "paths": 4096}, "nested": {"times": 3.5, "inner": 256}},
    }
    summary = run_job(JOB, tmp_path, workers=0, overrides=overrides).summary
    cva = summary["portfolio"]["cva"]["value"]
    (twin,) = summary["validation"]["cva"]
    (nested,) = summary["nested"]["cva"]
    assert twin["time"] == 3.5
    assert 0 < twin["rmse"] < twin["rmse_upper"] <= 0.06 * cva
    assert 0 < nested["rmse"] <= 0.06 * cva
