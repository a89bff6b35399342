"""Reads and checks everything that a job names. All bad input is refused here, before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from jobs.inputs.yaml_file import Document, load_yaml
from jobs.spec.market import build_market
from jobs.spec.problems import JobProblems
from jobs.spec.schema import FEWEST_LEARNING_PATHS, Job
from jobs.spec.stack import build_stack
from jobs.spec.times import grid, nearest_dates
from jobs.spec.trades import Trades, read_trades
from xva.adjustments.settings import Stack
from xva.arrays import Floats
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME
from xva.simulation.hazards import credit_drivers
from xva.simulation.transition import check_steps
from xva.trades.clock import Clock

_TWIN_DATES = 10


@dataclass(frozen=True)
class Check:
    """One kind of out-of-sample check: from `paths` fresh states at each date, `inner` continuations."""

    dates: tuple[int, ...]
    paths: int
    inner: int


@dataclass(frozen=True)
class LoadedJob:
    job: Job
    document: Document
    files: dict[str, Path]  # the inputs, by the job key that names them
    clock: Clock
    market: Market
    trades: Trades
    times: Floats
    stack: Stack | None
    fresh_paths: int
    checks: dict[str, Check]  # twin and nested, where they have dates
    notes: list[str]  # what is not an error but the user should know

    @property
    def simulated_bank(self) -> str | None:
        """The bank's name, where its intensity sets the funding spread."""
        return self.job.bank if self.stack and self.stack.bank_loss else None

    @property
    def credit_drivers(self) -> tuple[str, ...]:
        return credit_drivers(self.market, self.trades.parties.counterparties, self.simulated_bank)


def load_job(path: Path, overrides: Sequence[str] = ()) -> LoadedJob:
    document = load_yaml(path, overrides)
    problems = JobProblems(document)
    try:
        job = Job.model_validate(document.data)
    except ValidationError as error:
        problems.add_invalid(error, Job)
        problems.raise_any()
    clock = Clock(job.as_of)
    market = build_market(job, clock, problems)
    stack = build_stack(job, clock, problems)
    files = {key: path.parent / name for key, name in job.files.items()}
    for key, file in files.items():
        if not file.is_file():
            problems.add([key], f"there is no file {file}; paths count from the job file's folder")
    if job.learns and job.simulation.paths < FEWEST_LEARNING_PATHS:
        problems.add(
            ["simulation", "paths"], f"learning needs at least {FEWEST_LEARNING_PATHS}; or set pathwise: false"
        )
    problems.raise_any()

    trades = read_trades(files, job, market, clock)
    with problems.at("simulation"):
        times = grid(job.simulation, clock, trades.last_payments.max())
    problems.raise_any()
    fresh_paths = job.validation.paths or min(job.simulation.paths, 32768)
    checks = _checks(job, times, clock, problems) if job.learns else {}
    notes = _notes(job, trades, times, stack)
    loaded = LoadedJob(job, document, files, clock, market, trades, times, stack, fresh_paths, checks, notes)
    with problems.at("market"):
        check_steps(market, loaded.credit_drivers, times)
    problems.raise_any()
    return loaded


def _checks(job: Job, times: Floats, clock: Clock, problems: JobProblems) -> dict[str, Check]:
    twin, nested = job.validation.twin, job.validation.nested
    spread = [repr(float(times[-1]) * (k + 0.5) / _TWIN_DATES) for k in range(_TWIN_DATES)]
    twin_paths = twin.paths or min(max(job.simulation.paths // 16, 256), 8192)
    wanted = {
        "twin": (spread if twin.times is None else twin.times, twin_paths, twin.inner),
        "nested": (nested.times, nested.paths, nested.inner),
    }
    checks = {}
    for method, (texts, paths, inner) in wanted.items():
        with problems.at("validation", method, "times"):
            if dates := nearest_dates(texts, times, clock):
                checks[method] = Check(dates, paths, inner)
    return checks


def _notes(job: Job, trades: Trades, times: Floats, stack: Stack | None) -> list[str]:
    notes = list(trades.notes)
    if stack and abs((used := times[stack.horizon_date(times, 0)]) - stack.horizon) > 0.01 * stack.horizon:
        notes.append(f"The capital horizon is {used:.4g} years, the grid time nearest to {stack.horizon:.4g}.")
    if outlasting := np.count_nonzero(trades.last_payments > times[-1] + SAME_TIME):
        notes.append(
            f"{outlasting} trades run past the last simulated date, {times[-1]:.4g} years: "
            "they are valued in full, but the adjustments cover only that long."
        )
    if empty := [name for name in job.netting_sets if name not in set(trades.parties.netting_sets)]:
        notes.append(f"Netting sets with no trades: {', '.join(empty)}.")
    return notes
