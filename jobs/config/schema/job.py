"""Defines the job file's keys, and what a metric adds to them. docs/reference/job.md describes every key.

The metrics themselves are in the folder `metrics`, whose registry extends `Job` with their names and blocks.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Flag, auto
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from xva_cluster._xva.learning.settings import QuantileName
from xva_cluster._xva.trades.contracts import FittedMethod

from ...inputs.fields import Bytes, Date, Fraction, Level, Name, OneOrMany, Rate, Section, Time, Widths
from ...inputs.options import TableOptions
from ..problems import JobProblems
from .margin import MarginSpec
from .market import MarketSpec
from .netting_sets import NettingSetSpec
from .scenarios import Scenarios

if TYPE_CHECKING:
    from xva_cluster._xva.adjustments.path_sums import PathSum

MOST_PATHS = 2**28
MOST_STEPS = 10_000
MOST_TRADE_FILES = 200
FEWEST_LEARNING_PATHS = 256

DEFAULT_METRICS = ["exposure", "cva"]

Block = TypeVar("Block", bound=Section)
Count = Annotated[int, Field(ge=2, le=MOST_PATHS)]
Inner = Annotated[int, Field(ge=2, le=2**20)]
Times = Annotated[list[Time], OneOrMany]


class SimulationSpec(Section):
    """These keys set the number of paths, the time grid and the random numbers."""

    paths: Count = 16384
    step: Time | None = None
    horizon: Time | None = None
    steps: int | None = Field(default=None, ge=1, le=MOST_STEPS)
    times: Annotated[Times, Field(min_length=1, max_length=MOST_STEPS)] | None = None
    rule: Literal["accurate", "end_of_step"] | None = None
    seed: int = Field(default=1, ge=0, lt=2**64)
    block_paths: int | None = Field(default=None, ge=64, le=2**22)
    default_scenarios: int = Field(default=8, ge=1, le=4096)
    antithetic: bool = False
    memory: Bytes | None = None
    store_cube: bool | None = None

    @property
    def has_even_steps(self) -> bool:
        return bool(self.step or self.steps)

    @property
    def is_accurate(self) -> bool:
        """Return whether time is integrated by the accurate rule. By default even steps take ORE's end-of-step rule."""
        return self.rule == "accurate" if self.rule else not self.has_even_steps

    @property
    def has_default_grid(self) -> bool:
        """Return whether the job uses both the default grid and the accurate rule."""
        return self.is_accurate and not (self.has_even_steps or self.times)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.times and (self.has_even_steps or self.horizon):
            raise ValueError("times is the whole grid; give it without step, steps and horizon")
        if self.step and self.horizon and self.steps:
            raise ValueError("give at most two of step, steps and horizon")
        if self.antithetic and (self.paths % 2 or (self.block_paths or 0) % 2 or self.paths < 4):
            raise ValueError("antithetic paths come in pairs; make paths and block_paths even, and paths at least 4")
        return self


class ValuationSpec(Section):
    """These keys set how trades are valued on the paths, and how options with no formula are fitted."""

    flows_on_date: Literal["exclude", "include"] = "exclude"
    tolerance: float = Field(default=1e-4, ge=1e-8, le=0.1)
    products: dict[Name, FittedMethod] = Field(default_factory=dict)
    paths: int = Field(default=65536, ge=1024, le=2**24)
    design_points: int = Field(default=64, ge=8, le=2048)


class ExposureSpec(Section):
    """These keys set the exposure profiles."""

    pfe_level: Level = 0.95


class FundingSpec(Section):
    """These keys set the bank's funding spreads, and how FVA is computed."""

    borrow_spread: Annotated[Rate, Field(ge=0)] | None = None
    lend_spread: Rate | None = None
    netting: Literal["portfolio", "counterparty"] = "portfolio"
    use_capital: bool = True
    scheme: Literal["explicit", "picard"] = "explicit"
    sweeps: int = Field(default=4, ge=2, le=50)


class CapitalSpec(Section):
    """These keys set economic capital, an expected shortfall at `level` over `horizon`, and its cost, KVA."""

    level: Level = 0.975
    horizon: Time = "1"
    hurdle_rate: Fraction = 0.1
    jump_to_default: bool = True


