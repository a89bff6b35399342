"""Neural quantile regression of the move, with the first-order move as a control variate.

With y, its share w and its normal n as in `Scaled`, and z the level's normal score, the quantile is q = z w + g, and a
network gives g. The pinball loss has the gradient 1{y > q} - (1 - level). Writing 1{n > z} for 1 - level keeps its
mean, and removes its noise wherever the book is nearly linear.
"""

import torch
from torch import Tensor

from ..learning.features import Scaling, Standardiser
from ..learning.group import Group
from ..learning.learner import Learner, square_error
from ..learning.least_squares import Design
from ..learning.model import Arrays, Model
from ..learning.tensors import normal_density
from .methods import Fit, Fitted, normal_gap
from .period_pnl import MarginPeriodPnl
from .scaled import Scaled, both_sides, pooled_mean

_BANDWIDTH = 0.06  # of the logistic that stands for each indicator, relative to the local spread
# A small curvature resolves an option far out of the money. Regressions of moments could not bear the tails it gives.
_CURVATURES = (1.0, 0.3, 0.1, 0.03, 0.01)
_LEAST_SPREAD = 0.05
_LONGEST_STEP = 0.7  # root mean square, in local spreads
_FEWEST_STEPS = 2
_MOST_STEPS = 16
_SETTLED = 0.03  # a mean step this short, in local spreads, ends the search


class QuantileNetwork(Fitted):
    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Fit | None) -> Arrays:
        group = learner.group
        scores = self.scores
        scaled, moves, normals = Scaled.sampled(outlook, self.sets, group, _CURVATURES)
        features = scaled.features()
        guesses = _at_score(moves - scaled.share[:, None] * normals, normals, scores)
        heads = (scaled.curvature[:, 0] > 0).nonzero()[:, 0]
        scaler = Standardiser.of(features, group).of_heads(heads)
        inputs = scaler.apply(features, heads)
        targets = Scaling.of(guesses, group, 0).apply(guesses)[heads]
        network = learner.network_for(inputs, 2)
        start = later and later.model
        parameters = learner.descend(
            square_error(network), network, heads, scaler, inputs, targets, start, outlook.date, learner.training
        )
        readout = moves.new_empty(len(heads), 3, network.basis_size)
        for batch in inputs.head_batches():
            own = heads[batch]
            design = Design(network.frozen_basis(parameters[batch], inputs.of_heads(batch)), network.by_head, group)
            share = scaled.share[own, None]
            sample = (moves[own], normals[own])
            floor = -both_sides(scaled.drift[own] / scaled.scale[own])
            rows = _newton(design, design.regress(guesses[own]), *sample, share, scores[own], floor, group)
            received = torch.maximum(scores[own] * share + design.apply(rows)[:, 0], floor)[:, :1]
            beyond = (sample[0] - received).clamp_(min=0) - share * (sample[1] - scores[own, :1]).clamp_(min=0)
            readout[batch] = torch.cat([rows, design.regress(beyond.mean(dim=1)[:, None, None])], dim=1)
        unscaled = Scaling(moves.new_zeros(len(moves), 1, 3, 1), moves.new_ones(len(moves), 1, 3, 1))
        return Fit(Model(network, heads, scaler, unscaled, parameters, readout), scaled.curvature).to_arrays()

    def margins(self, outlook: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = Scaled.of(outlook, self.sets, model.curvature)
        scores = self.scores
        found = model.model.predict(scaled.features())[:, 0]
        gap = (normal_gap(scores[:, 0]) * scaled.share + found[:, 2]).clamp_(min=0).mul_(scaled.scale)
        return scaled.amounts(scores * scaled.share[:, None] + found[:, :2]), gap


def _at_score(rest: Tensor, normals: Tensor, scores: Tensor) -> Tensor:
    """[set, 1, side, path]: labels whose mean is E[rest | n = z], by Hermite's series to the cubic term.

    That is g to first order in the rest, and every draw informs it, not just those in the tail.
    """
    second = normals.square() - 1
    parts = [(rest * own).mean(dim=1, keepdim=True) for own in (1, normals, second, normals * (second - 2))]
    even = parts[0] + (scores.square() - 1) / 2 * parts[2]
    odd = scores * parts[1] + scores * (scores.square() - 3) / 6 * parts[3]
    return (odd + even * even.new_tensor([[1.0], [-1.0]]))[:, None]


def _newton(
    design: Design,
    rows: Tensor,
    moves: Tensor,
    normals: Tensor,
    share: Tensor,
    scores: Tensor,
    floor: Tensor,
    group: Group,
) -> Tensor:
    """The output layer [set, side, basis] that sets the smoothed gradient to 0.

    The density at the quantile is taken to be a normal's. Where that overshoots, the steps turn back and are halved.
    """
    moves = both_sides(moves)
    control = ((both_sides(normals) - scores[..., None]) / _BANDWIDTH).sigmoid_().mean(dim=2)
    rate = torch.ones_like(scores)
    last = torch.zeros_like(control)
    for count in range(_MOST_STEPS):
        # Margin is never negative, so the quantile need not follow an atom at or below 0.
        quantile = torch.maximum(scores * share + design.apply(rows)[:, 0], floor + _LEAST_SPREAD / 2)
        spread = torch.maximum(share, quantile / scores.clamp(min=1)).clamp_(min=_LEAST_SPREAD)
        sharpness = (_BANDWIDTH * spread).reciprocal_()[:, :, None]
        above = (moves - quantile[:, :, None]).mul_(sharpness).clamp_(-20, 20).sigmoid_().mean(dim=2)
        change = design.regress((above.sub_(control).mul_(spread) / normal_density(scores))[:, None])
        step = design.apply(change)[:, 0]
        mean, square, turn, size = pooled_mean(
            torch.stack([own.mean(dim=2) for own in (step, step * step, step * last, spread * spread)])[..., None],
            group,
        )
        rate = torch.where(turn < -0.5 * square, rate / 2, rate)
        last = step
        rows = rows + change * rate * (_LONGEST_STEP * (size / square).sqrt()).clamp(max=1)
        if count + 1 >= _FEWEST_STEPS:
            rate = rate * (mean.abs() > _SETTLED * size.sqrt())
            if not rate.any():
                break
    return rows
