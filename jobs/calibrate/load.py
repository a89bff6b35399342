"""Reads and checks a calibration file: a job's keys, less what is to be fitted, and a `calibration` block."""

import copy
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.market import Market

from ..config.job_tables import load_document
from ..config.market.build import build_market
from ..config.problems import JobProblems, suggestion
from ..config.schema.job import Job, file_keys, is_trade_file
from ..config.schema.models.g2pp import G2ppSpec
from ..config.trades.rows import BatchMap
from ..errors import InputError
from ..inputs.decoding import is_file
from ..inputs.yaml_file import Document
from ..loading import load_job
from ..metrics.registry import JobWithMetrics
from .market_text import dump
from .schema import CalibrationKeys, CalibrationSpec

SECTIONS = {"rates": "rates", "fx": "fx", "local_volatility": "equities"}  # the market's section for each block
# These are each rate model's parameters, with the starting values for any that the file leaves out.
RATE_STARTS = {
    "hull_white": {"mean_reversion": 0.03, "volatility": 0.01},
    "g2pp": {
        "mean_reversion_1": 0.5,
        "volatility_1": 0.01,
        "mean_reversion_2": 0.03,
        "volatility_2": 0.01,
        "correlation": 0.0,
    },
}


@dataclass(frozen=True)
class CalibrationFile:
    """A calibration file that has been read and checked."""

    document: Document
    spec: CalibrationSpec
    data: dict[str, Any]  # the job's keys as written, with starting values where those were left out
    job: Job
    market: Market  # at the starting values
    files: dict[str, Path]  # the job's own inputs, by the key that names each
    quote_files: dict[str, Path]  # by `block.name`


def load_calibration(path: Path, overrides: Sequence[str], spread: BatchMap) -> CalibrationFile:
    """Read the file, and check all of it but the quotes. `spread` maps the reading of any trades over batches."""
    document = load_document(path, overrides)
    problems = JobProblems(document)
    data = copy.deepcopy(document.data)
    try:
        keys = {"calibration": data.pop("calibration")} if "calibration" in data else {}
        spec = CalibrationKeys.model_validate(keys).calibration
    except ValidationError as error:
        problems.add_invalid(error, CalibrationKeys)
        problems.raise_any()
        raise
    _add_starts(data, spec, problems)
    problems.raise_any()
    job = as_job(data, problems)
    _check_factor_order(job, spec, document, problems)
    start = _without_second_factors(data, job, spec)
    market = build_market(as_job(start, problems), Clock(job.as_of), problems)

    named: dict[tuple[str, ...], str] = {
        (key,): name for key, name in job.files.items() if ("trades" if is_trade_file(key) else key) in data
    }
    named |= {("calibration", *place, "quotes"): name for place, name in spec.quote_files.items()}
    for place, name in named.items():
        if not is_file(path.parent / name):
            problems.add(place, f"there is no file {path.parent / name}; paths count from the job file's folder")
    problems.raise_any()
    files = {place[0]: path.parent / name for place, name in named.items() if len(place) == 1}
    if "trades" in files:
        _check_job(start | file_keys({key: str(file.absolute()) for key, file in files.items()}), path.name, spread)
    quote_files = {".".join(place): path.parent / name for place, name in spec.quote_files.items()}
    return CalibrationFile(document, spec, data, job, market, files, quote_files)


def as_job(data: dict[str, Any], problems: JobProblems) -> Job:
    """Validate these keys as a job. A calibration needs neither trades nor credit, so they may be missing."""
    market = {"market": {"credit": {}} | data["market"]}
    try:
        return JobWithMetrics.model_validate({"trades": ""} | data | market)
    except ValidationError as error:
        problems.add_invalid(error, JobWithMetrics)
        problems.raise_any()
        raise


def _add_starts(data: dict[str, Any], spec: CalibrationSpec, problems: JobProblems) -> None:
    """Put into `data` a starting value for each parameter that is to be fitted and has none."""
    if not isinstance(market := data.get("market"), dict):
        problems.add(["market"], "missing; add the curves, as in a job")
        return
    for block, name in spec.quote_files:
        place = ["calibration", block, name]
        entries = market.get(SECTIONS[block])
        entries = entries if isinstance(entries, dict) else {}
        if name not in entries:
            problems.add(place, f"{name!r} is not under market.{SECTIONS[block]}; {suggestion(name, entries)}")
        elif not isinstance(entry := entries[name], dict):
            continue  # the job's schema says what is wrong
        elif block != "rates":
            if "local_volatility" not in entry:
                entries[name] = entry | {"volatility": entry.get("volatility", 0.2)}
        elif starts := RATE_STARTS.get(str(entry.get("model"))):
            _check_fixed(spec.rates[name].fixed, list(starts), entry, name, problems)
            entries[name] = {"model": entry["model"]} | starts | entry
        else:
            problems.add(["market", "rates", name, "model"], f"must be {' or '.join(RATE_STARTS)} to be calibrated")


def _check_fixed(fixed: list[str], known: list[str], entry: dict[str, Any], name: str, problems: JobProblems) -> None:
    """Check that each parameter held fixed is the model's and has a value, and that one is left to fit."""
    place = ["calibration", "rates", name, "fixed"]
    for key in fixed:
        if key not in known:
            problems.add(place, f"{entry['model']} has no parameter {key!r}; {suggestion(key, known)}")
        elif key not in entry:
            problems.add(place, f"{key} has no value to be held at; add market.rates.{name}.{key}")
    if set(known) <= set(fixed):
        problems.add(place, "holds every parameter, which leaves nothing to fit; free one")


def _check_factor_order(job: Job, spec: CalibrationSpec, document: Document, problems: JobProblems) -> None:
    """Refuse a G2++ model that is written with its slower factor first, if its factors have correlations.

    The fit puts the faster factor first, which would hand it the correlations that were meant for the slower.
    """
    linked = {factor for *pair, rho in job.market.correlations if rho for factor in pair}
    for name, fit_spec in spec.rates.items():
        model = job.market.rates[name]
        written = document.data["market"]["rates"][name]
        if (
            isinstance(model, G2ppSpec)
            and set(fit_spec.fixed) <= {"correlation"}
            and {"mean_reversion_1", "mean_reversion_2"} <= written.keys()
            and model.mean_reversion_1 < model.mean_reversion_2
            and {f"rates.{name}", f"rates2.{name}"} & linked
        ):
            message = "the fit puts the faster factor first; swap the two factors here and in market.correlations"
            problems.add(["market", "rates", name, "mean_reversion_1"], message)


def _without_second_factors(data: dict[str, Any], job: Job, spec: CalibrationSpec) -> dict[str, Any]:
    """Return a copy of the keys in which each G2++ model with a free correlation has an independent second factor.

    Until that correlation is fitted, only the rest of the correlation matrix can be checked.
    """
    start = copy.deepcopy(data)
    for name, fit_spec in spec.rates.items():
        if isinstance(job.market.rates[name], G2ppSpec) and "correlation" not in fit_spec.fixed:
            start["market"]["rates"][name]["correlation"] = 0.0
            for entry in start["market"].get("correlations", []):
                if entry[:2].count(f"rates2.{name}") == 1:
                    entry[2] = 0.0
    return start


def _check_job(data: dict[str, Any], name: str, spread: BatchMap) -> None:
    """Check the job that is to be written, as `xva check` would. Its lines are not the user's, so none is named."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(dump(data), encoding="utf-8")
        try:
            load_job(Path(folder, name), (), spread)
        except InputError as error:
            raise InputError(
                *(re.sub(rf"^({re.escape(name)}), line \d+", r"\1", problem) for problem in error.problems)
            ) from None
