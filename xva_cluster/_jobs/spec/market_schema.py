"""The job's `market` block."""

from collections.abc import Callable, Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xva_cluster._jobs.inputs.scalars import Tenor, parse_time
from xva_cluster._jobs.spec.fields import (
    Flat,
    Fraction,
    Intensity,
    Name,
    OneOrMany,
    Rate,
    RateVolatility,
    Section,
    Time,
    Volatility,
    rate_reader,
)
from xva_cluster._xva.market.bootstrap import LONGEST_CDS_YEARS
from xva_cluster._xva.trades import conventions

_MOST_QUOTES = 200
_MOST_NODES = 64
_LARGEST_BARE_QUOTE = 0.25  # tight, as screens show quotes in percent or basis points


def tenor_of(text: str) -> Tenor:
    """A quote's tenor, which may be written in years."""
    parsed = parse_time(text)
    if isinstance(parsed, float) and (12 * parsed).is_integer():
        parsed = Tenor(int(12 * parsed), 0)
    if not isinstance(parsed, Tenor) or min(parsed) != 0 or max(parsed) == 0:
        raise ValueError("expected a tenor such as 2W, 18M or 5Y")
    return parsed


def _checked(check: Callable[[str], object]) -> AfterValidator:
    def validate(text: str) -> str:
        check(text)
        return text

    return AfterValidator(validate)


def _check_cds_tenor(text: str) -> None:
    months = tenor_of(text).months
    if months % 3 or not 6 <= months <= 12 * LONGEST_CDS_YEARS:
        raise ValueError(f"a standard CDS runs for whole quarters, from 6M to {LONGEST_CDS_YEARS}Y")


def _check_frequency(text: str) -> None:
    if tenor_of(text).months not in (1, 2, 3, 4, 6, 12):
        raise ValueError("expected 1M, 2M, 3M, 4M, 6M or 1Y")


MeanReversion = Annotated[float, Field(ge=-0.1, le=10)]
Frequency = Annotated[str, _checked(_check_frequency)]
QuotedRate = Annotated[float, BeforeValidator(rate_reader(_LARGEST_BARE_QUOTE))]
SwapRates = Annotated[
    dict[Annotated[str, _checked(tenor_of)], QuotedRate], Field(min_length=1, max_length=_MOST_QUOTES)
]
CdsSpreads = Annotated[
    dict[Annotated[str, _checked(_check_cds_tenor)], Annotated[QuotedRate, Field(gt=0)]],
    BeforeValidator(lambda value: value if isinstance(value, dict) else {"5Y": value}),
    Field(min_length=1, max_length=_MOST_QUOTES),
]


def _need_one(section: Section, first: str, second: str) -> None:
    given = [getattr(section, key) is not None for key in (first, second)]
    if all(given):
        raise ValueError(f"has both `{first}` and `{second}`; keep one")
    if not any(given):
        raise ValueError(f"`{first}` is missing; add it, or `{second}`")


class QuoteConventionsSpec(Section):
    """What is left out is as usual for the currency or the index."""

    calendar: Annotated[str, _checked(conventions.calendar)] | None = None
    spot_lag: int | None = Field(default=None, ge=0, le=10)
    business_rule: Annotated[str, _checked(conventions.business_rule)] | None = None
    fixed_frequency: Frequency | None = None
    fixed_day_count: Annotated[str, _checked(conventions.day_counter)] | None = None
    float_frequency: Frequency | None = None


class RateCurveSpec(Section):
    zero_rates: Annotated[dict[Time, Rate], Flat, Field(min_length=1)] | None = None
    swap_rates: SwapRates | None = None
    quote_conventions: QuoteConventionsSpec | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        _need_one(self, "zero_rates", "swap_rates")
        if self.quote_conventions and self.zero_rates:
            raise ValueError("`quote_conventions` apply only to `swap_rates`; remove them")
        return self


class DiscountCurveSpec(RateCurveSpec):
    @model_validator(mode="after")
    def _no_floating_terms(self) -> Self:
        if self.quote_conventions and self.quote_conventions.float_frequency:
            raise ValueError("`float_frequency` has no effect on a curve that discounts its own swaps; remove it")
        return self