class TrainingSpec(Section):
    """These keys set how the adjustments are learned along the paths."""

    mode: Literal["hogwild", "sync"] = "hogwild"
    transport: Literal["auto", "shared_memory", "parameter_actor"] = "auto"
    learner: Literal["network", "linear"] = "network"
    hidden: Widths = Field(default=[32])
    updates: int = Field(default=24, ge=1, le=10**6)
    batch: int = Field(default=512, ge=16)
    learning_rate: float = Field(default=0.01, gt=0)
    quantile: QuantileName = "single"
    shortfall: Literal["two_step", "joint"] = "two_step"


class TwinSpec(Section):
    """These keys size the twin Monte Carlo estimate of the learned adjustments' errors."""

    times: Times | None = None
    paths: Count | None = None
    inner: Inner = 32


class NestedSpec(Section):
    """These keys size the nested Monte Carlo check of the learned adjustments, made only at the given `times`."""

    times: Times = Field(default_factory=list)
    paths: Count = 512
    inner: Inner = 1024


class MarginCheckSpec(Section):
    """These keys size the nested Monte Carlo check of initial margin."""

    times: Times | None = None
    paths: Count = 256
    inner: Inner = 1024


class TolerancesSpec(Section):
    """A check whose result misses its tolerance here is flagged."""

    cva: Fraction | None = None
    fva: Fraction | None = None
    mva: Fraction | None = None
    kva: Fraction | None = None
    ec: Fraction | None = None
    coverage: Fraction | None = None
    martingale: float | None = Field(default=5, gt=0)


class ValidationSpec(Section):
    """These keys set the out-of-sample checks of what is learned."""

    paths: Count | None = None
    twin: TwinSpec = TwinSpec()
    nested: NestedSpec = NestedSpec()
    margin: MarginCheckSpec = MarginCheckSpec()
    tolerances: TolerancesSpec = TolerancesSpec()


class TablesSpec(Section):
    """These name tables whose rows are read as keys of the job, as if they were written in it."""

    curves: str | None = None
    spots: str | None = None
    credit: str | None = None
    csas: str | None = None


class Feature(Flag):
    """A metric can ask the engine for any of these, beyond the paths and the exposure profiles."""

    NONE = 0
    CVA = auto()  # CVA along each path, which is also learned unless the job says `pathwise: false`
    MARGIN_COST = auto()  # the cost of funding initial margin
    FUNDING_AND_CAPITAL = auto()  # the backward scheme for FVA, EC and KVA
    BANK_CREDIT = auto()  # the bank's own default intensity
    TRADE_VALUES = auto()  # each trade's value on every path
    FINE_EXPOSURE = auto()  # expected exposure between the dates of the first year
    WHOLE_BOOK = auto()  # every netting set in one simulator, so that the book is not cut into parts
    BUMPS = auto()  # valuations in bumped markets


class MetricSpec(Section):
    """This is the part of a metric that decides what a job needs. Its fields are its block of the job file."""

    name: ClassVar[str]  # its word in the job's `metrics`, and the key of its entry in summary.json
    key: ClassVar[str | None] = None  # the job key of its block, if it has settings
    features: ClassVar[Feature] = Feature.NONE

    @property
    def trains(self) -> bool:
        """Return whether it fits networks of its own, by the job's `training` block."""
        return False

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        """Return the metrics that must be computed whenever this one is."""
        return ()

    def path_sum(self, job: Job) -> PathSum | None:
        """Return the sum along each path whose mean is this metric, if it is one."""
        return None

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        """Refuse what can be refused before the trades are read. This is called even if the metric is not asked for."""

    def notes(self, job: Job) -> Sequence[str]:
        """Return what the user should know about this metric in this job, where the job computes it."""
        return ()


