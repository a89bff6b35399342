"""docs/extending/metric.md, followed to the letter on a copy of the package."""

import json
import math
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

from tests.support.cds_hedge_cases import equity_job
from tests.support.jobs import write_job
from tests.support.manual import copy_package, examples
from tests.support.shared import ROOT
from xva_cluster._jobs.display.amounts import figure_text
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.metric import Adjustment
from xva_cluster._jobs.metrics.registry import METRICS

PAGE = ROOT / "docs" / "extending" / "metric.md"
HEAVY = {"dask", "jinja2", "numba", "pandas", "ray", "torch", "xarray", "zarr"}
COMMAND = """
import sys
from xva_cluster._jobs.cli import main
try:
    main()
finally:
    print("Loaded:", *sys.modules)
"""


def xva(folder, *arguments):
    """What the command prints with this folder's package, and the modules that it loads."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", COMMAND, *map(str, arguments)]
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    said, _, modules = ended.stdout.partition("Loaded:")
    return said, set(modules.split())


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The folder of a package with the example metrics, and a job that asks for them."""
    folder = tmp_path_factory.mktemp("extended")
    metrics = copy_package(folder) / "_jobs/metrics"
    adjustment, analysis = examples(PAGE, "python")
    (settings,) = examples(PAGE, "yaml")
    (metrics / "limit_use.py").write_text(analysis)
    register(metrics / "registry.py", "METRICS", "from .limit_use import LimitUse\n", "LimitUse")
    register(metrics / "adjustments.py", "ADJUSTMENTS", adjustment, "ExposureCharge")
    return folder, yaml.safe_load(settings)


def register(file, listing, definition, name):
    opening = re.search(rf"(?m)^{listing}: .*\n", file.read_text())[0]
    file.write_text(file.read_text().replace(opening, f"{definition}{opening}    {name},\n"))


def test_an_adjustment_reaches_scenarios_sensitivities_and_what_ifs(extended):
    def exact(volatility):
        """With no rates, the EPE of a forward struck at the spot of 100 is a call's price."""
        return 0.02 * quad(lambda time: 100 * (2 * ndtr(volatility * time**0.5 / 2) - 1), 0, 1)[0]

    def assert_close(value, error, expected):
        assert abs(value - expected) < 4 * error < 0.1 * expected

    folder, settings = extended
    settings = settings | {
        "metrics": [*settings["metrics"], "sensitivities"],
        "simulation": {"paths": 16384},
        "pathwise": False,
        "scenarios": {"wild": {"scale": {"market.equities.*.volatility": 2}}},
        "sensitivities": {"metrics": "charge", "parameters": "market.equities.*.volatility"},
    }
    job = equity_job(folder / "charge", "forward", training=None, validation=None, **settings)
    header, row = (job.parent / "trades.csv").read_text().splitlines()
    (job.parent / "new.csv").write_text(f"{header}\nNEW,{row.partition(',')[2]}\n")
    xva(folder, "run", job, "--out", job.parent / "run", "--workers", 0)
    xva(folder, "what-if", job.parent / "run", job.parent / "new.csv", "--out", job.parent / "quote")
    summary, quote = (json.loads((job.parent / name / "summary.json").read_text()) for name in ("run", "quote"))

    charge = summary["counterparties"]["A"]["charge"]
    assert_close(charge["value"], charge["stderr"], exact(0.2))
    shocked = summary["scenarios"]["wild"]["portfolio"]["charge"]
    assert_close(shocked["change"], shocked["change_stderr"], exact(0.4) - exact(0.2))
    (vega,) = summary["sensitivities"]["charge"]["largest"]
    assert_close(vega["value"], vega["stderr"], (exact(0.201) - exact(0.199)) / 0.002)
    changes = {name: figure["change"] for name, figure in quote["portfolio"].items()}
    assert changes["charge"] == pytest.approx(charge["value"], rel=1e-5)  # the quote doubles the book
    assert quote["what_if"]["ftp"]["value"] == pytest.approx(changes["cva"] + changes["charge"])
    assert "A yearly rate on positive exposure" in (job.parent / "run" / "report.html").read_text()


def test_an_analysis_reaches_the_summary_a_table_the_terminal_and_the_report(extended):
    folder, settings = extended
    job = equity_job(folder, "forward", simulation__steps=4, training=None, pathwise=False, **settings)
    said, _ = xva(folder, "run", job, "--out", run := folder / "run", "--workers", 0)
    found = json.loads((run / "summary.json").read_text())["limit_use"]["A"]
    # With no rates, a forward struck at the spot of 100 peaks at its maturity of a year.
    exact = 100 * math.expm1(0.2 * ndtri(0.95) - 0.2**2 / 2) / 25
    assert abs(found["value"] - exact) < 3.5 * found["stderr"] < 0.08 * exact
    assert pd.read_csv(run / "limit_use.csv").set_index("netting_set").loc["A"].to_dict() == pytest.approx(found)
    assert f"A uses the most of its limit: {figure_text(found)}" in said
    assert "Flag: A is over its limit." in said
    section = re.search(r'<section id="limits".*?</section>', (run / "report.html").read_text(), re.DOTALL)[0]
    assert "Credit limits" in section and figure_text(found).split()[0] in section


def test_checking_a_job_loads_no_heavy_library_and_no_stage_that_runs(extended):
    folder, _ = extended
    metrics = ["limit_use", "charge", *(metric.name for metric in METRICS)]
    funding = {"borrow_spread": 0.01, "lend_spread": 0.0}
    job = write_job(folder / "all", metrics=metrics, funding=funding, deep_xva={"netting_set": "A"})
    said, modules = xva(folder, "check", job)
    assert "The job is valid." in said
    assert not HEAVY & modules
    assert not [name for name in modules if name.startswith("xva_cluster._jobs.stages.")]


def test_an_analysis_comes_after_those_that_it_builds_on(tmp_path):
    job = load_job(write_job(tmp_path)).job
    assert len({metric.name for metric in METRICS}) == len(METRICS)
    for position, metric in enumerate(job.all_metrics):
        if not isinstance(metric, Adjustment):
            assert set(metric.builds_on(job)) <= set(METRICS[:position])
