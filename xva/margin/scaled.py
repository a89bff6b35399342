"""Moves in units of their own size, which is what the fitted methods regress."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softsign

from ..learning.features import Features
from ..learning.group import Group
from .period_pnl import MarginPeriodPnl


@dataclass(frozen=True)
class ScaledMove:
    """The scaled move y = (M - drift) / scale, with scale^2 = deviation^2 + curvature^2. Each is [set, path].

    So y is near a standard normal for a linear book, and still of order 1 for one that is hedged in delta. Its
    first-order part is w n, where w is the `linear_share` and n is a standard normal.
    """

    pnl: MarginPeriodPnl
    sets: Tensor
    curvature: Tensor  # [set, 1]: the size of a move where the deltas vanish
    drift: Tensor
    scale: Tensor
    linear_share: Tensor  # deviation / scale

    @classmethod
    def of(cls, pnl: MarginPeriodPnl, sets: Tensor, curvature: Tensor) -> Self:
        deviation = pnl.deviation[sets]
        scale = deviation.square().add_(curvature.square()).clamp_(min=1e-30).sqrt_()
        return cls(pnl, sets, curvature, pnl.drift[sets], scale, deviation / scale)

    @classmethod
    def sampled(
        cls, pnl: MarginPeriodPnl, sets: Tensor, group: Group, fractions: tuple[float, ...] = (1.0,)
    ) -> tuple[Self, Tensor, Tensor]:
        """Draw the training moves, and return their scaling, y and n. The last two are [set, draw, path].

        The curvature is one of these `fractions` of the root mean square of what the first order leaves.
        """
        moves, normals = pnl.sample(sets)
        moves -= pnl.drift[sets, None]
        remainder = torch.addcmul(moves, pnl.deviation[sets, None], normals, value=-1)
        trials = (
            pooled_mean(remainder.square_().mean(dim=1), group).sqrt() * remainder.new_tensor(fractions)[:, None, None]
        )
        # Choose the trial that would be likeliest, were the moves normal with a variance in proportion to scale^2.
        variances = (pnl.deviation[sets].square() + trials.square()).clamp_(min=1e-30)
        mean_square, log_variance = pooled_mean(
            torch.stack([moves.square().mean(dim=1) / variances, variances.log()]), group
        )
        likeliest = (mean_square.log() + log_variance).argmin(dim=0)
        scaled = cls.of(pnl, sets, trials.take_along_dim(likeliest[None], dim=0)[0])
        return scaled, moves.div_(scaled.scale[:, None]), normals

    def features(self) -> Features:
        """Return the market, and six features of each set, for the regressions.

        The drift is a guide to gamma. Ratios are bounded, so that a rare state does not get a wild margin.
        """
        value = self.pnl.value[self.sets]
        scale = self.scale
        rows = [self.linear_share, self.curvature / scale, softsign(self.drift / scale), softsign(value / (10 * scale))]
        return Features(self.pnl.market, torch.stack([*rows, value, scale.log()], dim=1)[:, None])

    def amounts(self, quantiles: Tensor) -> Tensor:
        """Convert quantiles [set, side, path] of y and of -y to those of M and of -M."""
        return torch.addcmul(both_sides(self.drift), quantiles, self.scale[:, None])


def both_sides(values: Tensor) -> Tensor:
    """Stack the values and their negatives as [set, side, ...], for the margin received and the margin posted."""
    return torch.stack([values, -values], dim=1)


def pooled_mean(values: Tensor, group: Group) -> Tensor:
    """Return the mean over the last axis and the workers, keeping that axis."""
    total = values.sum(dim=-1, keepdim=True).double()
    total, count = group.sum(torch.stack([total, torch.full_like(total, values.shape[-1])]))
    return (total / count).float()
