"""Inputs of a regression, and their standardisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from xva.learning.group import Group

_FEWEST_NONZERO = 30  # a feature seen on fewer samples would get a coefficient fitted to their noise
_CHUNK_SAMPLES = 8192  # on a CPU, keeps a chunk's hidden layer in cache


@dataclass(frozen=True)
class Features:
    """One batched fit has independent heads (counterparties, say), and may have several scenarios on each path.

    Labels and predictions are [head, scenario, output, path].
    """

    market: Tensor  # [feature, path], common to all heads and scenarios
    own: Tensor  # [head, scenario, feature, path]

    @property
    def paths(self) -> int:
        return self.own.shape[-1]

    @property
    def descent_paths(self) -> int:
        """Gradient descent sees only this many; the rest are held out to judge it."""
        return self.paths * 3 // 4

    def take(self, paths: slice, scenarios: slice = slice(None)) -> Self:
        return type(self)(self.market[:, paths], self.own[:, scenarios, :, paths])

    def chunks(self) -> Iterator[slice]:
        samples = _CHUNK_SAMPLES * (128 if self.own.is_cuda else 1)
        size = max(128, samples // (self.own.shape[0] * self.own.shape[1]))
        return (slice(first, first + size) for first in range(0, self.paths, size))


@dataclass(frozen=True)
class Scaling:
    """z = (x - centre) * gain, per head and feature. The gain is 0 for a feature that does not vary."""

    centre: Tensor  # [head, 1, feature, 1]
    gain: Tensor

    @classmethod
    def of(cls, values: Tensor, group: Group, fewest_nonzero: int = _FEWEST_NONZERO) -> Self:
        """From [head, scenario, feature, path] on every worker."""
        totals = values.sum(dim=3).sum(dim=1, dtype=torch.float64)
        nonzero = values[:, 0].sign().abs_().sum(dim=2).double()
        count = torch.full_like(totals, values.shape[1] * values.shape[3])
        totals, nonzero, count = group.sum(torch.stack([totals, nonzero, count]))
        centre = (totals / count).float()[:, None, :, None]
        squares = torch.linalg.vector_norm(values - centre, dim=3).double().square().sum(dim=1)
        deviation = (group.sum(squares) / count).sqrt()
        # Rounding makes a float32 constant look slightly spread out. A NaN must come through, to be reported.
        constant = (deviation <= 2e-6 * (totals / count).abs() + 1e-20) | (nonzero < fewest_nonzero)
        return cls(centre, torch.where(constant, 0.0, 1 / deviation).float()[:, None, :, None])

    def apply(self, values: Tensor) -> Tensor:
        return (values - self.centre).mul_(self.gain)

    def undo(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.centre, values, torch.where(self.gain == 0, 0.0, 1 / self.gain))


@dataclass(frozen=True)
class Standardiser:
    market: Scaling
    own: Scaling

    @classmethod
    def of(cls, features: Features, group: Group) -> Self:
        return cls(Scaling.of(features.market[None, None], group), Scaling.of(features.own, group))

    def apply(self, features: Features) -> Features:
        """Standardised features, with a row of ones before the market's."""
        market = self.market.apply(features.market[None, None])[0, 0]
        return Features(torch.cat([market.new_ones(1, features.paths), market]), self.own.apply(features.own))

    def change_from(self, earlier: "Standardiser") -> tuple[Tensor, Tensor]:
        """(stretch, shift), each [head, feature], with earlier z = stretch * this z + shift."""

        def joined(scaler: Standardiser, name: str) -> Tensor:
            own = getattr(scaler.own, name)[:, 0, :, 0]
            return torch.cat([getattr(scaler.market, name)[:, 0, :, 0].expand(len(own), -1), own], dim=1)

        gain, old_gain = joined(self, "gain"), joined(earlier, "gain")
        stretch, shift = old_gain / gain, (joined(self, "centre") - joined(earlier, "centre")) * old_gain
        # Across a jump, such as a maturity, the old function is no guide, so its standardised weights are kept.
        # Nor is it stretched over a widening range: date after date, that would blow the weights up.
        smooth = (stretch > 0.5) & (stretch < 2) & (shift.abs() < 1)
        return torch.where(smooth, stretch.clamp(max=1), 1.0), torch.where(smooth, shift, 0.0)
