"""Reads and checks everything that a job names. All bad input is refused here, before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from jobs.inputs.yaml_file import Document, load_yaml
from jobs.spec.market import build_market
from jobs.spec.netting import build_csas
from jobs.spec.notes import book_notes, setting_notes
from jobs.spec.problems import JobProblems, suggestion
from jobs.spec.schema import FEWEST_LEARNING_PATHS, Job
from jobs.spec.stack import build_stack
from jobs.spec.times import grid, nearest_dates
from jobs.spec.trades import Trades, read_trades
from xva.adjustments.settings import Stack
from xva.arrays import Floats
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME
from xva.simulation.hazards import Bank, credit_drivers
from xva.simulation.transition import check_steps
from xva.trades.clock import Clock
from xva.valuation.collateral import Csa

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
    csas: dict[int, Csa]  # by position of the netting set
    times: Floats
    stack: Stack | None
    fresh_paths: int
    checks: dict[str, Check]  # twin and nested, where they have dates
    notes: list[str]  # what is not an error but the user should know

    @property
    def simulated_bank(self) -> Bank | None:
        """The bank, where some result depends on its intensity."""
        job = self.job
        if job.bank and (_needs_bank(job) or (self.stack and self.stack.bank_loss)):
            return Bank(job.bank, 1 - self.market.credit[job.bank].recovery, job.first_to_default)
        return None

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
    _check_measures(job, problems)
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
    csas, notes = build_csas(job, files.get("netting_file"), market, trades.parties, problems)
    notes = [*trades.notes, *notes, *book_notes(trades, csas, times), *setting_notes(job, stack, times, fresh_paths)]
    if "basel" in job.metrics and times[-1] < min(1, trades.last_payments.max()) - SAME_TIME:
        problems.add(["simulation"], "Basel's EEPE needs the first year; lengthen the horizon")
    loaded = LoadedJob(job, document, files, clock, market, trades, csas, times, stack, fresh_paths, checks, notes)
    with problems.at("market"):
        check_steps(market, loaded.credit_drivers, times)
    problems.raise_any()
    return loaded


def _needs_bank(job: Job) -> bool:
    return job.first_to_default or bool({"dva", "fca", "fba"}.intersection(job.metrics))


def _check_measures(job: Job, problems: JobProblems) -> None:
    if _needs_bank(job) and not job.bank:
        problems.add(["bank"], "DVA, FCA, FBA and first_to_default need the bank's credit; name it here")
    for metric, key in (("fca", "borrow_spread"), ("fba", "lend_spread")):
        if metric in job.metrics and getattr(job.funding, key) is None:
            problems.add(["funding", key], f"missing; {metric.upper()} needs it")
    if job.first_to_default and job.has_stack:
        problems.add(["first_to_default"], "FVA and KVA assume that the bank survives; run them in a separate job")
    has_errors = job.learns and (job.validation.twin.times != [] or bool(job.validation.nested.times))
    for name in sorted(job.validation.tolerances.model_fields_set):
        is_measured = (job.has_stack or name == "cva") and (has_errors or name in ("coverage", "martingale"))
        if not is_measured and getattr(job.validation.tolerances, name) is not None:
            problems.add(["validation", "tolerances", name], "this job makes no such check; remove the tolerance")
    for key in ("pd", "lgd"):
        for name in getattr(job.basel, key).keys() - job.market.credit.keys():
            problems.add(["basel", key, name], f"not under market.credit; {suggestion(name, job.market.credit)}")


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
