"""Reads and checks the job file alone, before any trade."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.exposure.margin_settings import MarginSettings
from xva_cluster._xva.learning.settings import Training
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.trades.reference import Pricing

from ..inputs.decoding import is_file
from ..inputs.yaml_file import Document
from .funding_capital import build_funding_capital
from .job_tables import load_document
from .margin import build_margin
from .market.build import build_market
from .market.unused_curves import BadCurve, bad_curves, without
from .pricing import build_pricing
from .problems import JobProblems
from .schema.job import FEWEST_LEARNING_PATHS, Job, is_trade_file

AsRun = Callable[[Job], Job]  # restores the defaults that a stored run's job was run with


@dataclass(frozen=True)
class Settings:
    """The settings are a job file once it is checked, with its market built and its trades not yet read."""

    job: Job
    document: Document  # the file as it was written, which gives each problem its place
    files: dict[str, Path]  # the inputs, by the job key that names them
    clock: Clock
    market: Market
    funding_capital: FundingCapitalSettings | None
    margin: MarginSettings
    pricing: Pricing
    set_aside: list[BadCurve]  # they are not in `job`, and a trade that needs one is refused

    @property
    def training(self) -> Training:
        """Return the settings of learning. A linear learner is a network with no hidden layers."""
        spec = self.job.training
        is_network = spec.learner == "network"
        hidden = tuple(spec.hidden) if is_network else ()
        margin_hidden = tuple(self.job.margin.hidden) if is_network else ()
        shared = spec.model_dump(include={"mode", "updates", "batch", "learning_rate", "quantile", "shortfall"})
        return Training(hidden=hidden, margin_hidden=margin_hidden, seed=self.job.simulation.seed, **shared)


def read_settings(
    schema: type[Job], path: Path, overrides: Sequence[str] = (), as_run: AsRun | None = None
) -> Settings:
    """Read the job file. For the job of a stored run, `as_run` restores the defaults that it was run with."""
    document = load_document(path, overrides)
    job, market, set_aside, problems = _read_market(schema, document)
    job = as_run(job) if as_run else job
    clock = Clock(job.as_of)
    funding_capital = build_funding_capital(job, clock, problems)
    margin = build_margin(job, market, problems)
    _check_measures(job, problems)
    for metric in job.all_metrics:
        metric.check_settings(job, problems)
    files = {key: path.parent / name for key, name in job.files.items()}
    for key, file in files.items():
        if not is_file(file):
            problems.add(
                ["trades" if is_trade_file(key) else key],
                f"there is no file {file}; paths count from the job file's folder",
            )
    if job.learns and job.simulation.store_cube is False:
        problems.add(
            ["simulation", "store_cube"], "learning reads the stored cube; remove this, or set pathwise: false"
        )
    if job.learns and job.simulation.paths < FEWEST_LEARNING_PATHS:
        problems.add(
            ["simulation", "paths"], f"learning needs at least {FEWEST_LEARNING_PATHS}; or set pathwise: false"
        )
    pricing = build_pricing(job, files.get("pricers"), problems)
    problems.raise_any()
    return Settings(job, document, files, clock, market, funding_capital, margin, pricing, set_aside)


def _read_market(schema: type[Job], document: Document) -> tuple[Job, Market, list[BadCurve], JobProblems]:
    """Validate the job and fit its curves.

    If the only problems lie in curves that nothing else in the job needs, set those curves aside and try again.
    """
    set_aside: list[BadCurve] = []
    while True:
        problems = JobProblems(document)
        data = without(document.data, set_aside) if set_aside else document.data
        try:
            job = schema.model_validate(data)
        except ValidationError as error:
            problems.add_invalid(error, schema)
            if not (curves := bad_curves(data, problems.recorded)):
                problems.raise_any()
        else:
            market = build_market(job, Clock(job.as_of), problems)
            if not (curves := bad_curves(data, problems.recorded)):
                return job, market, set_aside, problems
        set_aside += curves


def _check_measures(job: Job, problems: JobProblems) -> None:
    """Refuse metrics that need a bank which the job does not name, or that cannot be computed together."""
    if job.needs_bank and not job.bank:
        problems.add(["bank"], "DVA, FCA, FBA and first_to_default need the bank's credit; name it here")
    if job.first_to_default and job.has_funding_capital:
        problems.add(["first_to_default"], "FVA and KVA assume that the bank survives; run them in a separate job")
    _check_tolerances(job, problems)


def _check_tolerances(job: Job, problems: JobProblems) -> None:
    """Refuse a tolerance for a check that the job does not make."""
    validation = job.validation
    estimates_errors = job.learns and (validation.twin.times != [] or bool(validation.nested.times))
    is_checked = {
        "cva": estimates_errors,
        "mva": estimates_errors and job.has_mva and job.has_margin,
        **dict.fromkeys(("fva", "kva", "ec"), estimates_errors and job.has_funding_capital),
        **dict.fromkeys(("coverage", "martingale"), job.has_funding_capital),
    }
    for name in sorted(validation.tolerances.model_fields_set):
        if not is_checked[name] and getattr(validation.tolerances, name) is not None:
            problems.add(["validation", "tolerances", name], "this job makes no such check; remove the tolerance")
