"""Defines the base classes of the entries in the job's market.

A `MarketEntry` declares the `Kind` of each of its numbers, by which scenarios shock it and sensitivities bump it. A
`RateCurveSpec` gives a curve by its rates, or by the quotes that it is fitted to. `RatesSpec` and `CreditSpec` say what
a model must provide: its keys in the job, and how they become the engine's model.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xva_cluster._xva.dates import conventions
from xva_cluster._xva.models.bootstrap import LONGEST_CDS_YEARS
from xva_cluster._xva.models.credit import Cir
from xva_cluster._xva.models.curves import Curve, StepCurve
from xva_cluster._xva.models.rates import G2pp, HullWhite

from ...inputs.fields import Flat, Fraction, Intensity, Name, OneOrMany, Rate, Section, Time, rate_reader
from ...inputs.scalars import Tenor, parse_time

_MOST_QUOTES = 200
_LARGEST_BARE_QUOTE = 0.25  # tight, as screens show quotes in percent or basis points


class Kind(NamedTuple):
    """A kind groups the numbers that play one role in different models, and says how far they may be moved."""

    word: str  # in a pattern, it names every number of this kind, in whichever model
    least_size: float  # a number nearer to 0 is bumped as if it had this size, or float32 would hide the change
    largest_bare_shift: float = 0.1  # a larger one with no unit is more likely in percent or basis points


CURVE = Kind("curve", 0.02)  # the same shift of all such numbers in an entry must move its rates in parallel
SPREAD = Kind("spread", 0.005)  # the same shift of all such numbers must move its hazard rates in parallel
MEAN_REVERSION = Kind("mean_reversion", 0.1, math.inf)
RATE_VOLATILITY = Kind("volatility", 0.005)
VOLATILITY = Kind("volatility", 0.05, 0.5)  # of a price or an intensity
CORRELATION = Kind("correlation", 1.0, 2.0)
SPOT = Kind("spot", 0.0, math.inf)
DIVIDEND_YIELD = Kind("dividend_yield", 0.05)
RECOVERY = Kind("recovery", 0.4, 1.0)


class MarketEntry(Section):
    """This is one named entry of the market, such as a currency's rates or a counterparty's credit."""

    numbers: ClassVar[Mapping[str, Kind]]  # every numeric field, in the order in which results list them

    def fields_named(self, word: str) -> list[str]:
        """Return the field of this name, or the fields of this kind."""
        return [field for field, kind in self.numbers.items() if word in (field, kind.word)]

    @property
    def priced_fields(self) -> list[str]:
        """Return the fields that the prices of bonds, forwards and CDS determine."""
        return self.fields_named(SPOT.word)

    def is_by_pillar(self, field: str) -> bool:
        return isinstance(getattr(self, field), dict)


def tenor_of(text: str) -> Tenor:
    """Return a quote's tenor, which may be written in years."""
    parsed = parse_time(text)
    if isinstance(parsed, float) and (12 * parsed).is_integer():
        parsed = Tenor(int(12 * parsed), 0)
    if not isinstance(parsed, Tenor) or min(parsed) != 0 or max(parsed) == 0:
        raise ValueError("expected a tenor such as 2W, 18M or 5Y")
    return parsed


def _checked(check: Callable[[str], object]) -> AfterValidator:
    """Return a validator that runs this check on a text, and keeps the text as it was written."""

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


def need_one(section: Section, first: str, second: str) -> None:
    """Raise a ValueError unless exactly one of the two keys is given."""
    given = [getattr(section, key) is not None for key in (first, second)]
    if all(given):
        raise ValueError(f"has both `{first}` and `{second}`; keep one")
    if not any(given):
        raise ValueError(f"`{first}` is missing; add it, or `{second}`")


class QuoteConventionsSpec(Section):
    """These are the conventions of the quoted swaps. What is left out is as usual for the currency or the index."""

    calendar: Annotated[str, _checked(conventions.calendar)] | None = None
    spot_lag: int | None = Field(default=None, ge=0, le=10)
    business_rule: Annotated[str, _checked(conventions.business_rule)] | None = None
    fixed_frequency: Frequency | None = None
    fixed_day_count: Annotated[str, _checked(conventions.day_counter)] | None = None
    float_frequency: Frequency | None = None


