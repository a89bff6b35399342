"""Neural quantile regression of the move, with the first-order move as a control variate.

The method is that of Saadeddine 2022, sections 3.4 and 3.6, and Sanglier 2025, section 3.5. The control variate and the
Newton steps are ours: see "Forecasting the margin" in docs/methods/adjustments.md.

Let y be the scaled move and w n its first-order part, as in `ScaledMove`, and z the level's normal score. The quantile
of y is q = z w + g, and a network gives g. The pinball loss has the negative gradient 1{y > q} - (1 - level). Writing
1{n > z} for 1 - level keeps its mean, and removes its noise wherever the book is nearly linear.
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
from .scaled import ScaledMove, both_sides, pooled_mean

_BANDWIDTH = 0.06  # of the logistic that stands for each indicator, relative to the local spread
# A small curvature resolves an option far out of the money. Regressions of moments could not bear the tails it gives.
_CURVATURES = (1.0, 0.3, 0.1, 0.03, 0.01)
_LEAST_SPREAD = 0.05
_LONGEST_STEP = 0.7  # root mean square, in local spreads
_FEWEST_STEPS = 2
_MOST_STEPS = 16
_SETTLED = 0.03  # a mean step this short, in local spreads, ends the search


class QuantileNetwork(Fitted):
    """Learns each set's margin by a network with three outputs: the corrections to both quantiles and to the gap."""

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Fit | None) -> Arrays:
        """Fit the hidden layers by least squares to a first estimate of g, and then solve for the output layer.

        The descent starts from the next date's network. Sets that have no risk left get no network.
        """
        group = learner.group
        scores = self.scores
        scaled, moves, normals = ScaledMove.sampled(pnl, self.sets, group, _CURVATURES)
        features = scaled.features()
        first_labels = _at_score(moves - scaled.linear_share[:, None] * normals, normals, scores)
        heads = (scaled.curvature[:, 0] > 0).nonzero()[:, 0]
        scaler = Standardiser.of(features, group).of_heads(heads)
        inputs = scaler.apply(features, heads)
        targets = Scaling.of(first_labels, group, 0).apply(first_labels)[heads]
        network = learner.network_for(inputs, 2)
        start = next_model.model if next_model else None
        parameters = learner.descend(
            square_error(network), network, heads, scaler, inputs, targets, start, pnl.date, learner.training
        )
        readout = moves.new_empty(len(heads), 3, network.basis_size)
        for batch in inputs.head_batches():
            batch_heads = heads[batch]
            design = Design(network.frozen_basis(parameters[batch], inputs.of_heads(batch)), network.by_head, group)
            linear_share = scaled.linear_share[batch_heads, None]
            batch_moves = moves[batch_heads]
            batch_normals = normals[batch_heads]
            floor = -both_sides(scaled.drift[batch_heads] / scaled.scale[batch_heads])  # the y at which the margin is 0
            first_rows = design.regress(first_labels[batch_heads])
            rows = _newton(
                design, first_rows, batch_moves, batch_normals, linear_share, scores[batch_heads], floor, group
            )
            received = torch.maximum(scores[batch_heads] * linear_share + design.apply(rows)[:, 0], floor)[:, :1]
            # The gap is regressed on the same hidden layers, as in Sanglier 2025, eqs. (49) and (57).
            linear_excess = linear_share * (batch_normals - scores[batch_heads, :1]).clamp_(min=0)
            beyond = (batch_moves - received).clamp_(min=0) - linear_excess
            readout[batch] = torch.cat([rows, design.regress(beyond.mean(dim=1)[:, None, None])], dim=1)
        unscaled = Scaling(moves.new_zeros(len(moves), 1, 3, 1), moves.new_ones(len(moves), 1, 3, 1))
        return Fit(Model(network, heads, scaler, unscaled, parameters, readout), scaled.curvature).to_arrays()

    def margins(self, pnl: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = ScaledMove.of(pnl, self.sets, model.curvature)
        scores = self.scores
        corrections = model.model.predict(scaled.features())[:, 0]
        gap = (normal_gap(scores[:, 0]) * scaled.linear_share + corrections[:, 2]).clamp_(min=0).mul_(scaled.scale)
        return scaled.amounts(scores * scaled.linear_share[:, None] + corrections[:, :2]), gap


def _at_score(remainder: Tensor, normals: Tensor, scores: Tensor) -> Tensor:
    """Return labels [set, 1, side, path] whose mean is E[remainder | n = z], by Hermite's series to the cubic term.

    The remainder is y - w n. That expectation is g to first order in the remainder, and every draw informs it, not just
    those in the tail.
    """
    second = normals.square() - 1
    projections = [
        (remainder * polynomial).mean(dim=1, keepdim=True)
        for polynomial in (1, normals, second, normals * (second - 2))
    ]
    even = projections[0] + (scores.square() - 1) / 2 * projections[2]
    odd = scores * projections[1] + scores * (scores.square() - 3) / 6 * projections[3]
    return (odd + even * even.new_tensor([[1.0], [-1.0]]))[:, None]


def _newton(
    design: Design,
    rows: Tensor,
    moves: Tensor,
    normals: Tensor,
    linear_share: Tensor,
    scores: Tensor,
    floor: Tensor,
    group: Group,
) -> Tensor:
    """Return the output layer [set, side, basis] that sets the smoothed gradient of the pinball loss to 0.

    This minimises Sanglier 2025, eq. (51), over the output layer, starting from `rows`. The density at the quantile is
    taken to be a normal's. Where that overshoots, the steps turn back and are halved.
    """
    moves = both_sides(moves)
    control = ((both_sides(normals) - scores[..., None]) / _BANDWIDTH).sigmoid_().mean(dim=2)
    rate = torch.ones_like(scores)
    last_step = torch.zeros_like(control)
    for count in range(_MOST_STEPS):
        # Margin is never negative, so the quantile need not follow an atom at or below 0.
        quantile = torch.maximum(scores * linear_share + design.apply(rows)[:, 0], floor + _LEAST_SPREAD / 2)
        spread = torch.maximum(linear_share, quantile / scores.clamp(min=1)).clamp_(min=_LEAST_SPREAD)
        inverse_bandwidth = (_BANDWIDTH * spread).reciprocal_()[:, :, None]
        above = (moves - quantile[:, :, None]).mul_(inverse_bandwidth).clamp_(-20, 20).sigmoid_().mean(dim=2)
        change = design.regress((above.sub_(control).mul_(spread) / normal_density(scores))[:, None])
        step = design.apply(change)[:, 0]
        products = (step, step * step, step * last_step, spread * spread)
        path_means = torch.stack([product.mean(dim=2) for product in products])
        mean, square_step, alignment, square_spread = pooled_mean(path_means[..., None], group)
        rate = torch.where(alignment < -0.5 * square_step, rate / 2, rate)
        last_step = step
        rows = rows + change * rate * (_LONGEST_STEP * (square_spread / square_step).sqrt()).clamp(max=1)
        if count + 1 >= _FEWEST_STEPS:
            rate = rate * (mean.abs() > _SETTLED * square_spread.sqrt())
            if not rate.any():
                break
    return rows
