"""Fills the page's template from a finished run's summary, manifest and tables."""

from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from xva_cluster._jobs.amounts import with_error
from xva_cluster._jobs.report import charts, figures, profiles, risk, validation, wording
from xva_cluster._jobs.report.contributors import contributors
from xva_cluster._jobs.report.fitted import fitted
from xva_cluster._jobs.report.margin import margin
from xva_cluster._jobs.report.scenarios import scenarios
from xva_cluster._jobs.report.what_if import what_if
from xva_cluster._jobs.report.wrong_way import wrong_way
from xva_cluster._jobs.runs.folder import RunFolder

_MOST_SKIPPED = 200
_SECTIONS = ("what_if", "scenarios", "exposure", "margin", "learned", "checks", "stack_checks")
# Sections that have only tables: each one's anchor, link, heading and parts.
_TABLED = (
    ("wrong-way", "Wrong way", "Wrong-way risk", wrong_way),
    ("sensitivities", "Sensitivities", "Sensitivities", risk.sensitivities),
    ("risk", "Risk", "CVA risk and hedges", risk.risk),
    ("fitted", "Fitted values", "Fitted values and solvers", fitted),
)


def write_report(folder: RunFolder) -> None:
    summary, manifest, footnotes = folder.summary(), folder.manifest(), figures.Footnotes()
    page = (
        _environment()
        .get_template("page.html")
        .render(
            summary=summary,
            skipped=list(islice(summary.get("skipped", {}).items(), _MOST_SKIPPED)),
            headlines=figures.headlines(summary["portfolio"], footnotes),
            contributors=contributors(summary["counterparties"]),
            party_tables=figures.party_tables(summary, footnotes),
            footnotes=footnotes.numbers,
            pfe_level=manifest["job"]["exposure"]["pfe_level"],
            devices=Counter(summary.get("devices", [])),
            versions=manifest["versions"],
            charts=charts,
            tabled=[(*own[:3], parts) for own in _TABLED if (parts := own[3](folder, summary))],
            **dict.fromkeys(_SECTIONS) | _sections(folder, summary),
        )
    )
    folder.report_file.write_bytes(page.encode())


def _sections(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, Any]:
    if summary.get("what_if"):
        return {"what_if": what_if(folder, summary)}
    fans = profiles.read_profiles(folder)
    return {
        "scenarios": scenarios(folder, summary, fans),
        "exposure": profiles.exposure(folder, fans),
        "margin": margin(folder, summary),
        "learned": profiles.learned(fans),
        "checks": validation.checks(folder, summary["size"]["horizon"]),
        "stack_checks": validation.stack_checks(summary, fans),
    }


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("xva_cluster._jobs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = wording.counted
    environment.filters["with_error"] = lambda figure: with_error(figure["value"], figure["stderr"])
    return environment
