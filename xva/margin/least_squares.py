"""Margin from a Gaussian or a Johnson distribution of the move, fitted by linear regressions.

The source is Sanglier 2025, sections 3.3 and 3.4. It regresses the move itself on the value alone. Here the move is
scaled as in `ScaledMove`, and only what its first-order part leaves is regressed (docs/methods/adjustments.md).
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..learning.features import Features
from ..learning.group import Group
from ..learning.learner import Learner
from ..learning.model import Arrays, Model
from ..simulation.counters import Purpose
from . import johnson
from .methods import Fit, Fitted, nested_quantiles, normal_gap
from .period_pnl import MarginPeriodPnl
from .scaled import ScaledMove, both_sides

_NORMAL_MOMENTS = (0, 1, 0, 3)


class Gaussian(Fitted):
    """Takes the move to be normal, with a regressed mean and variance (Sanglier 2025, eq. (38)).

    Where the fitted variance is not positive, the first-order variance stands in.
    """

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Fit | None) -> Arrays:
        scaled, model, moments = _fit_moments(pnl, self.sets, learner, 2)
        fallbacks = _count_fallbacks(moments[:, 1] <= moments[:, 0].square(), scaled, learner.group)
        return Fit(model, scaled.curvature).to_arrays(fallbacks)

    def margins(self, pnl: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = ScaledMove.of(pnl, self.sets, model.curvature)
        mean, deviation = _mean_and_deviation(_moments(model.model.predict(_basis(scaled)), scaled), scaled)
        quantiles = both_sides(mean) + self.scores * deviation[:, None]
        return scaled.amounts(quantiles), normal_gap(self.scores[:, 0]) * deviation * scaled.scale


class _Johnson(Fitted):
    """The base of the methods that take the move to have a Johnson distribution (Sanglier 2025, eq. (40)).

    A distribution is fitted at each state of every worker's first tile of paths, the supports. Their quantiles are then
    regressed, to give the margin at any state.
    """

    def margins(self, pnl: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = ScaledMove.of(pnl, self.sets, model.curvature)
        return scaled.amounts(
            self.scores * scaled.linear_share[:, None] + model.model.predict(_basis(scaled))[:, 0]
        ), None

    def _regressed(self, supports: ScaledMove, fitted: np.ndarray, fallback: Tensor, learner: Learner) -> Arrays:
        """Regress the supports' quantiles, and return the model's arrays (Sanglier 2025, eq. (44)).

        Both `fitted` and `fallback` are quantiles [set, side, support]. The second is used where the first is NaN.
        """
        quantiles = self.book.tensor(fitted)
        failed = ~quantiles.isfinite().all(dim=1)
        labels = torch.where(failed[:, None], fallback, quantiles) - self.scores * supports.linear_share[:, None]
        model, _ = _linear_learner(learner).fit_mean(_basis(supports), labels[:, None], date=supports.pnl.date)
        return Fit(model, supports.curvature).to_arrays(_count_fallbacks(failed, supports, learner.group))


class JohnsonMoments(_Johnson):
    """Fits Johnson distributions to four regressed moments (Sanglier 2025, section 3.4.1).

    Where no Johnson distribution has those moments, the Gaussian method stands in.
    """

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Fit | None) -> Arrays:
        scaled, _, moments = _fit_moments(pnl, self.sets, learner, 4)
        supports = ScaledMove.of(pnl.first_tile(), self.sets, scaled.curvature)
        moments = moments[..., : supports.linear_share.shape[-1]]
        scores = self.scores
        mean, deviation = _mean_and_deviation(moments, supports)
        raw = moments.double().cpu().numpy().swapaxes(0, 1)[:, :, None]
        # The posted side's move is -y, whose odd moments change sign.
        signs = np.array([[1.0], [-1.0]]) ** np.arange(1, 5)[:, None, None, None]
        fitted = johnson.quantile_from_moments(raw * signs, scores.double().cpu().numpy())  # pyright: ignore[reportArgumentType]
        return self._regressed(supports, fitted, both_sides(mean) + scores * deviation[:, None], learner)


class JohnsonPercentiles(_Johnson):
    """Fits Johnson distributions to four percentiles of nested moves (Sanglier 2025, section 3.4.2).

    Where no Johnson distribution has those percentiles, the nested quantile stands in.
    """

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Fit | None) -> Arrays:
        curvature = ScaledMove.sampled(pnl, self.sets, learner.group)[0].curvature
        supports = ScaledMove.of(pnl.first_tile(), self.sets, curvature)
        levels = self.book.levels[self.sets]
        percentile_levels = torch.special.ndtr(levels.new_tensor([1, 3]) * johnson.PERCENTILE_STEP).expand(
            *levels.shape, 2
        )
        all_levels = torch.cat([percentile_levels, levels[..., None]], dim=2)
        inner = self.book.margin.settings.inner
        nested = nested_quantiles(supports.pnl, self.sets, all_levels, Purpose.MARGIN_NESTED, inner)
        nested = (nested - both_sides(supports.drift)[..., None]) / supports.scale[:, None, :, None]
        # One side's lower percentiles are minus the other's upper ones.
        percentiles = torch.cat([-nested[..., :2].flip(1, 3), nested[..., :2]], dim=3).double().cpu().numpy()
        fitted = johnson.quantile_from_percentiles(np.moveaxis(percentiles, 3, 0), self.scores.double().cpu().numpy())
        return self._regressed(supports, fitted, nested[..., 2], learner)


def _basis(scaled: ScaledMove) -> Features:
    """Return the network's features by set, and Chebyshev polynomials in the bounded value and the linear share."""
    features = scaled.features().by_head[:, 0]
    angles = torch.stack([features[:, 3], 2 * scaled.linear_share - 1], dim=1).clamp_(-1, 1).acos_()
    rows = torch.cat([features, *((angles * degree).cos_() for degree in range(2, 5))], dim=1)
    return Features(scaled.pnl.market[:0], rows[:, None])


