import pytest

from tests.jobs.report.pages import ODD, Page, make_stressed_run, moved
from xva_cluster._jobs.commands.printouts import print_results


@pytest.fixture
def run(tmp_path):
    return make_stressed_run(tmp_path)


def test_scenarios_are_compared(run):
    page = Page(run)
    assert f"Scenario NPV CVA Default loss up +20.0% +25.0% {ODD} 0 -5.0% +700k 007 0 0" in page.text
    assert f"up +1,000,000 +25,000 ± 40 {ODD} 0 -5,000 ± 40 +700,000 007 0 0" in page.text
    assert "Base -5,000,000 123,457 ± 890 up -4,000,000 125,000 ± 400" in page.text
    assert '<i style="left:16.7%;width:83.3%">' in page.source
    assert '<i class="down" style="left:0.0%;width:16.7%">' in page.source


def test_a_metric_is_labelled_in_shares_or_in_amounts_but_not_both(run):
    summary = run.summary()
    summary["scenarios"]["007"]["portfolio"]["cva"] = moved(1e5, 2e6)
    run.write_summary(summary)
    assert f"up +20.0% +25k {ODD} 0 -5k +700k 007 0 +2m" in Page(run).text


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