class Job(Section):
    """This is a job file once its keys have been validated. Its properties say what the chosen metrics need."""

    # The registry's subclass sets this, and adds the metrics' blocks after the keys below.
    registry: ClassVar[tuple[type[MetricSpec], ...]] = ()

    as_of: Date | None = None
    base_currency: Name
    bank: Name | None = None
    trades: str | Annotated[list[str], Field(min_length=1, max_length=MOST_TRADE_FILES)]
    fixings: str | None = None
    netting_file: str | None = None
    pricers: str | None = None
    tables: TablesSpec = TablesSpec()
    input: TableOptions = TableOptions()
    metrics: Annotated[list[str], OneOrMany] = Field(default=DEFAULT_METRICS, min_length=1)
    pathwise: bool = True
    first_to_default: bool = False
    simulation: SimulationSpec = SimulationSpec()
    valuation: ValuationSpec = ValuationSpec()
    exposure: ExposureSpec = ExposureSpec()
    funding: FundingSpec = FundingSpec()
    capital: CapitalSpec = CapitalSpec()
    margin: MarginSpec = MarginSpec()
    training: TrainingSpec = TrainingSpec()
    validation: ValidationSpec = ValidationSpec()
    market: MarketSpec
    netting_sets: dict[Name, NettingSetSpec] = Field(default_factory=dict)
    scenarios: Scenarios = Field(default_factory=dict)

    @property
    def files(self) -> dict[str, str]:
        """Return the input files, by the key that names each. Trade files after the first are `trades_2` and so on."""
        first, *others = [self.trades] if isinstance(self.trades, str) else self.trades
        named = {
            key: name for key in ("fixings", "netting_file", "pricers") if (name := getattr(self, key)) is not None
        }
        return {"trades": first} | {f"trades_{k}": name for k, name in enumerate(others, 2)} | named

    @property
    def all_metrics(self) -> list[MetricSpec]:
        """Return every registered metric, with this job's settings for it."""
        return [getattr(self, metric.key) if metric.key else metric() for metric in self.registry]

    @property
    def selected(self) -> list[MetricSpec]:
        """Return the metrics that the job asks for and those that they build on, in the registry's order."""
        metrics = {type(metric): metric for metric in self.all_metrics}
        pending = [kind for kind in metrics if kind.name in self.metrics]
        wanted = set()
        while pending:
            kind = pending.pop()
            if kind not in wanted:
                wanted.add(kind)
                pending += metrics[kind].builds_on(self)
        return [metric for kind, metric in metrics.items() if kind in wanted]

    def block(self, kind: type[Block]) -> Block:
        """Return a metric's block of settings, whether or not the job asks for that metric."""
        return next(metric for metric in self.all_metrics if isinstance(metric, kind))

    def needs(self, feature: Feature) -> bool:
        """Return whether any metric that the job computes asks for this feature."""
        return any(feature in metric.features for metric in self.selected)

    @property
    def path_sums(self) -> dict[str, PathSum]:
        """Return the adjustments that need no learning, by name."""
        sums = {metric.name: metric.path_sum(self) for metric in self.selected}
        return {name: path_sum for name, path_sum in sums.items() if path_sum}

    @property
    def learns(self) -> bool:
        """Return whether the job learns its adjustments along the paths."""
        return self.pathwise and self.has_cva

    @property
    def has_cva(self) -> bool:
        return self.needs(Feature.CVA)

    @property
    def has_mva(self) -> bool:
        return self.needs(Feature.MARGIN_COST)

    @property
    def has_funding_capital(self) -> bool:
        return self.needs(Feature.FUNDING_AND_CAPITAL)

    @property
    def has_margin(self) -> bool:
        return any(spec.csa and spec.csa.initial_margin for spec in self.netting_sets.values())

    @property
    def needs_bank(self) -> bool:
        return self.first_to_default or self.needs(Feature.BANK_CREDIT)


def is_trade_file(key: str) -> bool:
    """Return whether a key of `Job.files` names a trade file."""
    return key.partition("_")[0] == "trades"


def file_keys(names: Mapping[str, str]) -> dict[str, str | list[str]]:
    """Turn names for `Job.files` back into the job's keys."""
    trades = [name for key, name in names.items() if is_trade_file(key)]
    others = {key: name for key, name in names.items() if not is_trade_file(key)}
    return {"trades": trades[0] if len(trades) == 1 else trades, **others}
