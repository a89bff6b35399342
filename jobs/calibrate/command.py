"""Runs a calibration and prints its summary. Rates are fitted first, then FX volatility, then local volatility."""

import copy
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.table import Table

from xva_cluster._cluster.claims import Claim
from xva_cluster._cluster.pool import Request
from xva_cluster._xva.dates.clock import Clock

from ..config.market.build import build_market
from ..config.problems import JobProblems
from ..display.terminal import console, printable, say
from ..driver import driving
from ..errors import InputError
from ..runs.folder import RunFolder
from .context import CalibrationContext, Fitted, basis_points, error_summary, percent
from .folder import CalibrationFolder
from .load import SECTIONS, CalibrationFile, as_job, load_calibration
from .market_text import as_written
from .rates_and_fx import prepare_fx, prepare_rates
from .schema import LocalVolatilitySpec

Fit = Callable[[CalibrationContext], Fitted]
_COLUMNS = ["parameter", "row", "expiry", "tenor", "strike", "forward", "weight", "quote", "model", "error"]


def calibrate_file(
    path: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Fit all that the file asks for, and return the summary. If that lists `failures`, no market was written."""
    with driving(request, address, progress) as driver, ExitStack() as held:

        @cache
        def claim() -> Claim:
            folder_claim = held.enter_context(output.claimed())
            held.enter_context(driver.holding(folder_claim))
            return folder_claim

        with driver.stages.stage("read", announced=False) as stage:
            file = load_calibration(path, overrides, partial(driver.map_batches, stage))
            job = file.job
            problems = JobProblems(file.document)
            options = file.spec.input or job.input
            context = CalibrationContext(
                driver, job, file.market, Clock(job.as_of), path.parent, options, problems, folder, claim
            )
            fits = _prepare(context, file)
        output = CalibrationFolder(folder, file)
        output.refuse_other_contents()
        data, results, failures = _fit_all(context, file, fits)

        summary: dict[str, Any] = {"failures": failures} | {block: {} for block in SECTIONS}
        for (block, name), fitted in results.items():
            summary[block][name] = error_summary(fitted.rows) | fitted.facts
        summary["timings"] = driver.stages.timings
        claim().check()
        output.write(summary, _quote_table(results), None if failures else data)
        return summary


def _prepare(context: CalibrationContext, file: CalibrationFile) -> dict[tuple[str, str], Fit]:
    """Return each entry's fit, by block and name, ready to run. The problems of all entries are raised together."""
    fits = {}
    messages = list[str]()
    for block, name in file.spec.quote_files:
        try:
            entry_context = replace(context, problems=JobProblems(file.document))
            fits[block, name] = _PREPARERS[block](entry_context, name, getattr(file.spec, block)[name])
        except InputError as error:
            messages += error.problems
    if messages:
        raise InputError(*dict.fromkeys(messages))
    return fits


def _prepare_local_volatility(context: CalibrationContext, name: str, spec: LocalVolatilitySpec) -> Fit:
    from . import local_volatility  # PyTorch takes seconds to import

    return local_volatility.prepare_local_volatility(context, name, spec)


_PREPARERS: dict[str, Callable[..., Fit]] = {
    "rates": prepare_rates,
    "fx": prepare_fx,
    "local_volatility": _prepare_local_volatility,
}


def _fit_all(
    context: CalibrationContext, file: CalibrationFile, fits: dict[tuple[str, str], Fit]
) -> tuple[dict[str, Any], dict[tuple[str, str], Fitted], list[str]]:
    """Run the fits block by block, and stop after a block that has a failure.

    Return the job's keys with the fitted parameters put in, the result of each fit, and the failures.
    """
    data = copy.deepcopy(file.data)
    results = {}
    failures = list[str]()
    for block in dict.fromkeys(block for block, _ in fits):
        for name in getattr(file.spec, block):
            results[block, name] = fitted = fits[block, name](context)
            failures += [f"{file.document.where(['calibration', block, name])}: {cause}" for cause in fitted.failures]
            entry = data["market"][SECTIONS[block]][name]
            if block == "local_volatility":
                entry.pop("volatility", None)
            entry.update(as_written(fitted.keys))
        if not failures:
            try:  # from the text that will be written, so the next fit sees what a job will
                problems = JobProblems(file.document)
                job = as_job(data, problems)
                context = replace(context, job=job, market=build_market(job, context.clock, problems))
                problems.raise_any()
            except InputError as error:
                failures += [f"with the fitted parameters, {cause}" for cause in error.problems]
        if failures:
            unfitted = [".".join(place) for place in fits if place not in results]
            if unfitted:
                failures.append(f"so these were not fitted: {', '.join(unfitted)}")
            break
    return data, results, failures


def _quote_table(results: dict[tuple[str, str], Fitted]) -> pd.DataFrame:
    """Return every fit's quotes in one table. The common columns come before those that only some fits have."""
    tables = [
        fitted.rows.assign(parameter=f"market.{SECTIONS[block]}.{name}") for (block, name), fitted in results.items()
    ]
    rows = pd.concat(tables, ignore_index=True)
    return rows.reindex(columns=list(dict.fromkeys([*_COLUMNS, *rows])))


def print_calibration(summary: dict[str, Any]) -> None:
    """Print a table of each fit's parameters and errors, and then its notes."""
    table = Table("Fit", "Parameter", box=box.SIMPLE_HEAD)
    notes = list[str]()
    for heading in ("Value", "Standard error", "Quotes", "RMS error", "Worst error"):
        table.add_column(heading, justify="right")
    for block, show in (("rates", basis_points), ("fx", percent), ("local_volatility", percent)):
        for name, fit in summary[block].items():
            errors = ["none" if fit[key] is None else show(fit[key]) for key in ("rms_error", "worst_error")]
            parameters = fit.get("parameters", {}) if block != "local_volatility" else {}
            first, *others = [_parameter_cells(key, parameter) for key, parameter in parameters.items()] or [
                ("the grid", "", "")
            ]
            table.add_row(printable(f"{block}.{name}"), *first, str(fit["quotes"]), *errors)
            for cells in others:
                table.add_row("", *cells)
            notes += [f"Note: {block}.{name}: {note}" for note in fit.get("notes", [])]
    console().print(table)
    for note in notes:
        say(note)


def _parameter_cells(name: str, parameter: dict[str, Any]) -> tuple[str, str, str]:
    if parameter["fixed"]:
        error = "fixed"
    elif parameter["stderr"] is None:
        error = "unknown"
    else:
        error = f"{parameter['stderr']:.2g}"
    return name, f"{parameter['value']:.6g}", error
