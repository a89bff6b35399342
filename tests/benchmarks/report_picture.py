"""Remakes docs/report.png, the top of the demo's report: `python -m tests.benchmarks.report_picture`. Needs Pillow."""

import io
import tempfile
from pathlib import Path

from PIL import Image

from tests.support.browser import chromium
from tests.support.shared import ROOT
from xva_cluster import run_job

PICTURE = ROOT / "docs" / "report.png"
WIDTH = 1200


def photograph(report):
    """Down to the first row of netting sets."""
    with chromium("--disable-lcd-text") as browser:  # coloured fringes would use up the palette
        page = browser.new_page(viewport={"width": WIDTH, "height": 800}, color_scheme="light")
        page.goto(report.as_uri())
        last = page.locator("#exposure .small").first.bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 16}
        picture = page.screenshot(clip=clip, full_page=True)
    # With a palette, the file is a third of the size.
    Image.open(io.BytesIO(picture)).convert("RGB").quantize().save(PICTURE, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_job(ROOT / "configs" / "demo" / "job.yaml", folder, workers=0)
        photograph(Path(folder, "report.html"))
