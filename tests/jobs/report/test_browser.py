"""The report as Chromium shows it. The file is opened as it was written."""

import os
import shutil
from pathlib import Path

import pytest

from tests.jobs.report.pages import figure, make_run
from tests.support.browser import CHROMIUM, chromium
from tests.support.shared import ROOT
from xva_cluster._jobs.report.page import write_report
from xva_cluster._jobs.runs.folder import FORMAT, RunFolder

STORED_RUNS = ROOT / "tests" / "data" / "formats" / str(FORMAT)
SECTIONS = {
    "stack": {"figures", "scenarios", "fitted", "exposure", "margin", "learned", "validation", "run"},
    "analyses": {"wrong-way", "sensitivities", "risk"},
    "what_if": {"changes", "exposure", "figures"},
}
LAYOUT_FAULTS = Path(__file__).with_name("layout_faults.js").read_text()
LIMITS = {"leastFont": 11, "leastContrast": 4.5, "greatestHeight": 12_000}
LARGEST_FILE = 1_500_000  # bytes
AWKWARD = [
    "<script>console.error(1)</script>",
    '<img src="missing.png">',
    "</template></table>",
    '"O\'Neil" & Co {{ 1 }}',
    "=三菱銀行",
    "بنك الرياض",
    "Société  Générale",
    "CP1",
    "W" * 200,
    "The Trustees of the Amalgamated Railway and Canal Workers' Pension Scheme (Defined Benefit Section) Limited",
]
NAMES = [*(f"CP1{k}" for k in range(2000 - len(AWKWARD))), *AWKWARD]  # the last are the largest, so they are charted


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("needs Chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser):
    tab = Tab(browser.new_page())
    yield tab
    tab.page.close()


class Tab:
    def __init__(self, page):
        self.page = page
        self._heard = {}
        self._url = None
        page.on("console", lambda said: said.type in ("error", "warning") and self._hear("console", said.text))
        page.on("pageerror", lambda error: self._hear("page error", error.message))
        page.on("request", lambda request: request.url != self._url and self._hear("request", request.url))
        page.on("websocket", lambda socket: self._hear("request", socket.url))

    def open(self, file):
        self._heard = {}
        self._url = file.as_uri()
        if file.stat().st_size > LARGEST_FILE:
            self._hear("large file", file.stat().st_size)
        self.page.goto(self._url)
        return self.page

    def faults(self, views=((1280, "light"), (390, "dark")), **limits):
        """By kind: all that was heard since the page was opened, and what is wrong with its layout in each view."""
        found = {}
        for width, scheme in views:
            self.page.set_viewport_size({"width": width, "height": 800})
            self.page.emulate_media(color_scheme=scheme)
            for kind, details in self.page.evaluate(LAYOUT_FAULTS, LIMITS | limits).items():
                found.setdefault(kind, []).append((width, details[:5]))
        return found | self._heard

    def _hear(self, kind, detail):
        self._heard.setdefault(kind, []).append(detail)


class ShownTable:
    """The page's first table of names."""

    def __init__(self, page):
        self.part = page.locator(".named").first.locator

    @property
    def names(self):
        return self.part("tbody th").all_text_contents()

    def search(self, text):
        self.part("input").fill(text)
        return self.names

    def sort(self, column):
        self.part("button").nth(column).click()
        return self.names[:3]


def report(folder):
    write_report(folder)
    return folder.report_file.path


@pytest.fixture(scope="module")
def large_book(tmp_path_factory):
    """Every metric that a counterparty can have, and netting sets with names of their own."""
    others = {m: figure(-123_456_789.0, 1_234_567.0) for m in ("npv", "dva", "fca", "fba", "mva", "eepe", "ead", "rwa")}
    parties = {name: others | {"cva": figure(1e3 * k, 123.0)} for k, name in enumerate(NAMES)}
    summary = {
        "portfolio": {metric: figure(-1.2e13, 3.4e10) for metric in (*others, "cva")},
        "counterparties": parties,
        "netting_sets": {f"{name} ISDA": own for name, own in parties.items()},
        "notes": [f"Use a shorter simulation.step for {', '.join(AWKWARD)}."],
        "skipped": dict.fromkeys(NAMES, "a barrier"),
    }
    return report(make_run(tmp_path_factory.mktemp("large"), NAMES, days=(0, 3650), **summary))


@pytest.mark.parametrize("name", SECTIONS)
def test_every_section_of_a_real_run_is_readable(tab, tmp_path, name):
    page = tab.open(report(RunFolder(shutil.copytree(STORED_RUNS / name, tmp_path / name))))
    assert set(page.locator("main > [id]").evaluate_all("(all) => all.map((own) => own.id)")) >= SECTIONS[name]
    for summary in page.locator("details:not([open]) > summary").all():
        summary.click()
    assert tab.faults(greatestHeight=20_000) == {}  # a page grows with its metrics, though not with its book


def test_labels_fit_at_any_horizon_and_size(tab, tmp_path):
    """At 1,000 pixels, three charts just fit side by side."""
    cases = [(4, 1e-7), (34, 1e-3), (121, 1), (365, 2e2), (731, -2e5), (2370, 2e8), (18_000, 2e13)]
    for days, scale, as_of in [(*case, "2026-01-01") for case in cases] + [(4, -1e-5, None), (109, 1, None)]:
        tab.open(report(make_run(tmp_path / f"{days}-{as_of}", learned=(), days=(0, days), scale=scale, as_of=as_of)))
        assert tab.faults([(1000, "light")]) == {}, (days, scale, as_of)


def test_two_thousand_counterparties_are_readable(tab, large_book):
    page = tab.open(large_book)
    assert tab.faults() == {}
    assert page.locator("#exposure .small b").all_text_contents() == NAMES[:-7:-1]


def test_any_counterparty_is_found_by_its_name(tab, large_book):
    table = ShownTable(tab.open(large_book))
    # Typing 2,000 names from here would take a minute.
    first_found = """(box, names) => names.map((name) => {
        box.value = name;
        box.dispatchEvent(new Event("input"));
        return box.closest(".named").querySelector("tbody th")?.textContent;
    })"""
    assert table.part("input").evaluate(first_found, NAMES) == NAMES
    assert table.search("societe gen") == ["Société  Générale"]
    assert table.part("tbody th").is_visible()
    assert table.search("nobody") == [] and table.part("output").text_content() == "0 of 2,000"
    table.search("")
    table.sort(0)
    assert table.sort(0)[0] != "CP1" and table.search("cp1")[0] == "CP1"


def test_tables_are_searched_sorted_and_paged(tab, tmp_path):
    page = tab.open(report(make_run(tmp_path, ["<b>small", *(f"N{k}" for k in range(1, 250))], learned=())))
    table = ShownTable(page)
    assert len(table.names) == 100
    table.part(".scroll").evaluate("(scroller) => { scroller.scrollTop = 1e6; }")
    table.part("tbody tr").nth(100).wait_for()
    assert len(table.names) == 200 and "200 of 250" in table.part(".listed").text_content()
    assert table.search(" <B>SMALL") == ["<b>small"] and table.part("output").text_content() == "1 of 250"
    table.search("")
    ascending = ["<b>small", "N1", "N2"]
    assert [table.sort(1), table.sort(1), table.sort(0)] == [ascending, ["N249", "N248", "N247"], ascending]
    assert tab.faults() == {}


SPOILERS = {
    "console": "<script>console.warn('careful')</script>",
    "page error": "<script>undefined.name</script>",
    "request": '<script src="other.js"></script>',
    "large file": f"<!--{' ' * LARGEST_FILE}-->",
    "scrolls sideways": "<style>h1 { min-width: 400px }</style>",
    "too tall": "<style>h1 { height: 12000px }</style>",
    "unlabelled axis": "<script>document.querySelector('.times').remove()</script>",
    "clipped label": "<style>.chart { padding-left: 10px }</style>",
    "overlapping labels": "<style>.chart { width: 150px }</style>",
    "small text": "<style>.chart { transform: scale(0.9) }</style>",
    "faint text": "<style>h1 { color: #17395c }</style>",  # but only in the dark
}


def test_each_check_can_fail(tab, tmp_path):
    sound = report(make_run(tmp_path / "run", learned=())).read_text("utf-8")
    spoilt = tmp_path / "spoilt.html"
    (tmp_path / "other.js").touch()
    for kind, spoiler in SPOILERS.items():
        spoilt.write_text(sound.replace("</body>", f"{spoiler}</body>"), "utf-8")
        tab.open(spoilt)
        assert list(tab.faults([(390, "dark")])) == [kind]
