"""A CIR default intensity. A name that has a curve too is shifted to fit it."""

from typing import ClassVar, Literal

from pydantic import Field

from xva_cluster._xva.models.credit import Cir
from xva_cluster._xva.models.curves import StepCurve

from ....inputs.fields import Intensity, Volatility
from ..market_entries import CREDIT_CURVE, MEAN_REVERSION, RECOVERY, SPREAD, VOLATILITY, CreditSpec


class CirSpec(CreditSpec):
    """This is a Cox-Ingersoll-Ross default intensity. If the name has a curve too, it is shifted to fit it (CIR++)."""

    model: Literal["cir"]
    intensity: Intensity
    mean_reversion: float = Field(ge=0, le=10)
    long_run: Intensity
    volatility: Volatility

    numbers: ClassVar = {
        **CREDIT_CURVE,
        "intensity": SPREAD,
        "long_run": SPREAD,
        "mean_reversion": MEAN_REVERSION,
        "volatility": VOLATILITY,
        "recovery": RECOVERY,
    }

    def build(self, curve: StepCurve | None) -> Cir:
        return Cir(self.intensity, self.mean_reversion, self.long_run, self.volatility, curve)

    @property
    def priced_fields(self) -> list[str]:
        return super().priced_fields + ([] if self.has_curve else ["mean_reversion"])


MODEL = CirSpec
