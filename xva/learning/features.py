"""Inputs of a regression, and their standardisation."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .group import Group
from .settings import BATCH_HEADS
from .tensors import spans

_FEWEST_NONZERO = 30  # a feature seen on fewer samples would get a coefficient fitted to their noise
_TILE_SAMPLES = 8192  # on a CPU, keeps a tile's hidden layer in cache
_USUAL_WIDTH = 32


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

    def of_heads(self, heads: slice | Tensor) -> Self:
        return type(self)(self.market, self.own[heads])

    def head_batches(self) -> list[slice]:
        """The same on every worker, whatever its number of paths."""
        return spans(len(self.own), BATCH_HEADS, self.own)

    def head_tiles(self, hidden: tuple[int, ...]) -> list[slice]:
        samples = _TILE_SAMPLES * max(_USUAL_WIDTH // max(hidden, default=1), 1)
        return spans(len(self.own), samples // (2 * self.own.shape[1] * self.paths), self.own)

    def path_tiles(self) -> list[slice]:
        """With `head_tiles`, cuts the samples into cache-sized pieces. Long rows come first: they multiply faster."""
        return spans(self.paths, max(128, _TILE_SAMPLES // self.own.shape[1]), self.own)


@dataclass(frozen=True)
class Scaling:
    """z = (x - centre) * gain, per head and feature. The gain is 0 for a feature that does not vary."""

    centre: Tensor  # [head, 1, feature, 1]
    gain: Tensor

    @classmethod
    def of(cls, values: Tensor, group: Group, fewest_nonzero: int = _FEWEST_NONZERO) -> Self:
        """From [head, scenario, feature, path] on every worker."""
        parts = spans(len(values), 32 * _TILE_SAMPLES // max(values[0].numel(), 1), values)
        totals = values.sum(dim=3).sum(dim=1, dtype=torch.float64)
        nonzero = torch.cat([values[part, 0].sign().abs_().sum(dim=2) for part in parts]).double()
        count = torch.full_like(totals, values.shape[1] * values.shape[3])
        totals, nonzero, count = group.sum(torch.stack([totals, nonzero, count]))
        centre = (totals / count).float()[:, None, :, None]
        norms = torch.cat([torch.linalg.vector_norm(values[part] - centre[part], dim=3) for part in parts])
        squares = norms.double().square().sum(dim=1)
        deviation = (group.sum(squares) / count).sqrt()
        # Rounding makes a float32 constant look slightly spread out. A NaN must come through, to be reported.
        constant = (deviation <= 2e-6 * (totals / count).abs() + 1e-20) | (nonzero < fewest_nonzero)
        return cls(centre, torch.where(constant, 0.0, 1 / deviation).float()[:, None, :, None])

    def of_heads(self, heads: slice | Tensor) -> Self:
        return type(self)(self.centre[heads], self.gain[heads])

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

    def of_heads(self, heads: slice | Tensor) -> Self:
        return type(self)(self.market, self.own.of_heads(heads))

    def apply(self, features: Features, heads: Tensor | None = None) -> Features:
        """Standardised features, with a row of ones before the market's. `heads` picks this scaler's out of more."""
        market = self.market.apply(features.market[None, None])[0, 0]
        own = features.own.clone() if heads is None else features.own.index_select(0, heads)
        own.sub_(self.own.centre).mul_(self.own.gain)
        return Features(torch.cat([market.new_ones(1, features.paths), market]), own)

    def change_from(self, earlier: "Standardiser") -> tuple[Tensor, Tensor]:
        """(stretch, shift), each [head, feature], with earlier z = stretch * this z + shift."""

        def joined(scaler: Standardiser, name: str) -> Tensor:
            own = getattr(scaler.own, name)[:, 0, :, 0]
            return torch.cat([getattr(scaler.market, name)[:, 0, :, 0].expand(len(own), -1), own], dim=1)

        gain = joined(self, "gain")
        old_gain = joined(earlier, "gain")
        stretch = old_gain / gain
        shift = (joined(self, "centre") - joined(earlier, "centre")) * old_gain
        # Across a jump, such as a maturity, the old function is no guide, so its standardised weights are kept.
        # Nor is it stretched over a widening range: date after date, that would blow the weights up.
        smooth = (stretch > 0.5) & (stretch < 2) & (shift.abs() < 1)
        return torch.where(smooth, stretch.clamp(max=1), 1.0), torch.where(smooth, shift, 0.0)
