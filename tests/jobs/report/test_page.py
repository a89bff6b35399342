import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.jobs.report.pages import Page, figure, make_run
from tests.support.shared import ROOT
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.report.page import write_report
from xva_cluster._jobs.runs.tables import write_table


def test_shows_the_figures_of_the_run(tmp_path):
    workers = [
        {"updates": 1200, "staleness_sum": 900, "staleness_max": 7},
        dict.fromkeys(["updates", "staleness_sum", "staleness_max"], 0),
    ]
    training = {"mode": "hogwild", "workers": workers}
    page = Page(make_run(tmp_path, methods=("twin", "nested"), notes=["One trade has matured."], training=training))
    for expected in (
        "1 trade, 2 counterparties, 2 netting sets, 2 currencies",
        "One trade has matured.",
        "CVA 123,457 ± 890",
        "B -2,000,000 200,000 ± 2,000 A -1,000,000 100,000 ± 1,000",
        "97.5% quantile",
        "B PFE peaks at 6m",
        "By nested Monte Carlo",
        "2031-06-04 20,000 30,000 1,000,000 3.0%",
        "2 × cpu",  # noqa: RUF001
        "Total 3.50 6.75",
        "0 1,200 0.75 7 1 0 0.00 0",
        "numpy 2.0.1",
    ):
        assert expected in page.text
    assert "gpu" not in page.text.lower()
    assert {"2028", "2m"} <= set(page.texts("text"))


def test_is_self_contained_with_unique_ids(tmp_path):
    page = Page(make_run(tmp_path))
    ids = [own["id"] for _, own in page.tags if "id" in own]
    assert len(ids) == len(set(ids))
    links = [value for _, own in page.tags for key, value in own.items() if key.endswith(("href", "src"))]
    assert set(links + re.findall(r"url\((.*?)\)", page.source)) <= {"data:,", *(f"#{name}" for name in ids)}
    assert "://" not in page.source


def test_lines_are_drawn_at_their_values(tmp_path):
    page = Page(make_run(tmp_path, names=["A"], learned=()))
    assert [line[1] for line in page.heights(1)] == pytest.approx([3, 1.1, 1, 0.5], abs=0.01)  # PFE, EE, EPE, ENE
    assert page.heights(0)[0] == pytest.approx([3, 3, 3, 0.1, 0.1, 0.1], abs=0.01)


