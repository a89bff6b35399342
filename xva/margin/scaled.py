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
class Scaled:
    """y = (M - drift) / scale, with scale^2 = deviation^2 + curvature^2. Each is [set, path].

    So y is near a standard normal for a linear book, and still of order 1 for one that is hedged in delta.
    """

    outlook: MarginPeriodPnl
    sets: Tensor
    curvature: Tensor  # [set, 1]: the size of a move where the deltas vanish
    drift: Tensor
    scale: Tensor
    share: Tensor  # deviation / scale

    @classmethod
    def of(cls, outlook: MarginPeriodPnl, sets: Tensor, curvature: Tensor) -> Self:
        deviation = outlook.deviation[sets]
        scale = deviation.square().add_(curvature.square()).clamp_(min=1e-30).sqrt_()
        return cls(outlook, sets, curvature, outlook.drift[sets], scale, deviation / scale)

    @classmethod
    def sampled(
        cls, outlook: MarginPeriodPnl, sets: Tensor, group: Group, shares: tuple[float, ...] = (1.0,)
    ) -> tuple[Self, Tensor, Tensor]:
        """With y and the standard normal of its first-order part, both [set, draw, path].

        The curvature is one of these `shares` of the root mean square of what the first order leaves.
        """
        moves, normals = outlook.sample(sets)
        moves -= outlook.drift[sets, None]
        rest = torch.addcmul(moves, outlook.deviation[sets, None], normals, value=-1)
        trials = pooled_mean(rest.square_().mean(dim=1), group).sqrt() * rest.new_tensor(shares)[:, None, None]
        # The likeliest, were the moves normal with a variance in proportion to scale^2.
        variances = (outlook.deviation[sets].square() + trials.square()).clamp_(min=1e-30)
        spread, size = pooled_mean(torch.stack([moves.square().mean(dim=1) / variances, variances.log()]), group)
        scaled = cls.of(outlook, sets, trials.take_along_dim((spread.log() + size).argmin(dim=0)[None], dim=0)[0])
        return scaled, moves.div_(scaled.scale[:, None]), normals

    def features(self) -> Features:
        """The drift is a guide to gamma. Ratios are bounded, so that a rare state does not get a wild margin."""
        value = self.outlook.value[self.sets]
        scale = self.scale
        rows = [self.share, self.curvature / scale, softsign(self.drift / scale), softsign(value / (10 * scale))]
        return Features(self.outlook.market, torch.stack([*rows, value, scale.log()], dim=1)[:, None])

    def amounts(self, quantiles: Tensor) -> Tensor:
        """From those of y and of -y, [set, side, path], to those of M and of -M."""
        return torch.addcmul(both_sides(self.drift), quantiles, self.scale[:, None])


def both_sides(values: Tensor) -> Tensor:
    """[set, side, ...]: the values, then their negatives."""
    return torch.stack([values, -values], dim=1)


def pooled_mean(values: Tensor, group: Group) -> Tensor:
    """Over the last axis and the workers, keeping that axis."""
    total = values.sum(dim=-1, keepdim=True).double()
    total, count = group.sum(torch.stack([total, torch.full_like(total, values.shape[-1])]))
    return (total / count).float()