class HullWhiteSpec(DiscountCurveSpec):
    model: Literal["hull_white"]
    mean_reversion: MeanReversion
    volatility: RateVolatility


class G2ppSpec(DiscountCurveSpec):
    model: Literal["g2pp"]
    mean_reversion_1: MeanReversion
    volatility_1: RateVolatility
    mean_reversion_2: MeanReversion
    volatility_2: RateVolatility
    correlation: float = Field(ge=-1, le=1)


class VasicekSpec(Section):
    model: Literal["vasicek"]
    r0: Rate
    mean_reversion: MeanReversion
    long_run: Rate
    volatility: RateVolatility


class FxSpec(Section):
    spot: float = Field(ge=1e-9, le=1e9)
    volatility: Volatility


class IndexSpec(RateCurveSpec):
    currency: Name


class LocalVolatilitySpec(Section):
    times: Annotated[list[Time], Field(min_length=1, max_length=_MOST_NODES)]
    prices: Annotated[list[Annotated[float, Field(ge=1e-9, le=1e9)]], Field(min_length=1, max_length=_MOST_NODES)]
    volatilities: list[list[Volatility]]

    @property
    def nodes(self) -> dict[str, float]:
        """Row by row, each named by its time and price, as in 1Y@100."""
        names = (f"{time}@{price:.15g}" for time in self.times for price in self.prices)
        return dict(zip(names, (value for row in self.volatilities for value in row), strict=True))

    def with_nodes(self, changed: Mapping[str, float]) -> dict[str, object]:
        """As a job file would give it."""
        values, width = list((self.nodes | dict(changed)).values()), len(self.prices)
        return self.model_dump() | {"volatilities": [values[k : k + width] for k in range(0, len(values), width)]}

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if sorted(set(self.prices)) != self.prices:
            raise ValueError("`prices` must rise")
        if len(set(self.times)) < len(self.times):
            raise ValueError("`times` must rise")
        if [len(row) for row in self.volatilities] != [len(self.prices)] * len(self.times):
            raise ValueError("`volatilities` needs a row for each time, with a number for each price")
        return self


class EquitySpec(Section):
    currency: Name
    spot: float = Field(ge=1e-9, le=1e9)
    volatility: Volatility | None = None
    local_volatility: LocalVolatilitySpec | None = None
    dividend_yield: Annotated[Rate, Field(ge=-1, le=1)] = 0

    @model_validator(mode="after")
    def _one_volatility(self) -> Self:
        _need_one(self, "volatility", "local_volatility")
        return self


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


class CreditCurveSpec(CreditSpec):
    """A CIR name may have a curve too, which it is then shifted to fit."""

    hazard_rates: Annotated[dict[Time, Intensity], Flat, Field(min_length=1)] | None = None
    cds_spreads: CdsSpreads | None = None
    cds_currency: Name | None = None

    @property
    def has_curve(self) -> bool:
        return bool(self.hazard_rates or self.cds_spreads)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.has_curve or not isinstance(self, CirSpec):
            _need_one(self, "hazard_rates", "cds_spreads")
        if self.cds_currency and not self.cds_spreads:
            raise ValueError("`cds_currency` applies only to `cds_spreads`; remove it")
        if self.cds_spreads and self.members:
            raise ValueError("a common shock has no CDS; give it `hazard_rates`")
        if self.cds_spreads and self.recovery == 1:
            raise ValueError("a CDS pays nothing at a recovery of 100%; lower it")
        return self


class HazardCurveSpec(CreditCurveSpec):
    model: Literal["curve"]


class CirSpec(CreditCurveSpec):
    model: Literal["cir"]
    intensity: Intensity
    mean_reversion: float = Field(ge=0, le=10)
    long_run: Intensity
    volatility: Volatility


class MarketSpec(Section):
    rates: dict[Name, Annotated[HullWhiteSpec | G2ppSpec | VasicekSpec, Field(discriminator="model")]]
    fx: dict[Name, FxSpec] = Field(default_factory=dict)
    indices: dict[Name, IndexSpec] = Field(default_factory=dict)
    equities: dict[Name, EquitySpec] = Field(default_factory=dict)
    credit: dict[Name, Annotated[HazardCurveSpec | CirSpec, Field(discriminator="model")]]
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)
