"""The whole market, under the base currency's risk-neutral measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xva.arrays import Floats
from xva.errors import ModelError
from xva.market.cholesky import semidefinite_cholesky
from xva.market.credit import Credit
from xva.market.curves import Curve
from xva.market.rates import HullWhite


@dataclass(frozen=True)
class Fx:
    """d ln X = (r_base - r_foreign - volatility^2 / 2) dt + volatility dW, in base units per foreign unit."""

    spot: float
    volatility: float


@dataclass(frozen=True)
class Equity:
    """d ln S = (r - dividend_yield - volatility^2 / 2) dt + volatility dW in its own currency, under that measure."""

    currency: str
    spot: float
    volatility: float
    dividend_yield: float = 0.0


@dataclass(frozen=True)
class Projection:
    """An index's forward curve. Its spread over the discount curve does not move."""

    currency: str
    curve: Curve


@dataclass(frozen=True)
class Market:
    """`correlations` link the Brownian motions of factors named `rates.EUR`, `fx.USD`, `equity.X`, `credit.Y`."""

    base_currency: str
    rates: Mapping[str, HullWhite]
    fx: Mapping[str, Fx] = field(default_factory=dict)
    credit: Mapping[str, Credit] = field(default_factory=dict)
    correlations: Mapping[frozenset[str], float] = field(default_factory=dict)
    equities: Mapping[str, Equity] = field(default_factory=dict)
    projections: Mapping[str, Projection] = field(default_factory=dict)  # by index name

    @property
    def equity_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.equities))

    @property
    def currencies(self) -> tuple[str, ...]:
        """The base currency, then the others by name."""
        return (self.base_currency, *sorted(self.fx))

    @property
    def correlated_factors(self) -> set[str]:
        return {factor for pair, rho in self.correlations.items() if rho for factor in pair}

    @cached_property
    def rate_mixing(self) -> Floats:
        """[currency, currency]: turns one independent normal per currency into normals correlated as the rates are."""
        return semidefinite_cholesky(self.correlation_matrix([f"rates.{currency}" for currency in self.currencies]))

    def spot(self, currency: str) -> float:
        return 1.0 if currency == self.base_currency else self.fx[currency].spot

    def quanto_drift(self, currency: str) -> float:
        """The drift -rho sigma sigma_X that a foreign rate gains under the base measure."""
        if currency == self.base_currency:
            return 0.0
        rho = self.correlations.get(frozenset((f"rates.{currency}", f"fx.{currency}")), 0.0)
        return -rho * self.rates[currency].volatility * self.fx[currency].volatility

    def correlation_matrix(self, factors: Sequence[str]) -> Floats:
        position = {factor: k for k, factor in enumerate(factors)}
        matrix = np.eye(len(factors))
        for (first, second), rho in self.correlations.items():
            if first in position and second in position:
                matrix[position[first], position[second]] = matrix[position[second], position[first]] = rho
        return matrix

    def check_correlations(self) -> None:
        factors = sorted(self.correlated_factors)
        if not factors:
            return
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation_matrix(factors))
        if eigenvalues[0] < -1e-12 * len(factors):
            weights = np.abs(eigenvectors[:, 0])
            involved = [factors[k] for k in np.argsort(-weights)[:5] if weights[k] > 0.2 * weights.max()]
            scale = np.floor(1000 / (1 - eigenvalues[0])) / 1000
            raise ModelError(
                f"the correlation matrix is not positive semi-definite (smallest eigenvalue {eigenvalues[0]:.3g}). "
                f"The conflict lies mostly among {', '.join(involved)}; pairs not listed count as 0. "
                f"Revise those pairs, or multiply every correlation by {scale:g}",
                ("correlations",),
            )
