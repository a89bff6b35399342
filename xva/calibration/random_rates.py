"""What a currency's random rates add to the implied volatility of options on a share.

The forward is S / P(t, T) less dividends, so it moves with the bond. If s is the implied volatility with rates held at
today's curve, and v that with them random,

    v^2 = s^2 + 2 s c + w,    c = Cov(W(T), int_0^T r) / T,    w = Var(int_0^T r) / T,

where W is the share's Brownian motion. That is exact for a flat volatility. Under a smile each option has its own s,
which is an approximation. docs/methods/valuation.md describes it, and writes u for s and q for v.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Floats
from ..models.gaussian import DISCOUNT
from ..models.market import Market


@dataclass(frozen=True)
class RandomRates:
    """The terms c and w by which random rates change each option's implied variance."""

    covariance: Floats  # c, by option
    variance: Floats  # w, by option

    @classmethod
    def of(cls, market: Market, equity: str, expiries: Floats) -> Self:
        """Return the terms for options on this equity. Expiries are in years."""
        # At a volatility of 1, the random part of ln S is W + int r. That of ln(discount) is -int r.
        unit = replace(market, equities={equity: replace(market.equities[equity], volatility=1.0)})
        model = unit.of_equities([equity]).model
        share, discount = model.unit_forms([model.equity_row(equity), model.rows[DISCOUNT]])
        covariance = model.covariance(0.0, expiries, share + discount, -discount)
        return cls(covariance / expiries, model.variance(0.0, expiries, discount) / expiries)

    def added(self, volatilities: Floats) -> Floats:
        """Return the implied volatility v with random rates, given s with rates held at today's curve."""
        return np.sqrt(volatilities**2 + 2 * volatilities * self.covariance + self.variance)

    def removed(self, volatilities: Floats) -> Floats:
        """Return the larger s that gives each volatility v, or NaN where no positive one does."""
        with np.errstate(invalid="ignore"):
            root = np.sqrt(volatilities**2 + self.covariance**2 - self.variance) - self.covariance
        return np.where(root > 0, root, np.nan)
