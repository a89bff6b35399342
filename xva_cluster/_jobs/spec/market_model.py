"""What a model of rates or of credit is: its keys in the job, and how they become the engine's model."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field, model_validator

from xva_cluster._jobs.spec.fields import Flat, Fraction, Intensity, Name, OneOrMany, Time
from xva_cluster._jobs.spec.market_entry import CURVE, RECOVERY, SPREAD, MarketEntry
from xva_cluster._jobs.spec.market_quotes import CdsSpreads, RateCurveSpec, need_one
from xva_cluster._xva.market.credit import Cir
from xva_cluster._xva.market.curves import Curve, StepCurve
from xva_cluster._xva.market.rates import G2pp, HullWhite

MeanReversion = Annotated[float, Field(ge=-0.1, le=10)]
CurveFitter = Callable[[RateCurveSpec], Curve]
CREDIT_CURVE = {"hazard_rates": SPREAD, "cds_spreads": SPREAD}
_ANY_CURVE = StepCurve.flat(0.0)  # a model's factors do not depend on its curve


class ModelSpec(MarketEntry):
    if TYPE_CHECKING:  # each model declares it as a Literal, and so decides its place in a dump
        model: str


class RatesSpec(ModelSpec):
    """A model that derives today's curve from its parameters. For any other, see `FittedRatesSpec`."""

    @abstractmethod
    def curve(self, fit: CurveFitter) -> Curve:
        """Today's."""

    @abstractmethod
    def build(self, curve: Curve) -> HullWhite | G2pp:
        """The factors, on today's curve."""

    @property
    def curve_inputs(self) -> list[str]:
        """The fields that today's curve depends on."""
        return list(self.numbers)

    @property
    def priced_fields(self) -> list[str]:
        return self.fields_named(CURVE.word)

    @property
    def has_second_factor(self) -> bool:
        return len(self.build(_ANY_CURVE).factors) > 1


class FittedRatesSpec(RateCurveSpec, RatesSpec):
    """A model on the curve that its `zero_rates` or `swap_rates` give."""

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
    """A name or, with `members`, a common shock. If it has a curve, its survival from today must be that curve's."""

    recovery: Fraction | None = None
    members: Annotated[list[Name], OneOrMany] = Field(default_factory=list)
    hazard_rates: Annotated[dict[Time, Intensity], Flat, Field(min_length=1)] | None = None
    cds_spreads: CdsSpreads | None = None
    cds_currency: Name | None = None

    numbers: ClassVar = {**CREDIT_CURVE, "recovery": RECOVERY}
    needs_curve: ClassVar[bool] = False

    @abstractmethod
    def build(self, curve: StepCurve | None) -> StepCurve | Cir:
        """The default intensity, given the hazard rates of its curve if it has one."""

    @property
    def has_curve(self) -> bool:
        return bool(self.hazard_rates or self.cds_spreads)

    @property
    def is_random(self) -> bool:
        return isinstance(self.build(_ANY_CURVE if self.has_curve else None), Cir)

    def fields_named(self, word: str) -> list[str]:
        """A curve alone sets the spread, whatever the process."""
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
