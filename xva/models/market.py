"""The whole market, under the base currency's risk-neutral measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import ModelError
from .cholesky import semidefinite_cholesky
from .credit import Credit
from .curves import Curve
from .local_volatility import LocalVolatility
from .rates import GaussianRates, HullWhite, dot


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
    local: LocalVolatility | None = None  # then `volatility` is only a typical one


@dataclass(frozen=True)
class Projection:
    """An index's forward curve. Its spread over the discount curve does not move."""

    currency: str
    curve: Curve


@dataclass(frozen=True)
class Market:
    """`correlations` link the Brownian motions of factors named `rates.EUR`, `fx.USD`, `equity.X`, `credit.Y`.

    A currency's second rate factor is `rates2.EUR`, and its model has its correlation with the first.
    """

    base_currency: str
    rates: Mapping[str, GaussianRates]
    fx: Mapping[str, Fx] = field(default_factory=dict)
    credit: Mapping[str, Credit] = field(default_factory=dict)
    correlations: Mapping[frozenset[str], float] = field(default_factory=dict)
    equities: Mapping[str, Equity] = field(default_factory=dict)
    projections: Mapping[str, Projection] = field(default_factory=dict)  # by index name

    @property
    def equity_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.equities))

    @property
    def has_local_volatility(self) -> Mask:
        """By position in `equity_names`."""
        return np.array([self.equities[name].local is not None for name in self.equity_names], dtype=bool)

    @property
    def currencies(self) -> tuple[str, ...]:
        """The base currency, then the others by name."""
        return (self.base_currency, *sorted(self.fx))

    def bonds(self, currency: str, time: ArrayLike, maturities: Floats, factors: Sequence[Any] = ()) -> Floats:
        """[maturity, path or 1], at these values of the currency's factors, by default 0."""
        level, loadings = self.rates[currency].bond(time, maturities)
        return np.exp(level[:, None] - (dot(loadings[..., None], factors) if len(factors) else 0))

    @cached_property
    def two_factor_currencies(self) -> tuple[str, ...]:
        return tuple(currency for currency in self.currencies if len(self.rates[currency].factors) > 1)

    @cached_property
    def rate_factors(self) -> dict[str, tuple[str, HullWhite]]:
        """Each one's currency and model, by name: every currency's first factor, and then the second ones."""
        first = {f"rates.{name}": (name, self.rates[name].factors[0]) for name in self.currencies}
        return first | {f"rates2.{name}": (name, self.rates[name].factors[1]) for name in self.two_factor_currencies}

    def factor_names(self, currency: str) -> list[str]:
        return [f"rates.{currency}", f"rates2.{currency}"][: len(self.rates[currency].factors)]

    def factors_of(self, currency: str, by_name: Mapping[str, Any]) -> list[Any]:
        """This currency's values among those of some rate factors; 0 for one that has none."""
        return [by_name.get(name, 0.0) for name in self.factor_names(currency)]

    @property
    def correlated_factors(self) -> set[str]:
        return {factor for pair, rho in self._all_correlations.items() if rho for factor in pair}

    @cached_property
    def _all_correlations(self) -> Mapping[frozenset[str], float]:
        own = {frozenset(self.factor_names(name)): model.correlation for name, model in self.rates.items()}
        return {**self.correlations, **{pair: rho for pair, rho in own.items() if rho}}

    @cached_property
    def rate_mixing(self) -> Floats:
        """Turns one independent normal per rate factor into normals correlated as those are."""
        return semidefinite_cholesky(self.correlation_matrix(list(self.rate_factors)))

    def spot(self, currency: str) -> float:
        return 1.0 if currency == self.base_currency else self.fx[currency].spot

    def quanto_drift(self, factor: str, volatility: float, currency: str) -> float:
        """The drift -rho sigma sigma_X that a factor of this currency gains under the base measure."""
        fx_volatility = 0.0 if currency == self.base_currency else self.fx[currency].volatility
        return -self.correlations.get(frozenset((factor, f"fx.{currency}")), 0.0) * volatility * fx_volatility

    def quanto_drifts(self, currency: str) -> list[float]:
        """Of each factor of its rate."""
        return [
            self.quanto_drift(name, own.volatility, currency)
            for name, own in zip(self.factor_names(currency), self.rates[currency].factors, strict=True)
        ]

    def correlation_matrix(self, factors: Sequence[str]) -> Floats:
        position = {factor: k for k, factor in enumerate(factors)}
        matrix = np.eye(len(factors))
        for (first, second), rho in self._all_correlations.items():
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
