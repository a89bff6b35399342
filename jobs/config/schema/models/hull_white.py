"""Hull-White: one Gaussian factor, on a given curve."""

from typing import ClassVar, Literal

from xva_cluster._xva.models.curves import Curve
from xva_cluster._xva.models.rates import HullWhite

from ....inputs.fields import RateVolatility
from ..market_entries import MEAN_REVERSION, RATE_VOLATILITY, FittedRatesSpec, MeanReversion


class HullWhiteSpec(FittedRatesSpec):
    """This is the Hull-White model: a short rate with one Gaussian factor, fitted to the given curve."""

    model: Literal["hull_white"]
    mean_reversion: MeanReversion
    volatility: RateVolatility

    numbers: ClassVar = {**FittedRatesSpec.numbers, "mean_reversion": MEAN_REVERSION, "volatility": RATE_VOLATILITY}

    def build(self, curve: Curve) -> HullWhite:
        return HullWhite(curve, self.mean_reversion, self.volatility)


MODEL = HullWhiteSpec
