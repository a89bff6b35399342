"""The job's `market` block."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jobs.spec.fields import Flat, Fraction, Intensity, Name, OneOrMany, Rate, RateVolatility, Section, Time, Volatility

MeanReversion = Annotated[float, Field(ge=-0.1, le=10)]


class HullWhiteSpec(Section):
    model: Literal["hull_white"]
    mean_reversion: MeanReversion
    volatility: RateVolatility
    zero_rates: Annotated[dict[Time, Rate], Flat, Field(min_length=1)]


class VasicekSpec(Section):
    model: Literal["vasicek"]
    r0: Rate
    mean_reversion: MeanReversion
    long_run: Rate
    volatility: RateVolatility


class FxSpec(Section):
    spot: float = Field(ge=1e-9, le=1e9)
    volatility: Volatility


class IndexSpec(Section):
    currency: Name
    zero_rates: Annotated[dict[Time, Rate], Flat, Field(min_length=1)]


class EquitySpec(Section):
    currency: Name
    spot: float = Field(ge=1e-9, le=1e9)
    volatility: Volatility
    dividend_yield: Annotated[Rate, Field(ge=-1, le=1)] = 0


class CreditSpec(Section):
    recovery: Fraction | None = None
    members: Annotated[list[Name], OneOrMany] = Field(default_factory=list)

    @model_validator(mode="after")
    def _name_or_shock(self) -> Self:
        if self.members and self.recovery is not None:
            raise ValueError("a common shock has no recovery, as each member has its own; remove it")
        if not self.members and self.recovery is None:
            raise ValueError("`recovery` is missing; add it")
        return self


class HazardCurveSpec(CreditSpec):
    model: Literal["curve"]
    hazard_rates: Annotated[dict[Time, Intensity], Flat, Field(min_length=1)]


class CirSpec(CreditSpec):
    model: Literal["cir"]
    intensity: Intensity
    mean_reversion: float = Field(ge=0, le=10)
    long_run: Intensity
    volatility: Volatility


class MarketSpec(Section):
    rates: dict[Name, Annotated[HullWhiteSpec | VasicekSpec, Field(discriminator="model")]]
    fx: dict[Name, FxSpec] = Field(default_factory=dict)
    indices: dict[Name, IndexSpec] = Field(default_factory=dict)
    equities: dict[Name, EquitySpec] = Field(default_factory=dict)
    credit: dict[Name, Annotated[HazardCurveSpec | CirSpec, Field(discriminator="model")]]
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)
