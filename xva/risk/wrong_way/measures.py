"""The correlations of credit with the market, and the market's moves as they see them.

The wrong-way measures, one for each step of the grid.

An adjustment is sum_i E[w_i D_i E_i+], with w_i a chance of default or of survival along the path. That is
sum_i E[w_i] E_i[D_i E_i+] under the measure with density w_i / E[w_i], in which each CIR driver's Brownian motion
gains the drift s sqrt(y) d ln E_u[w_i] / dy. With a and b the driver's loadings D from u to the step's start and end,

    default in the step:  s sqrt(y) [(b - a) / (exp(H) - 1) - a],  H being the step's hazard as seen from u
    survival:            -s sqrt(y) a to the step's start, and b in place of a to its end.

The approximation freezes y(u) at its forward rate, which is the intensity frozen at the curve's hazard rate. The drift
is then a number for each pair of steps, and the density of the market alone is lognormal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...adjustments.path_sums import CreditEvent, ExposureSum
from ...arrays import Floats
from ...models.credit import Cir
from ...models.market import Market
from ...models.survival import drivers_of
from ...simulation.hazards import Bank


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
        found = market.model.credit_correlations(names)
        return cls(market, found, np.flatnonzero(np.any([*found.values()], axis=0)).tolist())

    def explained(self, names: Sequence[str]) -> float:
        """The largest share of variance that the market explains in a mix of these names' Brownian motions.

        Above 1, no correlation matrix has these pairs while the names are uncorrelated with one another.
        """
        linked = [self.correlations[name] for name in names if name in self.correlations]
        return self.market.model.explained_variance(linked)

    def loadings(self, times: Floats) -> tuple[list[str], Floats]:
        """Return the names of the paths' normals that matter, and A [step, used factor, normal].

        Given the market, a name's standardised Brownian move over a step has the mean correlations @ A @ normals.
        """
        model = self.market.model
        loadings = model.brownian_loadings(times[:-1], times[1:], self.used)
        is_drawn = np.count_nonzero(loadings, axis=(0, 1)) > 0
        return [name for name, row in model.rows.items() if is_drawn[row]], loadings[..., is_drawn]


class Measure(NamedTuple):
    chances: Floats  # [step]: E[w]
    drifts: list[tuple[Floats, Floats]]  # by linked driver: its correlations [used factor], and [step, earlier step]
    variances: Floats  # [step], of the log of the market's density


@dataclass(frozen=True)
class Measures:
    links: Links
    times: Floats
    bank: Bank | None
    is_accurate: bool  # the rule for integrating over time

    def event(self, path_sum: ExposureSum, counterparty: str) -> CreditEvent:
        """Return the event that weights each step of this counterparty's sum."""
        bank = (self.bank.name,) if self.bank else ()
        first_to_default = self.bank is not None and self.bank.first_to_default
        return path_sum.event(self._drivers[counterparty], bank, first_to_default)

    def of(self, event: CreditEvent, steps: slice = slice(None)) -> Measure:
        """At these steps. Drifts are of the standardised moves, and are taken in the middle of each earlier step."""
        chances = self._chances(event)
        linked = [name for name in event.drivers if name in self.links.correlations]
        hazards = np.diff(self._hazard(event.defaulting))[steps, None]
        seen = hazards
        parts = []
        for name in linked:
            model = self.links.market.credit[name].intensity
            assert isinstance(model, Cir)
            level, loading = model.exponents(self._terms[0])
            frozen = model.forward(self._middles).clip(min=0)
            start = self._terms[1][:-1][steps]
            end = self._terms[1][1:][steps]
            if name in event.defaulting:
                shifts = np.diff(model.shift_integral(self.times) - model.integral(self.times))[steps, None]
                seen = seen + shifts + level[start] - level[end] + (loading[end] - loading[start]) * frozen
            parts.append((name, loading[start], loading[end], model.diffusion(frozen) * np.sqrt(np.diff(self.times))))
        drifts = []
        for name, first, last, size in parts:
            if name in event.defaulting:
                # Within its own step, the hazard that has already passed counts too.
                slope = (last - first) / np.expm1(np.where(first > 0, seen, hazards).clip(1e-30, 50)) - first
                slope *= hazards > 0
            else:
                slope = -(first + last) / 2 if event.defaulting or self.is_accurate else -first
            drifts.append((self.links.correlations[name][self.links.used], slope * size))
        variances = np.zeros(len(hazards))
        for rho, drift in drifts:
            for other_rho, other in drifts:
                variances += (drift * other) @ ((rho @ self.loadings[1]) * (other_rho @ self.loadings[1])).sum(axis=1)
        return Measure(chances[steps], drifts, variances)

    @cached_property
    def loadings(self) -> tuple[list[str], Floats]:
        return self.links.loadings(self.times)

    def _chances(self, event: CreditEvent) -> Floats:
        alive = np.exp(-self._hazard(event.surviving))
        if not event.defaulting:
            return (alive[:-1] + alive[1:]) / 2 if self.is_accurate else alive[:-1]
        return -np.diff(np.exp(-self._hazard(event.defaulting))) * (alive[:-1] + alive[1:]) / 2

    def _hazard(self, drivers: Sequence[str]) -> Floats:
        credit = self.links.market.credit
        return sum((credit[name].intensity.integral(self.times) for name in drivers), np.zeros(len(self.times)))

    @property
    def _middles(self) -> Floats:
        return (self.times[:-1] + self.times[1:]) / 2

    @cached_property
    def _terms(self) -> tuple[Floats, np.ndarray]:
        """The few distinct times from a step's middle to a date, or 0 if that is earlier, and [date, step] of them."""
        return np.unique((self.times[:, None] - self._middles).clip(min=0).round(12), return_inverse=True)

    @cached_property
    def _drivers(self) -> dict[str, tuple[str, ...]]:
        return drivers_of(self.links.market, self.links.market.credit)
