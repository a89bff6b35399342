"""Claims of the form exp(linear) N(linear) on a Gaussian state y, whose earlier values are claims again.

If y is normal with mean m and covariance C, then

    E[exp(s . y) N((n . y - b) / sqrt(v))] = exp(s . m + s'Cs / 2) N((n . (m + Cs) - b) / sqrt(v + n'Cn)).

Under a forward measure, m and the log of the discount factor are linear in the earlier state, so the form is kept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ...arrays import Floats, Integers
from ...columnar import Columnar
from ...models.market import Market
from ...models.rates import GaussianRates
from ..terms import LEAST_DEVIATION

_LEAST_RATE_MOVE = 2e-4
_LEAST_SHARE_MOVE = 2e-3


def inner(first: Floats, second: Floats) -> Floats:
    """Return the inner product of each pair of vectors, both [n, state]."""
    return np.einsum("ni,ni->n", first, second)


def applied(matrices: Floats, vectors: Floats) -> Floats:
    """Return each matrix times its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)


@dataclass(frozen=True)
class Moves(Columnar):
    """Gaussian transitions of the state, each with its discount factor.

    From a state y, the later one is normal about mean + carry y, and the discount factor is exp(level - loading . y).
    """

    carry: Floats  # [move, later, earlier]
    mean: Floats
    covariance: Floats
    level: Floats
    loading: Floats


@dataclass(frozen=True)
class Dynamics:
    """The law of the state on which some Bermudan options depend.

    The state is one currency's rate factors, followed by ln(S / today's S) if there is an `equity`. Today it is 0.
    """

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
        """Return the standard deviation of direction . y over each move.

        It is at least `floor` times a small one, so that a market without volatility still has a range to fit on.
        """
        least_moves = np.array([_LEAST_RATE_MOVE] * len(self.rates.factors) + [_LEAST_SHARE_MOVE])
        least = floor * direction * least_moves[: self.size]
        return np.sqrt(np.maximum(inner(direction, applied(moves.covariance, direction)), inner(least, least)))


@dataclass(frozen=True)
class Claims(Columnar):
    """Claims, each worth amount exp(level + slope . y) N((normal . y - boundary) / sqrt(variance)) in the state y."""

    date: Integers  # the exercise date that it belongs to
    amount: Floats
    level: Floats
    slope: Floats  # [claim, state]
    normal: Floats
    boundary: Floats
    variance: Floats

    @classmethod
    def certain(cls, date: Integers, amount: Floats, slope: Floats) -> Self:
        """Return claims that pay amount exp(slope . y) in every state, as their factor N is always 1."""
        zeros = np.zeros(len(date))
        return cls(date, amount, zeros, slope, np.zeros_like(slope), zeros - 1, zeros)

    @property
    def inverse_deviation(self) -> Floats:
        return 1 / np.sqrt(np.maximum(self.variance, LEAST_DEVIATION**2))

    def before(self, moves: Moves) -> "Claims":
        """Return the claims' discounted means as claims on the earlier state, given one move for each claim."""
        mean_shift = applied(moves.covariance, self.slope)
        carry_transposed = moves.carry.swapaxes(1, 2)
        return Claims(
            self.date,
            self.amount,
            self.level + moves.level + inner(self.slope, moves.mean + mean_shift / 2),
            applied(carry_transposed, self.slope) - moves.loading,
            applied(carry_transposed, self.normal),
            self.boundary - inner(self.normal, moves.mean + mean_shift),
            self.variance + inner(self.normal, applied(moves.covariance, self.normal)),
        )

    def units(self, group: Integers, states: Floats) -> Floats:
        """Return the values [claim, draw] for an amount of 1, each in its group's `states` [group, state, draw]."""
        claim_states = states[group]
        gated = np.flatnonzero(self.normal.any(axis=1) | (self.boundary >= 0))
        values = np.exp(self.level[:, None] + np.einsum("ni,nid->nd", self.slope, claim_states))
        distance = np.einsum("ni,nid->nd", self.normal[gated], claim_states[gated]) - self.boundary[gated, None]
        values[gated] *= ndtr(distance * self.inverse_deviation[gated, None])
        return values

    def totals(self, group: Integers, states: Floats) -> Floats:
        """Return the total value [group, draw] of each group's claims, in its `states` [group, state, draw]."""
        weights = sparse.csr_array((self.amount, (group, np.arange(len(self)))), shape=(len(states), len(self)))
        return weights @ self.units(group, states)
