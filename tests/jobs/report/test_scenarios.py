import pandas as pd
import pytest

from tests.jobs.report.pages import Page, figure, make_run, moved
from xva_cluster._jobs.printouts import print_results
from xva_cluster._jobs.runs.tables import write_table

ODD = "<b>[red]2008"


def scenario(cva, npv, shocks=(), **more):
    parties = {
        name: {"npv": moved(1e6, npv * k), "cva": moved(1e5, cva * k, cva and 10.0)} for k, name in enumerate("ZAB")
    }
    portfolio = {"npv": moved(-5e6, npv), "cva": moved(1e5, cva, cva and 40.0)} | more
    return {"shocks": list(shocks), "portfolio": portfolio, "counterparties": parties, "netting_sets": parties}


@pytest.fixture
def run(tmp_path):
    scenarios = {
        "up": scenario(25_000.0, 1e6, ["market.rates.*.zero_rates +0.01 (10 keys)"]),
        ODD: scenario(-5_000.0, 0.0, default_loss=figure(7e5)),
        "007": scenario(0.0, 0.0),
    }
    folder = make_run(tmp_path, learned=(), scenarios=scenarios)
    grid = pd.read_csv(folder.table_file("profiles").path)[["time", "date"]]
    shifts = dict(zip(scenarios, (2e6, -5e5, 0), strict=True))
    rows = [grid.assign(scenario=name, mean=1e6 + by, change=by, q95=2e6 + by) for name, by in shifts.items()]
    write_table(folder.table_file("scenario_profiles"), pd.concat(rows))
    return folder


def test_scenarios_are_compared(run):
    page = Page(run)
    assert f"Scenario NPV CVA Default loss up +20.0% +25.0% {ODD} 0 -5.0% +700k 007 0 0" in page.text
    assert f"up +1,000,000 +25,000 ± 40 {ODD} 0 -5,000 ± 40 +700,000 007 0 0" in page.text
    assert "Base -5,000,000 123,457 ± 890 up -4,000,000 125,000 ± 400" in page.text
    assert '<i style="left:16.7%;width:83.3%">' in page.source
    assert '<i class="down" style="left:0.0%;width:16.7%">' in page.source


def test_each_scenario_has_its_shocks_exposure_and_movers(run):
    page = Page(run)
    assert page.texts("h4") == ["up", ODD, "007"]
    assert "market.rates.*.zero_rates +0.01 (10 keys)" in page.texts("li")
    assert [line[0] for line in page.heights(0)] == pytest.approx([4, 2, 3, 1], abs=0.01)
    assert "mean peaks at -500k" in page.text and "The change in the mean is zero throughout" in page.text
    assert f"Largest moves CVA Change B 150,000 +50,000 ± 10 A 125,000 +25,000 ± 10 {ODD}" in page.text
    assert page.text.count("Largest moves") == 2


def test_only_the_largest_of_many_are_detailed(run, monkeypatch):
    monkeypatch.setattr("xva_cluster._jobs.report.scenarios.MOST_DETAILED", 2)
    page = Page(run)
    assert page.texts("h4") == ["up", ODD] and "the 2 of 3 with the largest change" in page.text


def test_the_terminal_lists_the_changes(run, capsys):
    print_results(run.summary())
    shown = " ".join(capsys.readouterr().out.split())
    assert "Change from base NPV CVA DEFAULT LOSS" in shown
    assert f"up +1,000,000 +25,000 ± 40 {ODD} 0 -5,000 ± 40 +700,000 007 0 0" in shown
