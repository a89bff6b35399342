"""G2++: two correlated Gaussian factors, on a given curve."""

from typing import ClassVar, Literal

from pydantic import Field

from xva_cluster._jobs.spec.fields import RateVolatility
from xva_cluster._jobs.spec.market_entry import CORRELATION, MEAN_REVERSION, RATE_VOLATILITY
from xva_cluster._jobs.spec.market_model import FittedRatesSpec, MeanReversion
from xva_cluster._xva.market.curves import Curve
from xva_cluster._xva.market.rates import G2pp


class G2ppSpec(FittedRatesSpec):
    model: Literal["g2pp"]
    mean_reversion_1: MeanReversion
    volatility_1: RateVolatility
    mean_reversion_2: MeanReversion
    volatility_2: RateVolatility
    correlation: float = Field(ge=-1, le=1)

    numbers: ClassVar = {
        **FittedRatesSpec.numbers,
        "mean_reversion_1": MEAN_REVERSION,
        "mean_reversion_2": MEAN_REVERSION,
        "volatility_1": RATE_VOLATILITY,
        "volatility_2": RATE_VOLATILITY,
        "correlation": CORRELATION,
    }

    def build(self, curve: Curve) -> G2pp:
        factors = self.mean_reversion_1, self.volatility_1, self.mean_reversion_2, self.volatility_2
        return G2pp(curve, *factors, self.correlation)


MODEL = G2ppSpec
