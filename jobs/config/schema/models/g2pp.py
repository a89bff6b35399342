"""G2++: two correlated Gaussian factors, on a given curve."""

from typing import ClassVar, Literal

from pydantic import Field

from xva_cluster._xva.models.curves import Curve
from xva_cluster._xva.models.rates import G2pp

from ....inputs.fields import RateVolatility
from ..market_entries import CORRELATION, MEAN_REVERSION, RATE_VOLATILITY, FittedRatesSpec, MeanReversion


class G2ppSpec(FittedRatesSpec):
    """This is the G2++ model: a short rate with two correlated Gaussian factors, fitted to the given curve."""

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
        return G2pp(
            curve, self.mean_reversion_1, self.volatility_1, self.mean_reversion_2, self.volatility_2, self.correlation
        )


MODEL = G2ppSpec
