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
from scipy.special import ndtri

from tests.support.cds_hedge_cases import equity_job
from tests.support.jobs import write_job
from tests.support.manual import copy_package, examples
from tests.support.shared import ROOT
from xva_cluster._jobs.amounts import figure_text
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
    """The folder of a package with the example metric, and a job that asks for it."""
    folder = tmp_path_factory.mktemp("extended")
    package = copy_package(folder)
    module, line = examples(PAGE, "python")
    (settings,) = examples(PAGE, "yaml")
    (package / "_jobs/metrics/limit_use.py").write_text(module)
    registry = package / "_jobs/metrics/registry.py"
    before, first, after = re.split(r"(?m)^(    \w+: \w+ = .*\n)", registry.read_text(), maxsplit=1)
    registry.write_text(f"from xva_cluster._jobs.metrics.limit_use import LimitUse\n{before}{line}{first}{after}")
    return folder, equity_job(folder, "forward", simulation__steps=4, training=None, **yaml.safe_load(settings))


def test_the_example_reaches_the_summary_a_table_the_terminal_and_the_report(extended):
    folder, job = extended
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
    metrics = ["exposure", "fva", "limit_use", *(metric.name for metric in METRICS.values())]
    said, modules = xva(folder, "check", write_job(folder / "all", metrics=metrics, deep_xva={"netting_set": "A"}))
    assert "The job is valid." in said
    assert not HEAVY & modules
    assert not [name for name in modules if name.startswith("xva_cluster._jobs.stages.")]


def test_a_metric_comes_after_those_that_it_builds_on():
    names = [metric.name for metric in METRICS.values()]
    assert len(set(names)) == len(names)
    for position, metric in enumerate(METRICS.values()):
        assert set(metric.builds_on) <= set(names[:position])
