"""The exercise boundary at a date: the plane in the state y beyond which exercise gains most on average.

The gain is the exercise value less the value of waiting, and is given as claims on y. This is step 2 under "Bermudan
options" in docs/methods/valuation.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Floats, Integers, Mask
from .claims import Claims, Dynamics, Moves, applied, inner

REACH = 7  # deviations within which a boundary is sought
NEVER = 1e3  # a boundary that no state reaches
_SCAN = np.linspace(-REACH, REACH, 15)
_ROUNDS = 3  # of turning the boundary, where the state has several directions


@dataclass(frozen=True)
class ConditionalGain:
    """The mean gain from exercise given z = normal . (y - y's mean), at each of some dates."""

    normal: Floats
    law: Moves  # of y given z
    deviation: Floats  # of z, seen from today
    claims: Claims  # on z
    group: Integers  # each claim's position among the dates
    slopes: Floats  # of the claims on y

    @property
    def direction(self) -> Floats:
        """The change in y's conditional mean for each unit of z, as [date, state]."""
        return self.law.carry[:, :, 0]

    def gains(self, draws: Floats) -> Floats:
        """Return the mean gains at these values of z. Both are [date, draw]."""
        return self.claims.totals(self.group, draws[:, None])

    def gains_and_gradients(self, draws: Floats) -> tuple[Floats, Floats]:
        """Return the mean gains [date, draw], and their mean gradients in y [date, state, draw].

        The d in each N(d) is held still, as the derivatives through it cancel within a call.
        """
        units = self.claims.units(self.group, draws[:, None])
        places = (self.group, np.arange(len(self.group)))
        gains, *gradients = (
            sparse.csr_array((self.claims.amount * multiplier, places), shape=(len(draws), len(units))) @ units
            for multiplier in (1.0, *self.slopes.T)
        )
        return gains, np.stack(gradients, axis=1)

    def boundary(self, rounding: Floats) -> tuple[Floats, Mask]:
        """Return the z above which exercise gains most on average, and whether the gain crosses 0 there.

        A coarse scan brackets it, four finer scans narrow the bracket, and linear interpolation ends the search.
        """
        rows = np.arange(len(rounding))
        points = self.deviation[:, None] * _SCAN
        gains = self.gains(points) - rounding[:, None]
        beyond = np.cumsum((gains * np.exp(-(_SCAN**2) / 2))[:, ::-1], axis=1)[:, ::-1]
        best = beyond.argmax(axis=1)
        is_ever = beyond[rows, best] > 0
        ends = (rows[:, None], np.maximum(best[:, None] + [-1, 0], 0))
        crosses = is_ever & (best > 0)
        edges = points[ends]
        values = gains[ends]
        for _ in range(4):
            points = np.linspace(edges[:, 0], edges[:, 1], 6, axis=1)
            gains = np.column_stack([values[:, 0], self.gains(points[:, 1:-1]) - rounding[:, None], values[:, 1]])
            ends = rows[:, None], np.maximum((gains > 0).argmax(axis=1), 1)[:, None] + [-1, 0]
            edges = points[ends]
            values = gains[ends]
        share = np.divide(values[:, 0], values[:, 0] - values[:, 1], out=np.zeros(len(rows)), where=crosses)
        return np.where(is_ever, edges[:, 0] + share * (edges[:, 1] - edges[:, 0]), NEVER), crosses


@dataclass(frozen=True)
class Gain:
    """The exercise value less the value of waiting, at some dates. `laws` are the moves from today to those dates."""

    dynamics: Dynamics
    claims: Claims
    group: Integers  # each claim's position among the dates
    laws: Moves
    rounding: Floats  # a gain this small is none

    def first_normal(self) -> Floats:
        """Return a first guess at the boundary's normal: the direction of the gain's mean gradient."""
        ones = np.ones_like(self.laws.mean)
        slopes = self._along(ones).gains_and_gradients(0 * ones[:, :1])[1][:, :, 0]
        return _unit(np.where(slopes.any(axis=1, keepdims=True), slopes, ones))

    def best_plane(self, normal: Floats) -> tuple[ConditionalGain, Floats]:
        """Return the gain along the best plane's normal, and that plane's z. The search starts from `normal`.

        A plane is best where the gain's mean over it is 0, and its mean gradient is normal to it.
        """
        conditional = self._along(normal)
        boundary, crosses = conditional.boundary(self.rounding)
        for _ in range(_ROUNDS - 1 if self.dynamics.size > 1 else 0):
            slopes = conditional.gains_and_gradients((boundary * crosses)[:, None])[1][:, :, 0]
            should_turn = crosses & (inner(slopes, conditional.direction) > 0)
            normal = _unit(np.where(should_turn[:, None], slopes, normal))
            conditional = self._along(normal)
            boundary, crosses = conditional.boundary(self.rounding)
        return conditional, boundary

    def _along(self, normal: Floats) -> ConditionalGain:
        """Return the gain's mean given z = normal . (y - y's mean), with y's other directions integrated out."""
        laws = self.laws
        zeros = np.zeros(len(normal))
        direction = applied(laws.covariance, normal) + 1e-16 * normal  # for a state that does not move
        direction /= inner(direction, normal)[:, None]
        residual_covariance = laws.covariance - direction[:, :, None] * applied(laws.covariance, normal)[:, None]
        law = Moves(direction[:, :, None], laws.mean, residual_covariance, zeros, zeros[:, None])
        deviation = self.dynamics.deviation(laws, normal)
        claims_on_z = self.claims.before(law[self.group])
        return ConditionalGain(normal, law, deviation, claims_on_z, self.group, self.claims.slope)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
