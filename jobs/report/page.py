"""Fills the page's template from a finished run's summary, manifest and tables."""

from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ..display.amounts import counted, figure_text
from ..display.tables import SectionTable
from ..metrics.metric import Heading
from ..metrics.registry import METRICS
from ..runs.folder import RunFolder
from . import charts, figures, profiles, validation
from .fitted import fitted
from .margin import margin
from .scenarios import scenarios
from .what_if import what_if

_MOST_SKIPPED = 200
_SECTIONS = ("what_if", "scenarios", "exposure", "margin", "learned", "checks", "funding_capital_checks")
_FITTED = Heading("fitted", "Fitted values", "Fitted values")


def write_report(folder: RunFolder) -> None:
    summary = folder.summary()
    manifest = folder.manifest()
    footnotes = figures.Footnotes()
    page = (
        _environment()
        .get_template("page.html")
        .render(
            summary=summary,
            skipped=list(islice(summary.get("skipped", {}).items(), _MOST_SKIPPED)),
            headlines=figures.headlines(summary["portfolio"], footnotes),
            contributors=figures.contributors(summary["counterparties"]),
            party_tables=figures.party_tables(summary, footnotes),
            footnotes=footnotes.numbers,
            pfe_level=manifest["job"]["exposure"]["pfe_level"],
            devices=Counter(summary.get("devices", [])),
            versions=manifest["versions"],
            charts=charts,
            tabled=[(*heading, parts) for heading, parts in _tabled(folder, summary).items() if parts],
            **dict.fromkeys(_SECTIONS) | _sections(folder, summary),
        )
    )
    folder.report_file.write_bytes(page.encode())


def _tabled(folder: RunFolder, summary: Mapping[str, Any]) -> dict[Heading, list[SectionTable]]:
    """Return the sections that have only tables, by heading."""
    sections: dict[Heading, list[SectionTable]] = {}
    for metric in METRICS:
        if metric.heading and metric.name in summary:
            sections.setdefault(metric.heading, []).extend(metric.report_parts(summary[metric.name], folder))
    return sections | {_FITTED: fitted(folder, summary)}


def _sections(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of the sections that have charts, by the template's name for each."""
    if summary.get("what_if"):
        return {"what_if": what_if(folder, summary)}
    fans = profiles.read_profiles(folder)
    return {
        "scenarios": scenarios(folder, summary, fans),
        "exposure": profiles.exposure(folder, fans),
        "margin": margin(folder, summary),
        "learned": profiles.learned(fans),
        "checks": validation.checks(folder, summary["size"]["horizon"]),
        "funding_capital_checks": validation.funding_capital_checks(summary, fans),
    }


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("xva_cluster._jobs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = counted
    environment.filters["with_error"] = figure_text
    return environment