class RateCurveSpec(MarketEntry):
    """This is a curve that is given by zero rates, or fitted to par swap rates."""

    zero_rates: Annotated[dict[Time, Rate], Flat, Field(min_length=1)] | None = None
    swap_rates: SwapRates | None = None
    quote_conventions: QuoteConventionsSpec | None = None

    numbers: ClassVar = {"zero_rates": CURVE, "swap_rates": CURVE}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        need_one(self, "zero_rates", "swap_rates")
        if self.quote_conventions and self.zero_rates:
            raise ValueError("`quote_conventions` apply only to `swap_rates`; remove them")
        return self


MeanReversion = Annotated[float, Field(ge=-0.1, le=10)]
CurveFitter = Callable[[RateCurveSpec], Curve]
CREDIT_CURVE = {"hazard_rates": SPREAD, "cds_spreads": SPREAD}
_ANY_CURVE = StepCurve.flat(0.0)  # a model's factors do not depend on its curve


class ModelSpec(MarketEntry):
    if TYPE_CHECKING:  # each model declares it as a Literal, and so decides its place in a dump
        model: Any  # not str, since a subclass may not narrow the type of a mutable field


class RatesSpec(ModelSpec):
    """This is a model of a currency's rates. One that is given its curve derives from `FittedRatesSpec`."""

    @abstractmethod
    def curve(self, fit: CurveFitter) -> Curve:
        """Return today's discount curve. `fit` builds one from an entry's zero rates or swap rates."""

    @abstractmethod
    def build(self, curve: Curve) -> HullWhite | G2pp:
        """Return the engine's model, on this curve for today."""

    @property
    def curve_inputs(self) -> list[str]:
        """Return the fields that today's curve depends on."""
        return list(self.numbers)

    @property
    def priced_fields(self) -> list[str]:
        return self.fields_named(CURVE.word)

    @property
    def has_second_factor(self) -> bool:
        return len(self.build(_ANY_CURVE).factors) > 1


class FittedRatesSpec(RateCurveSpec, RatesSpec):
    """This is a model of rates on the curve that its `zero_rates` or `swap_rates` give."""

    def curve(self, fit: CurveFitter) -> Curve:
        return fit(self)

    @property
    def curve_inputs(self) -> list[str]:
        return list(RateCurveSpec.numbers)

    @model_validator(mode="after")
    def _no_floating_terms(self) -> Self:
        if self.quote_conventions and self.quote_conventions.float_frequency:
            raise ValueError("`float_frequency` has no effect on a curve that discounts its own swaps; remove it")
        return self


class CreditSpec(ModelSpec):
    """This is the credit of a firm or, with `members`, of a common shock in which several firms default together.

    If it has a curve, the model's survival probabilities from today must be that curve's.
    """

    recovery: Fraction | None = None
    members: Annotated[list[Name], OneOrMany] = Field(default_factory=list)
    hazard_rates: Annotated[dict[Time, Intensity], Flat, Field(min_length=1)] | None = None
    cds_spreads: CdsSpreads | None = None
    cds_currency: Name | None = None

    numbers: ClassVar = {**CREDIT_CURVE, "recovery": RECOVERY}
    needs_curve: ClassVar[bool] = False

    @abstractmethod
    def build(self, curve: StepCurve | None) -> StepCurve | Cir:
        """Return the engine's model of the default intensity, given the entry's hazard curve if it has one."""

    @property
    def has_curve(self) -> bool:
        return bool(self.hazard_rates or self.cds_spreads)

    @property
    def is_random(self) -> bool:
        return isinstance(self.build(_ANY_CURVE if self.has_curve else None), Cir)

    def fields_named(self, word: str) -> list[str]:
        """Return the fields of this name or kind. Where there is a curve, it alone sets the spread."""
        return list(CREDIT_CURVE) if word == SPREAD.word and self.has_curve else super().fields_named(word)

    @property
    def priced_fields(self) -> list[str]:
        return self.fields_named(SPREAD.word)

    @model_validator(mode="after")
    def _name_or_shock(self) -> Self:
        if self.members and self.recovery is not None:
            raise ValueError("a common shock has no recovery, as each member has its own; remove it")
        if not self.members and self.recovery is None:
            raise ValueError("`recovery` is missing; add it")
        return self

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.has_curve or self.needs_curve:
            need_one(self, "hazard_rates", "cds_spreads")
        if self.cds_currency and not self.cds_spreads:
            raise ValueError("`cds_currency` applies only to `cds_spreads`; remove it")
        if self.cds_spreads and self.members:
            raise ValueError("a common shock has no CDS; give it `hazard_rates`")
        if self.cds_spreads and self.recovery == 1:
            raise ValueError("a CDS pays nothing at a recovery of 100%; lower it")
        return self
