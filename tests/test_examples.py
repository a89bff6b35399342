"""Every example in configs/ runs at a small size, from the copy that `xva init` writes."""

import math
import shlex

import pytest

from tests.support.jobs import xva
from tests.support.shared import ROOT
from xva_cluster import open_run

EXAMPLES = sorted(path.name for path in (ROOT / "configs").iterdir())
FEW_PATHS = ["simulation.paths=512", "simulation.step=1Y", "simulation.rule=accurate"]
SMALLER = {
    "margin": ["margin.paths=512", "validation.margin={paths: 32, inner: 128}"],
    "options": ["valuation.paths=1024", "deep_xva.paths=1024", "deep_xva.fresh_paths=1024", "deep_xva.updates=8"],
    "risk": ["risk.paths=512", "risk.nested={paths: 512, inner: 4}", "risk.horizons=1Y"],
}
SHOWS = {
    "margin": {"margin"},
    "options": {"exercise", "valuation", "wrong_way", "deep_xva"},
    "risk": {"sensitivities", "market_sensitivities", "risk", "hedges", "cds_hedge"},
    "stress": {"scenarios"},
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_as_init_says(name, tmp_path, capsys):
    assert xva("init", tmp_path / "my book", "--example", name) == 0
    _, command, job, _, out = shlex.split(capsys.readouterr().out.splitlines()[-1])
    if command == "calibrate":
        assert xva(command, job, "--out", out, "--workers", 0) == 0
        job = f"{out}/job.yaml"
        out = tmp_path / "calibrated"
    assert xva("check", job) == 0
    settings = [word for setting in FEW_PATHS + SMALLER.get(name, []) for word in ("--set", setting)]
    assert xva("run", job, "--out", out, "--workers", 0, *settings) == 0
    run = open_run(out)
    cva = run.summary["portfolio"]["cva"]
    assert 0 < 5 * cva["stderr"] < cva["value"] < math.inf
    assert {"npv", "exposure"} | SHOWS.get(name, set()) <= {own for own in run.summary["tables"] if len(run.table(own))}
    assert all(party in (run.path / "report.html").read_text() for party in run.summary["counterparties"])


def test_an_unknown_example_lists_the_others(tmp_path, capsys):
    assert xva("init", tmp_path, "--example", "../starter") == 2
    assert ", ".join(EXAMPLES) in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
