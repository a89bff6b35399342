"""Runs a calibration: rates, then FX volatility given those, then local volatility."""

import copy
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from xva_cluster._cluster.claims import Claim
from xva_cluster._cluster.pool import Request
from xva_cluster._xva.dates.clock import Clock

from ..config.market.build import build_market
from ..config.problems import JobProblems
from ..driver import driving
from ..errors import InputError
from ..runs.folder import RunFolder
from .context import Context, Fitted, error_summary
from .folder import CalibrationFolder
from .fx import prepare_fx
from .load import SECTIONS, CalibrationFile, as_job, load_calibration
from .market_text import as_written
from .rates import prepare_rates
from .schema import LocalVolatilitySpec

Fit = Callable[[Context], Fitted]
_COLUMNS = ["parameter", "row", "expiry", "tenor", "strike", "forward", "weight", "quote", "model", "error"]


def calibrate_file(
    path: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """The summary. Where it lists `failures`, no market was written."""
    with driving(request, address, progress) as driver, ExitStack() as held:

        @cache
        def claim() -> Claim:
            own = held.enter_context(output.claimed())
            held.enter_context(driver.holding(own))
            return own

        with driver.stages.stage("read", announced=False) as stage:
            file = load_calibration(path, overrides, partial(driver.map_batches, stage))
            job = file.job
            problems = JobProblems(file.document)
            options = file.spec.input or job.input
            context = Context(driver, job, file.market, Clock(job.as_of), path.parent, options, problems, folder, claim)
            fits = _prepare(context, file)
        output = CalibrationFolder(folder, file)
        output.refuse_other_contents()
        data, results, failures = _fit_all(context, file, fits)

        summary: dict[str, Any] = {"failures": failures} | {block: {} for block in SECTIONS}
        for (block, name), own in results.items():
            summary[block][name] = error_summary(own.rows) | own.facts
        summary["timings"] = driver.stages.timings
        claim().check()
        output.write(summary, _quote_table(results), None if failures else data)
        return summary


def _prepare(context: Context, file: CalibrationFile) -> dict[tuple[str, str], Fit]:
    """Reads and checks every entry before any is fitted, and raises their problems together."""
    fits = {}
    found = list[str]()
    for block, name in file.spec.quote_files:
        try:
            own = replace(context, problems=JobProblems(file.document))
            fits[block, name] = _PREPARERS[block](own, name, getattr(file.spec, block)[name])
        except InputError as error:
            found += error.problems
    if found:
        raise InputError(*dict.fromkeys(found))
    return fits


def _prepare_local_volatility(context: Context, name: str, spec: LocalVolatilitySpec) -> Fit:
    from . import local_volatility  # PyTorch takes seconds to import

    return local_volatility.prepare_local_volatility(context, name, spec)


_PREPARERS: dict[str, Callable[..., Fit]] = {
    "rates": prepare_rates,
    "fx": prepare_fx,
    "local_volatility": _prepare_local_volatility,
}


def _fit_all(
    context: Context, file: CalibrationFile, fits: dict[tuple[str, str], Fit]
) -> tuple[dict[str, Any], dict[tuple[str, str], Fitted], list[str]]:
    """The job's keys with what was fitted, each fit, and the failures. Nothing is fitted on top of a failure."""
    data = copy.deepcopy(file.data)
    results = {}
    failures = list[str]()
    for block in dict.fromkeys(block for block, _ in fits):
        for name in getattr(file.spec, block):
            results[block, name] = fitted = fits[block, name](context)
            failures += [f"{file.document.where(['calibration', block, name])}: {own}" for own in fitted.failures]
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
                failures += [f"with the fitted parameters, {own}" for own in error.problems]
        if failures:
            left = [".".join(place) for place in fits if place not in results]
            return data, results, failures + [f"so these were not fitted: {', '.join(left)}"] * bool(left)
    return data, results, failures


def _quote_table(results: dict[tuple[str, str], Fitted]) -> pd.DataFrame:
    """The common columns, then those that only some fits have."""
    tables = [own.rows.assign(parameter=f"market.{SECTIONS[block]}.{name}") for (block, name), own in results.items()]
    rows = pd.concat(tables, ignore_index=True)
    return rows.reindex(columns=list(dict.fromkeys([*_COLUMNS, *rows])))
