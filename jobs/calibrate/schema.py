"""The keys of a calibration file's `calibration` block. docs/reference/market.md describes each of them."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xva_cluster._xva.calibration.sobolev.settings import ROUNDS, Derivatives, SobolevTraining

from ..config.schema.market_entries import QuoteConventionsSpec
from ..inputs.fields import Name, OneOrMany, Rate, Section, Time, Volatility, Widths, rate_reader
from ..inputs.options import TableOptions

_DEFAULTS = SobolevTraining()
_MOST_NODES = 16  # in time, and in price


def _rising(values: list[float]) -> list[float]:
    if sorted(set(values)) != values:
        raise ValueError("must rise")
    return values


Rising = AfterValidator(_rising)
Pair = Field(min_length=2, max_length=2)
Axis = Field(min_length=2, max_length=_MOST_NODES)
OfSpot = Annotated[float, BeforeValidator(rate_reader(10)), Field(ge=0.01, le=100)]


class BoxSpec(Section):
    """The surface's grid, and the ranges that the learned pricer covers. A key left out takes the preset's value."""

    preset: Literal["equity", "published"] = "equity"
    times: Annotated[list[Time], Axis] | None = None
    moneyness: Annotated[list[OfSpot], Axis, Rising] | None = None
    volatilities: Annotated[list[Annotated[Volatility, Field(ge=0.005)]], Pair, Rising] | None = None
    expiries: Annotated[list[Time], Pair] | None = None
    strikes: Annotated[list[OfSpot], Pair, Rising] | None = None
    carry: Annotated[list[Annotated[Rate, Field(ge=-1, le=1)]], Pair, Rising] | None = None


class PricerTrainingSpec(Section):
    """The settings for training the learned pricer."""

    samples: int = Field(default=_DEFAULTS.samples, ge=256, le=2**28, multiple_of=256)
    paths: int = Field(default=_DEFAULTS.paths, ge=2, le=256, multiple_of=2)
    steps: int = Field(default=_DEFAULTS.steps, ge=4, le=256)
    hidden: Widths = Field(default=list(_DEFAULTS.hidden))
    updates: int = Field(default=_DEFAULTS.updates, ge=ROUNDS, le=10**8)
    batch: int = Field(default=_DEFAULTS.batch, ge=16, le=2**16)
    learning_rate: float = Field(default=_DEFAULTS.learning_rate, gt=0)
    derivatives: Derivatives = _DEFAULTS.derivatives
    derivative_weight: float = Field(default=_DEFAULTS.derivative_weight, gt=0)
    mode: Literal["hogwild", "sync"] = _DEFAULTS.mode
    seed: int = Field(default=_DEFAULTS.seed, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _weight_has_an_effect(self) -> Self:
        if self.derivatives == "none" and "derivative_weight" in self.model_fields_set:
            raise ValueError("`derivative_weight` has no effect with `derivatives: none`; remove it")
        return self


class LocalVolatilitySpec(Section):
    """The fit of a share's local volatility to option quotes."""

    quotes: str
    tolerance: Annotated[float, BeforeValidator(rate_reader(0.1)), Field(gt=0)] = 0.005
    iterations: int = Field(default=200, ge=1, le=10_000)
    smoothness: float = Field(default=1, gt=0, le=1000)
    corrections: int = Field(default=8, ge=0, le=100)
    pricer: str | None = None
    box: BoxSpec = BoxSpec()
    training: PricerTrainingSpec = PricerTrainingSpec()

    @model_validator(mode="after")
    def _stored_or_trained(self) -> Self:
        if self.pricer is not None and (unused := sorted({"box", "training"} & self.model_fields_set)):
            raise ValueError(f"a stored `pricer` has its own {' and '.join(unused)}; remove one or the other")
        return self


class FitSpec(Section):
    quotes: str
    iterations: int = Field(default=200, ge=1, le=10_000)


class RatesFitSpec(FitSpec):
    """The fit of a currency's rate model to swaption quotes."""

    tolerance: Annotated[float, BeforeValidator(rate_reader(0.01)), Field(gt=0)] = 0.0005
    fixed: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    index: Name | None = None
    quote_conventions: QuoteConventionsSpec = QuoteConventionsSpec()


class FxFitSpec(FitSpec):
    """The fit of an FX rate's volatility to option quotes."""

    tolerance: Annotated[float, BeforeValidator(rate_reader(0.1)), Field(gt=0)] = 0.01


class CalibrationSpec(Section):
    """What is to be fitted, by currency or by share."""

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
        """Return each entry's file of quotes, by block and name, in the order of fitting."""
        blocks = ("rates", "fx", "local_volatility")
        return {(block, name): entry.quotes for block in blocks for name, entry in getattr(self, block).items()}


class CalibrationKeys(Section):
    """The keys that a calibration file has beyond a job's."""

    calibration: CalibrationSpec
