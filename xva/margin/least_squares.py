"""The classical methods: a Gaussian or a Johnson law for the move, fitted by linear regressions."""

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
from .scaled import Scaled, both_sides

_NORMAL_MOMENTS = (0, 1, 0, 3)


class Gaussian(Fitted):
    """mean + z deviation. Where the fitted variance is not positive, the first-order variance stands in."""

    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Fit | None) -> Arrays:
        scaled, model, moments = _fit_moments(outlook, self.sets, learner, 2)
        fallbacks = _count(moments[:, 1] <= moments[:, 0].square(), scaled, learner.group)
        return Fit(model, scaled.curvature).to_arrays(fallbacks)

    def margins(self, outlook: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = Scaled.of(outlook, self.sets, model.curvature)
        mean, deviation = _mean_and_deviation(_moments(model.model.predict(_basis(scaled)), scaled), scaled)
        quantiles = both_sides(mean) + self.scores * deviation[:, None]
        return scaled.amounts(quantiles), normal_gap(self.scores[:, 0]) * deviation * scaled.scale


class _Johnson(Fitted):
    """A law is fitted on each worker's first tile of paths, the supports, and its quantiles are regressed."""

    def margins(self, outlook: MarginPeriodPnl, model: Fit) -> tuple[Tensor, Tensor | None]:
        scaled = Scaled.of(outlook, self.sets, model.curvature)
        return scaled.amounts(self.scores * scaled.share[:, None] + model.model.predict(_basis(scaled))[:, 0]), None

    def _regressed(self, supports: Scaled, found: np.ndarray, fallback: Tensor, learner: Learner) -> Arrays:
        """`found` and `fallback` are quantiles [set, side, support]; the first is NaN where the fit failed."""
        quantiles = self.book.tensor(found)
        failed = ~quantiles.isfinite().all(dim=1)
        labels = torch.where(failed[:, None], fallback, quantiles) - self.scores * supports.share[:, None]
        model, _ = _linear(learner).fit_mean(_basis(supports), labels[:, None], date=supports.outlook.date)
        return Fit(model, supports.curvature).to_arrays(_count(failed, supports, learner.group))


class JohnsonMoments(_Johnson):
    """From four regressed moments. Where no Johnson law has them, the Gaussian method stands in."""

    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Fit | None) -> Arrays:
        scaled, _, moments = _fit_moments(outlook, self.sets, learner, 4)
        supports = Scaled.of(outlook.first_tile(), self.sets, scaled.curvature)
        moments = moments[..., : supports.share.shape[-1]]
        scores = self.scores
        mean, deviation = _mean_and_deviation(moments, supports)
        raw = moments.double().cpu().numpy().swapaxes(0, 1)[:, :, None]
        signs = np.array([[1.0], [-1.0]]) ** np.arange(1, 5)[:, None, None, None]
        found = johnson.quantile_from_moments(raw * signs, scores.double().cpu().numpy())
        return self._regressed(supports, found, both_sides(mean) + scores * deviation[:, None], learner)


class JohnsonPercentiles(_Johnson):
    """From four percentiles of nested moves. Where no Johnson law has them, the nested quantile stands in."""

    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Fit | None) -> Arrays:
        curvature = Scaled.sampled(outlook, self.sets, learner.group)[0].curvature
        supports = Scaled.of(outlook.first_tile(), self.sets, curvature)
        levels = self.book.levels[self.sets]
        fixed = torch.special.ndtr(levels.new_tensor([1, 3]) * johnson.PERCENTILE_STEP).expand(*levels.shape, 2)
        wanted = torch.cat([fixed, levels[..., None]], dim=2)
        inner = self.book.margin.settings.inner
        found = nested_quantiles(supports.outlook, self.sets, wanted, Purpose.MARGIN_NESTED, inner)
        found = (found - both_sides(supports.drift)[..., None]) / supports.scale[:, None, :, None]
        # One side's lower percentiles are minus the other's upper ones.
        percentiles = torch.cat([-found[..., :2].flip(1, 3), found[..., :2]], dim=3).double().cpu().numpy()
        fitted = johnson.quantile_from_percentiles(np.moveaxis(percentiles, 3, 0), self.scores.double().cpu().numpy())
        return self._regressed(supports, fitted, found[..., 2], learner)


def _basis(scaled: Scaled) -> Features:
    """The networks' own features, and Chebyshev polynomials in the value and the share."""
    own = scaled.features().by_head[:, 0]
    angles = torch.stack([own[:, 3], 2 * scaled.share - 1], dim=1).clamp_(-1, 1).acos_()
    rows = torch.cat([own, *((angles * degree).cos_() for degree in range(2, 5))], dim=1)
    return Features(scaled.outlook.market[:0], rows[:, None])


def _linear(learner: Learner) -> Learner:
    return Learner(replace(learner.training, hidden=()), learner.group)


def _fit_moments(outlook: MarginPeriodPnl, sets: Tensor, learner: Learner, count: int) -> tuple[Scaled, Model, Tensor]:
    """The model is of what each moment adds to that of the first-order move."""
    scaled, moves, normals = Scaled.sampled(outlook, sets, learner.group)
    linear = normals * scaled.share[:, None]
    labels = torch.stack([(moves**power - linear**power).mean(dim=1) for power in range(1, count + 1)], dim=1)
    model, added = _linear(learner).fit_mean(_basis(scaled), labels[:, None], date=outlook.date)
    return scaled, model, _moments(added, scaled)


def _moments(added: Tensor, scaled: Scaled) -> Tensor:
    """[set, power, path] of y."""
    linear = [_NORMAL_MOMENTS[k] * scaled.share ** (k + 1) for k in range(added.shape[2])]
    return added[:, 0] + torch.stack(linear, dim=1)


def _mean_and_deviation(moments: Tensor, scaled: Scaled) -> tuple[Tensor, Tensor]:
    variance = moments[:, 1] - moments[:, 0].square()
    return moments[:, 0], torch.where(variance > 0, variance.clamp(min=0).sqrt(), scaled.share)


def _count(failed: Tensor, scaled: Scaled, group: Group) -> Tensor:
    """Of the sets that still have any risk."""
    counted = (scaled.curvature > 0).expand_as(failed)
    return group.sum(torch.stack([(failed & counted).sum(), counted.sum()]).double())