def _linear_learner(learner: Learner) -> Learner:
    return Learner(replace(learner.training, hidden=()), learner.group)


def _fit_moments(pnl: MarginPeriodPnl, sets: Tensor, learner: Learner, count: int) -> tuple[ScaledMove, Model, Tensor]:
    """Regress the first `count` raw moments of y, and return the scaled move, the model and the fitted moments.

    The model predicts what each moment adds to that of the first-order move.
    """
    scaled, moves, normals = ScaledMove.sampled(pnl, sets, learner.group)
    linear = normals * scaled.linear_share[:, None]
    labels = torch.stack([(moves**power - linear**power).mean(dim=1) for power in range(1, count + 1)], dim=1)
    model, added = _linear_learner(learner).fit_mean(_basis(scaled), labels[:, None], date=pnl.date)
    return scaled, model, _moments(added, scaled)


def _moments(added: Tensor, scaled: ScaledMove) -> Tensor:
    """Return the raw moments [set, power, path] of y, given what they add to those of its first-order part."""
    linear = [_NORMAL_MOMENTS[k] * scaled.linear_share ** (k + 1) for k in range(added.shape[2])]
    return added[:, 0] + torch.stack(linear, dim=1)


def _mean_and_deviation(moments: Tensor, scaled: ScaledMove) -> tuple[Tensor, Tensor]:
    variance = moments[:, 1] - moments[:, 0].square()  # Sanglier 2025, eq. (39)
    return moments[:, 0], torch.where(variance > 0, variance.clamp(min=0).sqrt(), scaled.linear_share)


def _count_fallbacks(failed: Tensor, scaled: ScaledMove, group: Group) -> Tensor:
    """Return the numbers of failed fits and of all fits, over the workers and the sets that still have any risk."""
    counted = (scaled.curvature > 0).expand_as(failed)
    return group.sum(torch.stack([(failed & counted).sum(), counted.sum()]).double())
