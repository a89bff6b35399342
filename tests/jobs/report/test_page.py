import json
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest

from jobs.errors import InputError
from jobs.report.figures import MOST_ROWS
from jobs.report.page import write_report
from jobs.runs.folder import FORMAT, RunFolder
from jobs.runs.tables import write_table

FAN = {"mean": 1, "q01": 0.1, "q05": 0.2, "q25": 0.5, "q50": 0.9, "q75": 1.5, "q95": 2, "q99": 3}


def figure(value, stderr=0.0, **more):
    return {"value": value, "stderr": stderr, **more}


def make_run(root, names=("A", "B"), learned=("cva",), methods=("twin",), days=(0, 900, 1800), scale=1e6, **changes):
    """A finished run in which each name is larger than the one before."""
    folder, as_of = RunFolder(root), changes.get("as_of", "2026-06-30")
    grid = [{"time": day / 365, "date": str(np.datetime64(as_of) + day) if as_of else ""} for day in days]
    sizes = {name: scale * (k + 1) for k, name in enumerate(names)}

    def rows(shape, size, **labels):
        return [labels | when | {column: size * factor for column, factor in shape.items()} for when in grid]

    exposure = {"epe": 1, "ene": 0.5, "ee": 1.1, "pfe": 3}
    tables = {
        "exposure": [row for name, size in sizes.items() for row in rows(exposure, size, netting_set=name)],
        "profiles": rows(FAN, scale, metric="exposure", counterparty=""),
        "validation": [],
    }
    for metric in learned:
        for name, size in ({"": scale} | sizes).items():
            tables["profiles"] += rows(FAN, size, metric=metric, counterparty=name)
            for method in methods:
                errors = {"rmse": 0.02, "rmse_upper": 0.03, "norm": 1}
                tables["validation"] += rows(errors, size, method=method, metric=metric, counterparty=name)[-1:]
    parties = {name: {"npv": figure(-size), "cva": figure(size / 10, size / 1e3)} for name, size in sizes.items()}
    summary = {
        "base_currency": "EUR",
        "as_of": as_of,
        "size": {"trades": 1, "currencies": 2, "paths": 4096, "steps": len(days) - 1, "horizon": days[-1] / 365},
        "portfolio": {"npv": figure(-5e6), "cva": figure(123456.7, 890.1)},
        "counterparties": parties,
        "netting_sets": parties,
        "notes": [],
        "devices": ["cpu", "cpu"],
        "training": {"mode": "hogwild", "workers": []},
        "timings": {"simulate": {"wall": 1.5, "cpu": 2.75}, "learn": {"wall": 2.0, "cpu": 4.0}},
    }
    manifest = {"format": FORMAT, "job": {"exposure": {"pfe_level": 0.975}}, "versions": {"numpy": "2.0.1"}}
    for name, table in tables.items():
        if table:
            write_table(folder.table_file(name), pd.DataFrame(table))
    folder.write_summary(summary | changes)
    (root / "manifest.json").write_text(json.dumps(manifest))
    return folder


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        write_report(folder)
        self.source = folder.report_file.read_bytes().decode()
        self.tags, self.pieces = [], []
        self.feed(self.source)
        self.text = " ".join(" ".join(text for _, text in self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip() and self.tags[-1][0] not in ("style", "script"):
            self.pieces.append((self.tags[-1], text))

    def texts(self, tag, **attributes):
        return [text for (name, own), text in self.pieces if name == tag and attributes.items() <= own.items()]

    def count(self, tag):
        return sum(name == tag for name, _ in self.tags)

    @property
    def captions(self):
        return self.texts("b", **{"class": "name"})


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


def test_is_the_same_whatever_the_matplotlib_settings(tmp_path):
    folder = make_run(tmp_path, names=["A"], learned=())
    plain = Page(folder).source
    with matplotlib.rc_context({"text.usetex": True, "lines.linewidth": 9}):
        assert Page(folder).source == plain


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
    assert page.count("svg") == 3
    assert not re.search("Learned|Validation|Training", page.text)


@pytest.mark.parametrize(
    ("as_of", "days", "tick"), [(None, 365, "0.4y"), ("2026-06-30", 1, "01 Jul"), ("2026-06-30", 365, "Jan 2027")]
)
def test_one_step_of_zero_exposure(tmp_path, as_of, days, tick):
    page = Page(make_run(tmp_path, names=["A"], days=(0, days), scale=0, as_of=as_of))
    assert "PFE is zero throughout" in page.text
    assert tick in page.texts("text")
    assert not re.search(r"\b(nan|NaT|inf|None)\b", page.source)


def test_a_large_book_charts_only_the_largest(tmp_path):
    names = [f"CP{k}" for k in range(MOST_ROWS + 3)]
    page = Page(make_run(tmp_path, names=names))
    assert page.captions == ["Portfolio", *names[:-7:-1]] * 2
    assert [name for name in page.texts("p") if re.fullmatch(r"CP\d+", name)] == names[:2:-1]
    assert "Another 3 are in summary.json" in page.text
    assert page.count("input") == 1
    assert len(page.source) < 500_000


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
