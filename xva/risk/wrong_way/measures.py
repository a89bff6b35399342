"""The wrong-way measures, one for each step of the grid, and the correlations of credit with the market.

The source is Brigo and Vrins 2016, as set out in Mekkaoui 2024, section 4.2. The density is the latter's eq. (4.9),
without the discount factor, and the drift is its eq. (4.18), taken here over a finite step. Below, y is a CIR driver
and s its volatility.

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
    """Return the names among a pair of correlated factors."""
    return [factor.removeprefix("credit.") for factor in pair if factor.startswith("credit.")]


def independent_market(market: Market) -> Market:
    """Return the market without its correlations between a name and a market factor.

    The two diagonal blocks that are left are still positive semi-definite.
    """
    correlations = {pair: rho for pair, rho in market.correlations.items() if len(credit_names(pair)) != 1}
    return replace(market, correlations=correlations)


@dataclass(frozen=True)
class CreditLinks:
    """The correlations of some names' Brownian motions with the market factors."""

    market: Market
    correlations: Mapping[str, Floats]  # [market factor], by each name that has any
    used: list[int]  # the market factors that are correlated with some name

    @classmethod
    def of(cls, market: Market, names: Sequence[str]) -> Self:
        correlations = market.model.credit_correlations(names)
        return cls(market, correlations, np.flatnonzero(np.any([*correlations.values()], axis=0)).tolist())

    def explained(self, names: Sequence[str]) -> float:
        """Return the largest share of variance that the market explains in a mix of these names' Brownian motions.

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


class WrongWayMeasure(NamedTuple):
    """The wrong-way measures of one credit event, by step."""

    chances: Floats  # [step]: E[w]
    drifts: list[tuple[Floats, Floats]]  # by linked driver: its correlations [used factor], and [step, earlier step]
    variances: Floats  # [step], of the log of the market's density


@dataclass(frozen=True)
class WrongWayMeasures:
    """The source of each credit event's wrong-way measures on a grid."""

    links: CreditLinks
    times: Floats
    bank: Bank | None
    is_accurate: bool  # whether time is integrated by the accurate rule

    def event(self, path_sum: ExposureSum, counterparty: str) -> CreditEvent:
        """Return the event that weights each step of this counterparty's sum."""
        bank = (self.bank.name,) if self.bank else ()
        first_to_default = self.bank is not None and self.bank.first_to_default
        return path_sum.event(self._drivers[counterparty], bank, first_to_default)

    def of(self, event: CreditEvent, steps: slice = slice(None)) -> WrongWayMeasure:
        """Return the event's measures at these steps.

        The drifts are those of the standardised Brownian moves, and are taken in the middle of each earlier step.
        """
        chances = self._chances(event)
        linked = [name for name in event.drivers if name in self.links.correlations]
        hazards = np.diff(self._hazard(event.defaulting))[steps, None]
        seen_hazards = hazards
        driver_terms = []
        for name in linked:
            model = self.links.market.credit[name].intensity
            assert isinstance(model, Cir)
            terms, term_index = self._terms
            level, loading = model.exponents(terms)
            frozen = model.forward(self._middles).clip(min=0)  # the intensity at the curve's hazard rate
            start = term_index[:-1][steps]
            end = term_index[1:][steps]
            if name in event.defaulting:
                shifts = np.diff(model.shift_integral(self.times) - model.integral(self.times))[steps, None]
                seen_hazards = (
                    seen_hazards + shifts + level[start] - level[end] + (loading[end] - loading[start]) * frozen
                )
            driver_terms.append(
                (name, loading[start], loading[end], model.diffusion(frozen) * np.sqrt(np.diff(self.times)))
            )
        drifts = []
        for name, to_start, to_end, size in driver_terms:
            if name in event.defaulting:
                # Within its own step, the hazard that has already passed counts too.
                # Mekkaoui 2024, eq. (4.18), for a default within a step.
                slope = (to_end - to_start) / np.expm1(
                    np.where(to_start > 0, seen_hazards, hazards).clip(1e-30, 50)
                ) - to_start
                slope *= hazards > 0
            elif event.defaulting or self.is_accurate:
                slope = -(to_start + to_end) / 2
            else:
                slope = -to_start
            drifts.append((self.links.correlations[name][self.links.used], slope * size))
        variances = np.zeros(len(hazards))
        for rho, drift in drifts:
            for other_rho, other in drifts:
                variances += (drift * other) @ ((rho @ self.loadings[1]) * (other_rho @ self.loadings[1])).sum(axis=1)
        return WrongWayMeasure(chances[steps], drifts, variances)

    @cached_property
    def loadings(self) -> tuple[list[str], Floats]:
        return self.links.loadings(self.times)

    def _chances(self, event: CreditEvent) -> Floats:
        """Return the event's probability in each step, E[w], from today's curves."""
        alive = np.exp(-self._hazard(event.surviving))
        if not event.defaulting:
            return (alive[:-1] + alive[1:]) / 2 if self.is_accurate else alive[:-1]
        return -np.diff(np.exp(-self._hazard(event.defaulting))) * (alive[:-1] + alive[1:]) / 2

    def _hazard(self, drivers: Sequence[str]) -> Floats:
        """Return the sum of these drivers' cumulative hazards at each date, from today's curves."""
        credit = self.links.market.credit
        return sum((credit[name].intensity.integral(self.times) for name in drivers), np.zeros(len(self.times)))

    @property
    def _middles(self) -> Floats:
        return (self.times[:-1] + self.times[1:]) / 2

    @cached_property
    def _terms(self) -> tuple[Floats, np.ndarray]:
        """Return the distinct times from a step's middle to a date, and an index [date, step] into them.

        The time is 0 where the date comes first. Few are distinct, so the CIR exponents are cheap to compute on them.
        """
        return np.unique((self.times[:, None] - self._middles).clip(min=0).round(12), return_inverse=True)

    @cached_property
    def _drivers(self) -> dict[str, tuple[str, ...]]:
        return drivers_of(self.links.market, self.links.market.credit)
