"""Finds the plane in the state beyond which exercise gains most, from the gain as claims on that state."""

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
class Line:
    """For each of some dates, the gain's mean given z = normal . (y - y's mean)."""

    normal: Floats
    given: Moves  # from z to y
    deviation: Floats  # of z, seen from today
    claims: Claims  # on z
    group: Integers
    slopes: Floats  # of the claims on y

    @property
    def way(self) -> Floats:
        """How y's mean moves with z."""
        return self.given.carry[:, :, 0]

    def gains(self, draws: Floats) -> Floats:
        return self.claims.totals(self.group, draws[:, None])

    def gains_and_gradients(self, draws: Floats) -> tuple[Floats, Floats]:
        """[date, draw] and [date, state, draw]. Gates are held still, as their derivatives cancel within a call."""
        units = self.claims.units(self.group, draws[:, None])
        places = (self.group, np.arange(len(self.group)))
        gains, *gradients = (
            sparse.csr_array((self.claims.amount * own, places), shape=(len(draws), len(units))) @ units
            for own in (1.0, *self.slopes.T)
        )
        return gains, np.stack(gradients, axis=1)

    def boundary(self, rounding: Floats) -> tuple[Floats, Mask]:
        """The z above which exercise gains most on average, and whether the gain is 0 there."""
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
    """The exercise value less that of waiting, at some dates; `laws` are the moves there from today."""

    dynamics: Dynamics
    claims: Claims
    group: Integers
    laws: Moves
    rounding: Floats  # a gain this small is none

    def first_normal(self) -> Floats:
        ones = np.ones_like(self.laws.mean)
        slopes = self._along(ones).gains_and_gradients(0 * ones[:, :1])[1][:, :, 0]
        return _unit(np.where(slopes.any(axis=1, keepdims=True), slopes, ones))

    def best_line(self, normal: Floats) -> tuple[Line, Floats]:
        """With its boundary. A plane is best where the gain's mean over it is 0, and its mean gradient is normal."""
        for left in reversed(range(_ROUNDS if self.dynamics.size > 1 else 1)):
            line = self._along(normal)
            found, crosses = line.boundary(self.rounding)
            if left:
                slopes = line.gains_and_gradients((found * crosses)[:, None])[1][:, :, 0]
                normal = _unit(np.where((crosses & (inner(slopes, line.way) > 0))[:, None], slopes, normal))
        return line, found

    def _along(self, normal: Floats) -> Line:
        laws = self.laws
        none = np.zeros(len(normal))
        way = applied(laws.covariance, normal) + 1e-16 * normal  # for a state that does not move
        way /= inner(way, normal)[:, None]
        rest = laws.covariance - way[:, :, None] * applied(laws.covariance, normal)[:, None]
        given = Moves(way[:, :, None], laws.mean, rest, none, none[:, None])
        deviation = self.dynamics.deviation(laws, normal)
        return Line(normal, given, deviation, self.claims.before(given[self.group]), self.group, self.claims.slope)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
