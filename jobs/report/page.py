"""Fills the page's template from a finished run's summary, manifest and tables."""

from collections import Counter

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from jobs.errors import InputError
from jobs.report import charts, figures, profiles, wording
from jobs.runs.folder import RunFolder
from jobs.runs.tables import read_table
from jobs.terminal import with_error


def write_report(folder: RunFolder) -> None:
    summary, manifest = folder.summary(), folder.manifest()
    fans, validation_file = _required_table(folder, "profiles"), folder.table_file("validation")
    drawing, footnotes = charts.Charts(), figures.Footnotes()
    environment = Environment(
        loader=PackageLoader("jobs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = wording.counted
    environment.filters["with_error"] = lambda figure: with_error(figure["value"], figure["stderr"])
    page = environment.get_template("page.html").render(
        summary=summary,
        headlines=figures.headlines(summary["portfolio"], footnotes),
        party_tables=figures.party_tables(summary, footnotes),
        footnotes=footnotes.numbers,
        exposure=profiles.exposure(fans, _required_table(folder, "exposure"), drawing),
        learned=profiles.learned(fans, drawing),
        checks=profiles.checks(read_table(validation_file), fans, drawing) if validation_file.exists() else {},
        stack_checks=profiles.stack_checks(summary, fans, drawing),
        pfe_level=manifest["job"]["exposure"]["pfe_level"],
        devices=Counter(summary["devices"]),
        versions=manifest["versions"],
        charts=charts,
    )
    folder.report_file.write_bytes(page.encode())


def _required_table(folder: RunFolder, name: str) -> pd.DataFrame:
    path = folder.table_file(name)
    if not path.exists():
        raise InputError(f"{path}: the file is missing; repeat the run's `xva run` command to write it again")
    return read_table(path)
