"""Claims exp(linear) N(linear) on a Gaussian state. Their discounted means at any earlier time are claims again."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ...arrays import Floats, Integers
from ...columnar import Columnar
from ...models.market import Market
from ...models.rates import GaussianRates
from ..terms import SHARPEST_GATE

_LEAST_RATE_MOVE = 2e-4
_LEAST_SHARE_MOVE = 2e-3


def inner(first: Floats, second: Floats) -> Floats:
    return np.einsum("ni,ni->n", first, second)


def applied(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nij,nj->ni", matrices, vectors)


@dataclass(frozen=True)
class Moves(Columnar):
    """From a state y, the later one is normal about mean + carry y, and the discount is exp(level - loading . y)."""

    carry: Floats  # [move, later, earlier]
    mean: Floats
    covariance: Floats
    level: Floats
    loading: Floats


@dataclass(frozen=True)
class Dynamics:
    """One currency's rate factors, followed by ln(S / today's S) if there is an `equity`. Today the state is 0."""

    market: Market
    currency: str
    equity: str | None = None

    @property
    def rates(self) -> GaussianRates:
        return self.market.rates[self.currency]

    @property
    def size(self) -> int:
        return len(self.rates.factors) + (self.equity is not None)

    def moves(self, start: Floats | float, end: Floats) -> Moves:
        """Return the moves from `start` to each `end`, under its forward measure in the state's currency."""
        rates = self.rates
        count = len(rates.factors)
        carry, covariance = np.zeros((2, len(end), self.size, self.size))
        mean, loading = np.zeros((2, len(end), self.size))
        level, bond = rates.log_bond(start, end)
        axes = np.eye(count)
        mean[:, :count] = -rates.forward_measure_drift(start, end).T
        loading[:, :count] = bond.T
        carry[:, range(count), range(count)] = rates.decays(start, end).T
        for one, other in np.ndindex(count, count):
            covariance[:, one, other] = rates.covariance(start, end, axes[one], axes[other])
        if self.equity is not None:
            # The share's forward is a martingale under this measure, and ends at the share's price.
            model = self.market.model
            rows = [*model.factor_rows(self.currency), model.equity_row(self.equity)]
            forms = model.unit_forms(rows)
            covariance[:, -1] = covariance[:, :, -1] = model.covariance(start, end, forms[:, None], forms[-1]).T
            forward_level, forward_form = model.log_forward(rows[-1], start, end)
            mean[:, -1] = forward_level - covariance[:, -1, -1] / 2
            carry[:, -1] = forward_form[:, rows]
        return Moves(carry, mean, covariance, level, loading)

    def deviation(self, moves: Moves, direction: Floats, floor: float = 1.0) -> Floats:
        """Of direction . y over each move. A still market gets `floor` times a small one, to have a range to fit on."""
        least_moves = np.array([_LEAST_RATE_MOVE] * len(self.rates.factors) + [_LEAST_SHARE_MOVE])
        least = floor * direction * least_moves[: self.size]
        return np.sqrt(np.maximum(inner(direction, applied(moves.covariance, direction)), inner(least, least)))


@dataclass(frozen=True)
class Claims(Columnar):
    """Each is worth amount exp(level + slope . y) N((normal . y - boundary) / sqrt(variance)) in the state y."""

    date: Integers  # the exercise date that it belongs to
    amount: Floats
    level: Floats
    slope: Floats  # [claim, state]
    normal: Floats
    boundary: Floats
    variance: Floats

    @classmethod
    def certain(cls, date: Integers, amount: Floats, slope: Floats) -> Self:
        """With gates that are always open."""
        none = np.zeros(len(date))
        return cls(date, amount, none, slope, np.zeros_like(slope), none - 1, none)

    @property
    def sharpness(self) -> Floats:
        return 1 / np.sqrt(np.maximum(self.variance, SHARPEST_GATE**2))

    def before(self, moves: Moves) -> "Claims":
        """The discounted means, one move for each claim. The exponential shifts the gate's mean by a covariance."""
        pull = applied(moves.covariance, self.slope)
        back = moves.carry.swapaxes(1, 2)
        return Claims(
            self.date,
            self.amount,
            self.level + moves.level + inner(self.slope, moves.mean + pull / 2),
            applied(back, self.slope) - moves.loading,
            applied(back, self.normal),
            self.boundary - inner(self.normal, moves.mean + pull),
            self.variance + inner(self.normal, applied(moves.covariance, self.normal)),
        )

    def units(self, group: Integers, states: Floats) -> Floats:
        """[claim, draw] for an amount of 1, each claim in the [group, state, draw] states of its group."""
        own = states[group]
        gated = np.flatnonzero(self.normal.any(axis=1) | (self.boundary >= 0))
        values = np.exp(self.level[:, None] + np.einsum("ni,nid->nd", self.slope, own))
        distance = np.einsum("ni,nid->nd", self.normal[gated], own[gated]) - self.boundary[gated, None]
        values[gated] *= ndtr(distance * self.sharpness[gated, None])
        return values

    def totals(self, group: Integers, states: Floats) -> Floats:
        """[group, draw]."""
        weights = sparse.csr_array((self.amount, (group, np.arange(len(self)))), shape=(len(states), len(self)))
        return weights @ self.units(group, states)
