import json
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from tests.jobs.report.pages import Page, make_run

CHROMIUM = shutil.which("chromium")
FLAGS = (
    "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)
LISTEN = "<script>const seen = {errors: []}; onerror = (message) => seen.errors.push(message);</script>"
USE = """<script>
const table = document.querySelector(".named"), box = table.querySelector("input");
const shown = () => [...table.querySelector("tbody").rows].map((row) => row.cells[0].textContent);
const search = (text) => { box.value = text; box.dispatchEvent(new Event("input")); return shown(); };
const sort = (column) => { table.querySelectorAll("button")[column].click(); return shown().slice(0, 3); };
seen.first = shown().length;
const scroller = table.querySelector(".scroll");
scroller.scrollTop = 1e6;
scroller.dispatchEvent(new Event("scroll"));
seen.scrolled = shown().length;
seen.found = [search(" <B>SMALL"), table.querySelector("output").value];
search("");
seen.sorted = [sort(1), sort(1), sort(0)];
document.body.textContent = "SEEN" + encodeURIComponent(JSON.stringify(seen)) + "SEEN";
</script>"""


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_tables_are_searched_sorted_and_paged(tmp_path):
    page = Page(make_run(tmp_path / "run", names=["<b>small", *(f"N{k}" for k in range(1, 250))], learned=()))
    used = tmp_path / "used.html"
    used.write_text(page.source.replace("<body>", "<body>" + LISTEN) + USE, encoding="utf-8")
    command = [CHROMIUM, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", used.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(unquote(re.search("SEEN(%.*)SEEN", dom)[1])) == {
        "errors": [],
        "first": 100,
        "scrolled": 200,
        "found": [["<b>small"], "1 of 250"],
        "sorted": [["<b>small", "N1", "N2"], ["N249", "N248", "N247"], ["<b>small", "N1", "N2"]],
    }
