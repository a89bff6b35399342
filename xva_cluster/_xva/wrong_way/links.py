"""The correlations of credit with the market, and the market's moves as they see them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.market.gaussian_step import linear_step, price_factors, row_names
from xva_cluster._xva.market.market import Market

_JITTER = 1e-10  # on the diagonal of a correlation matrix, which may be singular


def credit_names(pair: frozenset[str]) -> list[str]:
    return [factor.removeprefix("credit.") for factor in pair if factor.startswith("credit.")]


def independent_market(market: Market) -> Market:
    """Without the pairs of a name and a market factor. The two blocks that are left are positive semi-definite."""
    kept = {pair: rho for pair, rho in market.correlations.items() if len(credit_names(pair)) != 1}
    return replace(market, correlations=kept)


@dataclass(frozen=True)
class Links:
    market: Market
    correlations: Mapping[str, Floats]  # [market factor], by each name that has any
    used: list[int]  # the market factors that some name has one with

    @classmethod
    def of(cls, market: Market, names: Sequence[str]) -> Self:
        place, wanted, found = {factor: k for k, factor in enumerate(_factors(market))}, set(names), dict[str, Floats]()
        for pair, rho in market.correlations.items():
            if rho and len(own := credit_names(pair)) == 1 and own[0] in wanted:
                found.setdefault(own[0], np.zeros(len(place)))[place[min(pair & place.keys())]] = rho
        return cls(market, found, np.flatnonzero(np.any([*found.values()], axis=0)).tolist())

    def explained(self, names: Sequence[str]) -> float:
        """The largest share of variance that the market explains in a mix of these names' Brownian motions.

        Above 1, no correlation matrix has these pairs while the names are uncorrelated with one another.
        """
        rows = [self._whitening @ self.correlations[name] for name in names if name in self.correlations]
        return float(np.linalg.norm(rows, 2) ** 2) if rows else 0.0

    def loadings(self, times: Floats) -> tuple[list[str], Floats]:
        """Names of the paths' own normals, and A [step, used factor, normal].

        Given the market, a name's standardised Brownian move over a step has the mean correlations @ A @ normals.
        That is linear in the correlations, so A comes from one stand-in name a factor, with a correlation of 1.
        """
        factors, normals = _factors(self.market), row_names(self.market)
        pairs = {pair: rho for pair, rho in self.market.correlations.items() if not credit_names(pair)}
        pairs |= {frozenset((factors[k], f"credit.{k}")): 1.0 for k in self.used}
        market, speeds = replace(self.market, correlations=pairs), dict.fromkeys(map(str, self.used), 0.0)
        lengths, kind = np.unique(np.diff(times).round(12), return_inverse=True)
        rows = np.stack([linear_step(market, step, speeds)[1][len(normals) :, : len(normals)] for step in lengths])
        drawn = np.flatnonzero(rows.any(axis=(0, 1)))
        return [normals[k] for k in drawn], rows[..., drawn][kind]

    @cached_property
    def _whitening(self) -> Floats:
        matrix = self.market.correlation_matrix(_factors(self.market))
        return np.linalg.inv(np.linalg.cholesky(matrix + _JITTER * np.eye(len(matrix))))


def _factors(market: Market) -> list[str]:
    return [*market.rate_factors, *price_factors(market)]
