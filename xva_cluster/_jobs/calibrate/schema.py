"""The `calibration` block. docs/reference/market.md describes every key."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from xva_cluster._jobs.calibrate.local_volatility_schema import LocalVolatilitySpec
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.spec.fields import Name, OneOrMany, Section, rate_reader
from xva_cluster._jobs.spec.market_quotes import QuoteConventionsSpec


class FitSpec(Section):
    quotes: str
    iterations: int = Field(default=200, ge=1, le=10_000)


class RatesFitSpec(FitSpec):
    tolerance: Annotated[float, BeforeValidator(rate_reader(0.01)), Field(gt=0)] = 0.0005
    fixed: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    index: Name | None = None
    quote_conventions: QuoteConventionsSpec = QuoteConventionsSpec()


class FxFitSpec(FitSpec):
    tolerance: Annotated[float, BeforeValidator(rate_reader(0.1)), Field(gt=0)] = 0.01


class CalibrationSpec(Section):
    rates: dict[Name, RatesFitSpec] = Field(default_factory=dict)
    fx: dict[Name, FxFitSpec] = Field(default_factory=dict)
    local_volatility: dict[Name, LocalVolatilitySpec] = Field(default_factory=dict)
    input: TableOptions | None = None

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if not self.quote_files:
            raise ValueError("there is nothing to fit; add `rates`, `fx` or `local_volatility`")
        return self

    @property
    def quote_files(self) -> dict[tuple[str, str], str]:
        """By block and name."""
        blocks = ("rates", "fx", "local_volatility")
        return {(block, name): own.quotes for block in blocks for name, own in getattr(self, block).items()}


class CalibrationKeys(Section):
    """What a calibration file has beyond a job's keys."""

    calibration: CalibrationSpec
