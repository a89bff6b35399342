"""The job file. docs/job-file.md describes every key."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jobs.inputs.options import TableOptions
from jobs.spec.fields import Date, Level, Name, OneOrMany, Section, Time
from jobs.spec.market_schema import MarketSpec

MOST_PATHS = 2**28
MOST_STEPS = 10_000
FEWEST_LEARNING_PATHS = 256

Metric = Literal["exposure", "cva"]
Count = Annotated[int, Field(ge=2, le=MOST_PATHS)]
Inner = Annotated[int, Field(ge=2, le=2**20)]
Times = Annotated[list[Time], OneOrMany]


class SimulationSpec(Section):
    paths: Count = 16384
    step: Time | None = None
    horizon: Time | None = None
    steps: int | None = Field(default=None, ge=1, le=MOST_STEPS)
    seed: int = Field(default=1, ge=0, lt=2**64)
    block_paths: int | None = Field(default=None, ge=64, le=2**22)

    @model_validator(mode="after")
    def _not_all_three(self) -> Self:
        if self.step and self.horizon and self.steps:
            raise ValueError("give at most two of step, steps and horizon")
        return self


class ValuationSpec(Section):
    flows_on_date: Literal["exclude", "include"] = "exclude"
    tolerance: float = Field(default=1e-4, ge=1e-8, le=0.1)


class ExposureSpec(Section):
    pfe_level: Level = 0.95


class TrainingSpec(Section):
    mode: Literal["hogwild", "sync"] = "hogwild"
    learner: Literal["network", "linear"] = "network"
    hidden: Annotated[list[Annotated[int, Field(ge=1, le=1024)]], OneOrMany] = Field(
        default=[32], min_length=1, max_length=8
    )
    updates: int = Field(default=24, ge=1, le=10**6)
    batch: int = Field(default=512, ge=16)
    learning_rate: float = Field(default=0.01, gt=0)


class TwinSpec(Section):
    times: Times | None = None
    paths: Count | None = None
    inner: Inner = 32


class NestedSpec(Section):
    times: Times = Field(default_factory=list)
    paths: Count = 512
    inner: Inner = 1024


class ValidationSpec(Section):
    paths: Count | None = None
    twin: TwinSpec = TwinSpec()
    nested: NestedSpec = NestedSpec()


class NettingSetSpec(Section):
    counterparty: Name


class Job(Section):
    as_of: Date | None = None
    base_currency: Name
    bank: Name | None = None
    trades: str
    input: TableOptions = TableOptions()
    metrics: Annotated[list[Metric], OneOrMany] = Field(default=["exposure", "cva"], min_length=1)
    pathwise: bool = True
    simulation: SimulationSpec = SimulationSpec()
    valuation: ValuationSpec = ValuationSpec()
    exposure: ExposureSpec = ExposureSpec()
    training: TrainingSpec = TrainingSpec()
    validation: ValidationSpec = ValidationSpec()
    market: MarketSpec
    netting_sets: dict[Name, NettingSetSpec] = Field(default_factory=dict)

    @property
    def learns(self) -> bool:
        return self.pathwise and "cva" in self.metrics
