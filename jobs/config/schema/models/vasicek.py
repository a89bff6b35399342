"""Vasicek: dr = mean_reversion (long_run - r) dt + volatility dW from r0, which is Hull-White on its own curve."""

from typing import ClassVar, Literal

from xva_cluster._xva.models.curves import Curve
from xva_cluster._xva.models.rates import HullWhite, VasicekCurve

from ....inputs.fields import Rate, RateVolatility
from ..market_entries import CURVE, MEAN_REVERSION, RATE_VOLATILITY, CurveFitter, MeanReversion, RatesSpec


class VasicekSpec(RatesSpec):
    """This is the Vasicek model of the short rate. Today's curve follows from its parameters."""

    model: Literal["vasicek"]
    r0: Rate
    mean_reversion: MeanReversion
    long_run: Rate
    volatility: RateVolatility

    numbers: ClassVar = {
        "r0": CURVE,
        "long_run": CURVE,
        "mean_reversion": MEAN_REVERSION,
        "volatility": RATE_VOLATILITY,
    }

    def curve(self, fit: CurveFitter) -> Curve:
        return VasicekCurve(self.r0, self.mean_reversion, self.long_run, self.volatility)

    def build(self, curve: Curve) -> HullWhite:
        return HullWhite(curve, self.mean_reversion, self.volatility)

    @property
    def priced_fields(self) -> list[str]:
        return [*super().priced_fields, "mean_reversion"]


MODEL = VasicekSpec
