import pytest

from tests.jobs.report.pages import Page, make_what_if
from xva_cluster._jobs.commands.printouts import print_results


@pytest.fixture
def run(tmp_path):
    return make_what_if(tmp_path)


def test_the_page_leads_with_the_price_and_the_changes(run):
    text = Page(run).text
    expected = [
        "2 new trades with 2 counterparties, against the run <i>runs/monday",
        "Funds transfer price 3,900 ± 70 The change in CVA + KVA Change in CVA +3,000 ± 35",
        "NPV 1,700,000 1,600,000 -100,000 CVA 140,000 143,000 ± 350 +3,000 ± 35",
        "Counterparty NPV CVA <NEW> -300,000 +4,000 ± 30 A +200,000 -1,000 ± 20 New trades",
        "=T2 -300,000 001 200,000",
        "Figures with the new trades",
        "IDLE 700,000 90,000 ± 500",
    ]
    places = [text.index(piece) for piece in expected]
    assert places == sorted(places)


def test_exposure_is_drawn_before_and_after(run):
    page = Page(run)
    assert page.captions == ["<NEW>", "Change", "A", "Change"]
    assert "PFE peaks at 6m (2026-06-30), against 0 before" in page.text
    assert [line[0] for line in page.heights(2)] == pytest.approx([3, 1.5, 1, 0.5, 0.5, 0.25], abs=0.01)
    assert [line[0] for line in page.heights(3)] == pytest.approx([3, 1, 0.5], abs=0.01)  # in steps of 500k


def test_the_terminal_gives_the_changes_and_the_price(run, capsys):
    print_results(run.summary())
    shown = " ".join(capsys.readouterr().out.split())
    assert "2 new trades with 2 counterparties, against <i>runs/monday" in shown
    assert "CVA 140,000 143,000 ± 350 +3,000 ± 35" in shown
    assert "<NEW> -300,000 +4,000 ± 30 A +200,000 -1,000 ± 20" in shown and "IDLE" not in shown
    assert "Funds transfer price (CVA + KVA): 3,900 ± 70" in shown
