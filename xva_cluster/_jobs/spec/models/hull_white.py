"""Hull-White: one Gaussian factor, on a given curve."""

from typing import ClassVar, Literal

from xva_cluster._jobs.spec.fields import RateVolatility
from xva_cluster._jobs.spec.market_entry import MEAN_REVERSION, RATE_VOLATILITY
from xva_cluster._jobs.spec.market_model import FittedRatesSpec, MeanReversion
from xva_cluster._xva.market.curves import Curve
from xva_cluster._xva.market.rates import HullWhite


class HullWhiteSpec(FittedRatesSpec):
    model: Literal["hull_white"]
    mean_reversion: MeanReversion
    volatility: RateVolatility

    numbers: ClassVar = {**FittedRatesSpec.numbers, "mean_reversion": MEAN_REVERSION, "volatility": RATE_VOLATILITY}

    def build(self, curve: Curve) -> HullWhite:
        return HullWhite(curve, self.mean_reversion, self.volatility)


MODEL = HullWhiteSpec
