"""What a currency's random rates add to the implied volatility of options on a share.

The forward is S exp(-q T) / P(t, T), so it moves with the bond. If s is the implied volatility with rates held at
today's curve, and v that with them random,

    v^2 = s^2 + 2 s c + w,    c = sum_k rho_k sigma_k int_0^T B_k(u) du / T,    w = Var(int_0^T r) / T,

over the rate factors k, rho_k being their correlations with the share. That is exact for a flat volatility. Under a
smile each option has its own s, which is an approximation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats
from ..models.market import Market

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class RandomRates:
    covariance: Floats  # c, by option
    variance: Floats  # w

    @classmethod
    def of(cls, market: Market, equity: str, expiries: Floats) -> Self:
        """Expiries are in years."""
        currency = market.equities[equity].currency
        rates = market.rates[currency]
        links = [f"equity.{equity}", *market.factor_names(currency)]
        sizes = market.correlation_matrix(links)[0, 1:] * [own.volatility for own in rates.factors]
        mean_loadings = rates.loadings(expiries[:, None] * (_POINTS + 1) / 2) @ _WEIGHTS / 2
        return cls(sizes @ mean_loadings, rates.integral_variance(expiries) / expiries)

    def added(self, volatilities: Floats) -> Floats:
        """v from s."""
        return np.sqrt(volatilities**2 + 2 * volatilities * self.covariance + self.variance)

    def removed(self, volatilities: Floats) -> Floats:
        """The larger s that gives v, or NaN where no positive one does."""
        with np.errstate(invalid="ignore"):
            found = np.sqrt(volatilities**2 + self.covariance**2 - self.variance) - self.covariance
        return np.where(found > 0, found, np.nan)
