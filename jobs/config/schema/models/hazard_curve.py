"""A default intensity that is the same on every path."""

from typing import Literal

from xva_cluster._xva.models.curves import StepCurve

from ..market_entries import CreditSpec


class HazardCurveSpec(CreditSpec):
    """This is a default intensity that is the same on every path, given by hazard rates or CDS spreads."""

    model: Literal["curve"]

    needs_curve = True

    def build(self, curve: StepCurve | None) -> StepCurve:
        assert curve is not None
        return curve


MODEL = HazardCurveSpec