def test_imports_no_slow_library():
    code = (
        "import sys, xva_cluster._jobs.report.page; print({'matplotlib', 'pandas', 'torch', 'ray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "set()\n"


def test_names_show_as_typed(tmp_path):
    names = ["<script>alert(1)</script>", "$x^$ {{ 1 }}", '"O\'Neil" & Co', "=三菱銀行", "NA", "long" * 100]
    page = Page(make_run(tmp_path, names=names, learned=(), notes=[names[0]]))
    assert page.captions == ["Portfolio", *reversed(names)]
    assert set(names) <= set(page.texts("p"))
    assert page.count("script") == 1


def test_netting_sets_are_listed_only_when_they_add_something(tmp_path):
    own = {"npv": figure(1.0)}
    richer = {"A": own | {"kva": figure(2.0)}}
    repeated = make_run(tmp_path / "a", names=["A"], learned=(), counterparties=richer, netting_sets={"A": own})
    split = make_run(tmp_path / "b", names=["A"], learned=(), netting_sets={"A": own, "A2": own})
    assert "Netting set" not in Page(repeated).texts("th")
    assert "Netting set NPV A 1.00 A2 1.00" in Page(split).text


def test_further_metrics_and_their_footnotes_appear(tmp_path):
    covers = "The error covers sampling only."
    portfolio = {metric: figure(500.0, 20.0, stderr_covers=covers) for metric in ("kva", "wrong_way")}
    parties = {"A": {metric: figure(100.0 * k, 10.0) for k, metric in enumerate(["cva", "dva", "fca", "fba", "mva"])}}
    page = Page(make_run(tmp_path, names=["A"], learned=("wrong_way",), portfolio=portfolio, counterparties=parties))
    assert "CVA DVA FCA FBA MVA A 0 ± 10 100 ± 10 200 ± 10 300 ± 10 400 ± 10" in page.text
    for expected in ("KVA 1 500 ± 20", "wrong way 1 500 ± 20", "Learned wrong way", "Portfolio wrong way"):
        assert expected in page.text
    assert page.text.count(f"1 {covers}") == 1


def test_a_run_that_learns_nothing_has_no_such_sections(tmp_path):
    page = Page(make_run(tmp_path, learned=()))
    assert page.count("figure") == 3
    assert not re.search("Learned|Validation|Training", page.text)


def test_a_check_on_one_date_has_a_table_and_no_chart(tmp_path):
    one, two = (Page(make_run(tmp_path / str(n), days=(0, 900, 1800)[: 1 + n])) for n in (1, 2))
    assert "2028-12-16 20,000 30,000 1,000,000 3.0%" in one.text
    assert (one.count("circle"), two.count("circle")) == (0, 6)


@pytest.mark.parametrize(
    ("as_of", "days", "tick"), [(None, 365, "0.4y"), ("2026-06-30", 1, "01 Jul"), ("2026-06-30", 365, "Jan 2027")]
)
def test_one_step_of_zero_exposure(tmp_path, as_of, days, tick):
    page = Page(make_run(tmp_path, names=["A"], days=(0, days), scale=0, as_of=as_of))
    assert "PFE is zero throughout" in page.text
    assert tick in page.texts("text")
    assert not re.search(r"\b(nan|NaT|inf|None)\b", page.source)


def test_a_large_book_charts_the_largest_and_lists_everyone_in_a_small_page(tmp_path):
    names = [f"COUNTERPARTY_{k}" for k in range(2000)]
    own = {m: figure(1234567.8, 12345.6) for m in ("npv", "dva", "fca", "fba", "eepe", "ead", "rwa")}
    parties = {name: own | {"cva": figure(1e3 * k, 123.0)} for k, name in enumerate(names)}
    sets = {f"{name}_ISDA": figures for name, figures in parties.items()}
    page = Page(make_run(tmp_path, names=names, days=(0, 900), counterparties=parties, netting_sets=sets))
    assert page.captions == ["Portfolio", *names[:-7:-1]] * 2
    assert [name for name in page.texts("p") if name in parties] == names[:-11:-1] + names[::-1]
    assert set(sets) <= set(page.texts("p"))
    assert page.count("input") == 2
    assert len(page.source.encode()) < 1_300_000


def test_rows_past_the_limits_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr("xva_cluster._jobs.report.figures.MOST_CELLS", 6)
    skipped = {f"T{k}": "a barrier" for k in range(1500)}
    page = Page(make_run(tmp_path, names=list("ABCDE"), skipped=skipped))
    assert "D -4,000,000 400,000 ± 4,000 Another 3 are in summary.json" in page.text
    assert "T199 : a barrier Another 1,300 are in summary.json" in page.text


def test_contributors_have_their_shares(tmp_path):
    page = Page(make_run(tmp_path, names=[f"N{k}" for k in range(1, 16)]))  # sizes 1 to 15 add up to 120
    assert "50% comes from 5 counterparties, 80% from 9, 95% from 12." in page.text
    assert "N15 1,500,000 12.5% 12.5% N14 1,400,000 11.7% 24.2%" in page.text
    assert "N6 600,000 5.0% 87.5% 5 others 12.5% 100.0%" in page.text


@pytest.mark.parametrize(("npv", "expected"), [(-5.0, True), (0.0, False)])
def test_without_cva_contributors_are_by_absolute_value(tmp_path, npv, expected):
    parties = {f"N{k}": {"npv": figure(npv * (-1) ** k)} for k in range(20)}
    page = Page(make_run(tmp_path, counterparties=parties, netting_sets=parties))
    assert ("to absolute NPV" in page.text and "N1 5.00 5.0% 10.0%" in page.text) == expected


def test_a_daily_grid_stays_small_and_keeps_its_spike(tmp_path):
    folder = make_run(tmp_path, names=["A"], learned=(), days=range(3650))
    table = pd.read_csv(folder.table_file("exposure").path)
    table.loc[1234, "pfe"] = 5e9
    write_table(folder.table_file("exposure"), table)
    page = Page(folder)
    assert "4bn" in page.texts("text")
    assert len(page.source) < 100_000


def test_a_missing_table_is_named(tmp_path):
    folder = make_run(tmp_path)
    folder.table_file("profiles").unlink()
    with pytest.raises(InputError, match=r"profiles\.csv: the file is missing"):
        write_report(folder)


def test_a_damaged_table_is_named(tmp_path):
    folder = make_run(tmp_path)
    folder.table_file("exposure").write_bytes(b"netting_set,time\nA,0\n")
    with pytest.raises(InputError, match=r"exposure\.csv: the file is damaged"):
        write_report(folder)
