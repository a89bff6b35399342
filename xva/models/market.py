"""The whole market, under the base currency's risk-neutral measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import ModelError
from .credit import Credit
from .curves import Curve
from .factors import Factor
from .gaussian import Asset, GaussianModel, correlation_matrix
from .local_volatility import LocalVolatility
from .rates import GaussianRates, dot


@dataclass(frozen=True)
class Fx:
    """An FX rate X, in base units per foreign unit.

    It follows d ln X = (r_base - r_foreign - volatility^2 / 2) dt + volatility dW.
    """

    spot: float
    volatility: float


@dataclass(frozen=True)
class Equity:
    """A share price S in `currency`.

    Under that currency's risk-neutral measure, d ln S = (r - dividend_yield - volatility^2 / 2) dt + volatility dW.
    """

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
    """The parameters of every currency, FX rate, equity and credit name.

    `correlations` link the Brownian motions of factors named like `rates.EUR`, `fx.USD`, `equity.X` and `credit.Y`. A
    currency's second rate factor is `rates2.EUR`, and its correlation with the first is in the currency's model.
    """

    base_currency: str
    rates: Mapping[str, GaussianRates]
    fx: Mapping[str, Fx] = field(default_factory=dict)
    credit: Mapping[str, Credit] = field(default_factory=dict)
    correlations: Mapping[frozenset[str], float] = field(default_factory=dict)
    equities: Mapping[str, Equity] = field(default_factory=dict)
    projections: Mapping[str, Projection] = field(default_factory=dict)  # by index name

    @cached_property
    def model(self) -> GaussianModel:
        """The law of the rates and assets, which is all that pricing and simulation know of their parameters."""
        base = self.base_currency
        assets = []
        for currency in self.currencies[1:]:
            fx = self.fx[currency]
            noise = Factor(0.0, fx.volatility)
            assets.append(Asset(f"fx.{currency}", base, fx.spot, {base: 1, currency: -1}, 0.0, noise))
        for name in self.equity_names:
            equity = self.equities[name]
            noise = Factor(0.0, equity.volatility)
            accruals = {equity.currency: 1}
            assets.append(Asset(f"equity.{name}", equity.currency, equity.spot, accruals, equity.dividend_yield, noise))
        return GaussianModel(base, self.rates, self.rate_factors, assets, self._all_correlations, self.credit)

    def of_equities(self, names: Sequence[str]) -> "Market":
        """Return the market of these equities alone. Their one currency is its base, so it has no quanto drift."""
        currency = self.equities[names[0]].currency
        factors = {*self.factor_names(currency), *(f"equity.{name}" for name in names)}
        correlations = {pair: rho for pair, rho in self.correlations.items() if pair <= factors}
        equities = {name: self.equities[name] for name in names}
        return Market(currency, {currency: self.rates[currency]}, correlations=correlations, equities=equities)

    @property
    def equity_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.equities))

    @property
    def has_local_volatility(self) -> Mask:
        """A mask over `equity_names` of the equities that have a local volatility."""
        return np.array([self.equities[name].local is not None for name in self.equity_names], dtype=bool)

    @property
    def currencies(self) -> tuple[str, ...]:
        """The base currency, then the others by name."""
        return (self.base_currency, *sorted(self.fx))

    def bonds(self, currency: str, time: ArrayLike, maturities: Floats, factors: Sequence[Any] = ()) -> Floats:
        """Return the prices [maturity, path or 1] of zero bonds at `time`.

        `factors` are the values of the currency's rate factors, by default 0.
        """
        level, loadings = self.model.log_bond(currency, time, maturities)
        return np.exp(level[:, None] - (dot(loadings[..., None], factors) if len(factors) else 0))

    @cached_property
    def two_factor_currencies(self) -> tuple[str, ...]:
        return tuple(currency for currency in self.currencies if len(self.rates[currency].factors) > 1)

    @cached_property
    def rate_factors(self) -> dict[str, tuple[str, Factor]]:
        """Each rate factor's currency and process, by name. All first factors come before the second ones."""
        first = {f"rates.{name}": (name, self.rates[name].factors[0]) for name in self.currencies}
        return first | {f"rates2.{name}": (name, self.rates[name].factors[1]) for name in self.two_factor_currencies}

    def factor_names(self, currency: str) -> list[str]:
        return [f"rates.{currency}", f"rates2.{currency}"][: len(self.rates[currency].factors)]

    def factors_of(self, currency: str, by_name: Mapping[str, Any]) -> list[Any]:
        """Return the values of a currency's rate factors from `by_name`, with 0 for a factor that it lacks."""
        return [by_name.get(name, 0.0) for name in self.factor_names(currency)]

    @property
    def correlated_factors(self) -> set[str]:
        return {factor for pair, rho in self._all_correlations.items() if rho for factor in pair}

    @cached_property
    def _all_correlations(self) -> Mapping[frozenset[str], float]:
        within = {frozenset(self.factor_names(name)): rates.correlation for name, rates in self.rates.items()}
        return {**self.correlations, **{pair: rho for pair, rho in within.items() if rho}}

    def spot(self, currency: str) -> float:
        return 1.0 if currency == self.base_currency else self.fx[currency].spot

    def correlation_matrix(self, factors: Sequence[str]) -> Floats:
        return correlation_matrix(self._all_correlations, factors)

    def check_correlations(self) -> None:
        """Raise a `ModelError` that suggests a remedy if the correlation matrix is not positive semi-definite."""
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
