"""Chooses the few directions in which the hedge Z acts, so that a fit does not grow with the size of the market.

The method is ours: see "The deep BSDE solver" in docs/methods/learning.md.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...learning.group import Group

_MOST_SINGLE = 16  # factors that get a direction of their own, and that the networks see
_LEAST_SHARE = 0.01  # of a guide's variance
_SHARE_NOISE = 6.0  # over the root of the samples, about three standard errors of a share
_LEAST_NEW = 1e-3  # of a direction's variance, once the earlier directions are taken out
_RIDGE = 1e-5


class Equations(NamedTuple):
    """A batch of paths of BSDEs that are linear in Y. Each reads: target = Y0 + sum_i Z_i . moves_i."""

    targets: Tensor  # [equation, path]: the terminal value plus the running costs, discounted to time 0
    moves: Tensor  # [step, move, path], each with a mean of 0 given the step's start
    levels: Tensor  # [step, factor, path]: the state at the step's start, in the order of the first moves
    features: Tensor  # [step, feature, path]: the networks' other inputs at the step's start
    guides: Tensor  # [step, guide, path]: changes over the step that Y follows. They need not be martingale moves


@dataclass(frozen=True)
class Directions:
    """Fixed combinations of a step's moves, which are thus martingale moves too.

    First comes each guide's regression on the moves. Then come the single moves m whose effect on a guide g depends
    on the state. With both standardised, cov(g^2, m^2) / 2 is the share of g's variance that is due to m, and
    cov(g, m)^2 the part of it that the regression has. A high price makes both g and m large, so the same covariance
    with the next step's m is taken off. The directions are then made uncorrelated, in that order.
    """

    weights: Tensor  # [step, direction, move], scaled so that each direction's variances add up to 1 over the steps
    factors: Tensor  # the levels that the networks see

    @classmethod
    def of(cls, samples: Iterable[Equations], group: Group) -> Self:
        """Choose the directions from the moments of every worker's samples."""
        sums: list[Tensor] = []
        factor_count = 0
        for sample in samples:
            factor_count = sample.levels.shape[1]
            moments = _moments(sample)
            sums = [total + moment for total, moment in zip(sums, moments, strict=True)] if sums else moments
        count, *sums = map(group.sum, sums)
        gram, cross, squares, next_squares, variance = (total / count for total in sums)
        gain = _inverse_root(gram.diagonal(dim1=1, dim2=2))
        guide_gain = _inverse_root(variance)
        correlation = gram * gain[:, :, None] * gain[:, None]
        gains = guide_gain[:, :, None] * gain[:, None]
        identity = torch.eye(gain.shape[1]).to(gram)
        regressions = torch.linalg.solve(correlation + _RIDGE * identity, cross * gains, left=False)

        baseline = next_squares * (guide_gain[:, :, None] * gain.roll(-1, 0)[:, None]) ** 2
        baseline[-1] = baseline[-2] if len(baseline) > 1 else 1
        shares = ((squares * gains**2 - baseline) / 2 - (cross * gains) ** 2) * (gains > 0)
        shares = (shares.sum(dim=0) / (variance > 0).sum(dim=0).clamp(min=1)[:, None]).amax(dim=0)
        single = shares.argsort(descending=True, stable=True)[:_MOST_SINGLE]
        single = single[shares[single] > _LEAST_SHARE + _SHARE_NOISE / (count * len(gram)).sqrt()]
        weights = _uncorrelated(torch.cat([regressions, identity[single].expand(len(gram), -1, -1)], 1), correlation)
        weights = weights[:, weights.ne(0).any(dim=2).any(dim=0)] * gain[:, None] / math.sqrt(len(gram))
        factors = torch.arange(factor_count).to(single)
        return cls(weights.float(), factors if len(factors) <= _MOST_SINGLE else single[single < len(factors)])

    def narrow(self, sample: Equations) -> tuple[Tensor, Tensor]:
        """Return the networks' inputs and the directions' moves, each [step, row, path]."""
        return torch.cat([sample.features, sample.levels[:, self.factors]], dim=1), self.weights @ sample.moves


def _moments(sample: Equations) -> list[Tensor]:
    """Return the count of paths, and the sums over them of m m', g m, g^2 m^2, g^2 times the next m^2, and g^2.

    Here m is a move and g a centred guide. The sums are in float64, as the product of two squared amounts would
    overflow float32.
    """
    guides = (sample.guides - sample.guides.mean(dim=2, keepdim=True)).double()
    moves = sample.moves.double()
    gram = moves @ moves.mT
    cross = guides @ moves.mT
    guides = guides.square_()
    moves = moves.square_()
    next_squares = (guides.roll(1, 0) @ moves.mT).roll(-1, 0)
    return [guides.new_full((1,), guides.shape[2]), gram, cross, guides @ moves.mT, next_squares, guides.sum(dim=2)]


def _inverse_root(variance: Tensor) -> Tensor:
    return torch.where(variance > 0, variance.rsqrt(), 0.0)


def _uncorrelated(weights: Tensor, correlation: Tensor) -> Tensor:
    """Apply Gram-Schmidt in place to [step, direction, move]. A direction that adds next to nothing becomes 0."""
    for k in range(weights.shape[1]):
        direction = weights[:, k : k + 1]
        earlier = weights[:, :k]
        variance = direction @ correlation @ direction.mT
        direction -= direction @ correlation @ earlier.mT @ earlier
        variance_left = direction @ correlation @ direction.mT
        direction *= _inverse_root(variance_left * (variance_left > _LEAST_NEW * variance))
    return weights
