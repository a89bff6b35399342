"""Scenarios against runs of the shocked job."""

import numpy as np
import pytest

from tests.support.jobs import write_job, xva
from xva_cluster import open_run, run_job
from xva_cluster._jobs.engine import scenarios

SCENARIOS = {
    "=zero": {"shift": {"market.rates.*.zero_rates": 0}, "scale": {"market.fx.*.volatility": 1}},
    "rates/up": {"shift": {"market.rates.EUR.zero_rates": 0.01}, "scale": {"market.fx.*.volatility": 1.5}},
    "credit": {"scale": {"market.credit.B.hazard_rates": 2, "market.credit.A.long_run": 1.5}},
    "default": {"default": ["B"], "shift": {"market.rates.EUR.zero_rates": -0.01}},
}
SHOCKED = {
    "rates/up": {"market.rates.EUR.zero_rates": 0.03, "market.fx.USD.volatility": 0.15},
    "credit": {"market.credit.B.hazard_rates": 0.04, "market.credit.A.long_run": 0.06},
}
SETTINGS = {"metrics": ["cva", "dva", "fva"], "simulation__paths": 2048, "validation__twin__times": []}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    assert xva("run", write_job(folder, scenarios=SCENARIOS, **SETTINGS), "--out", folder / "run", "--workers", 0) == 0
    return open_run(folder / "run")


def test_a_zero_shock_changes_nothing(run):
    zero = run.summary["scenarios"]["=zero"]
    assert zero["portfolio"].keys() == {"npv", "cva", "dva", "fva", "kva", "ec"}
    for metric, figure in zero["portfolio"].items():
        assert figure["change"] == figure["change_stderr"] == 0
        assert figure["value"] == run.summary["portfolio"][metric]["value"]
    assert not run.table("scenario_profiles").query("scenario == '=zero'")["change"].any()


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("name", SHOCKED)
def test_a_scenario_is_the_run_of_the_shocked_job(run, tmp_path, name):
    other = run_job(write_job(tmp_path, **SETTINGS), tmp_path / "run", workers=0, overrides=SHOCKED[name])
    found = run.summary["scenarios"][name]
    for party, figures in other.summary["counterparties"].items():
        for metric, figure in figures.items():
            own = found["counterparties"][party][metric]
            base = run.summary["counterparties"][party][metric]
            assert [own["value"], own["stderr"]] == pytest.approx([figure["value"], figure["stderr"]], rel=1e-5)
            assert own["change"] == pytest.approx(own["value"] - base["value"], abs=1e-6)
    sums = [own.paths()["adjustment"].sel(metric="cva").sum("netting_set").to_numpy() for own in (other, run)]
    paired = np.std(sums[0] - sums[1], ddof=1) / np.sqrt(2048)
    assert found["portfolio"]["cva"]["change_stderr"] == pytest.approx(paired, rel=1e-4)
    assert paired < np.hypot(*(own.summary["portfolio"]["cva"]["stderr"] for own in (other, run)))
    fva = found["portfolio"]["fva"]
    assert abs(fva["value"] - other.summary["portfolio"]["fva"]["value"]) < 3 * fva["stderr"]
    exposure = other.table("profiles").query("metric == 'exposure'")["mean"]
    np.testing.assert_allclose(run.table("scenario_profiles").query("scenario == @name")["mean"], exposure, rtol=1e-5)


def test_a_default_loses_todays_exposure_and_leaves_the_book(run):
    found = run.summary["scenarios"]["default"]
    gone = found["counterparties"]["B"]
    assert gone["npv"]["value"] > 50000
    assert gone["cva"]["value"] == pytest.approx(0.7 * gone["npv"]["value"], rel=1e-5)
    assert found["portfolio"]["default_loss"]["value"] == gone["cva"]["value"] and gone["dva"]["value"] == 0
    assert "default" in (run.path / "report.html").read_text()
    assert "\n'=zero,,npv," in (run.path / "scenarios.csv").read_text()


@pytest.mark.usefixtures("no_report")
def test_an_interrupted_run_keeps_its_finished_scenarios(tmp_path, monkeypatch):
    job = write_job(tmp_path, scenarios=SCENARIOS, pathwise=False)
    started = []
    run_one = scenarios._run

    def interrupted(*arguments):
        started.append(arguments[1].name)
        if len(started) == 3:
            raise KeyboardInterrupt
        return run_one(*arguments)

    expected = run_job(job, tmp_path / "whole", workers=0).summary["scenarios"]
    monkeypatch.setattr(scenarios, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path / "run", workers=0)
    reordered = write_job(tmp_path, scenarios=dict(reversed(SCENARIOS.items())), pathwise=False)
    assert run_job(reordered, tmp_path / "run", workers=0).summary["scenarios"] == expected
    assert started == ["=zero", "rates/up", "credit", "default", "credit"]
