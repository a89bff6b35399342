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
_USUAL_WIDTH = 32  # of the hidden layer for which that tile is sized


@dataclass(frozen=True)
class Features:
    """The inputs of a batched fit, whose heads are independent regressions: one for each counterparty, say.

    Each path may have several default scenarios. Labels and predictions are [head, scenario, output, path].
    """

    market: Tensor  # [feature, path], common to all heads and scenarios
    by_head: Tensor  # [head, scenario, feature, path], particular to each head and scenario

    @property
    def paths(self) -> int:
        return self.by_head.shape[-1]

    @property
    def descent_paths(self) -> int:
        """Return the number of leading paths that gradient descent sees. The rest are held out to judge it."""
        return self.paths * 3 // 4

    def take(self, paths: slice, scenarios: slice = slice(None)) -> Self:
        return type(self)(self.market[:, paths], self.by_head[:, scenarios, :, paths])

    def of_heads(self, heads: slice | Tensor) -> Self:
        return type(self)(self.market, self.by_head[heads])

    def head_batches(self) -> list[slice]:
        """Split the heads into batches, which are the same on every worker whatever its number of paths."""
        return spans(len(self.by_head), BATCH_HEADS, self.by_head)

    def head_tiles(self, hidden: tuple[int, ...]) -> list[slice]:
        """Split the heads into tiles whose hidden layers, of these widths, fit in the cache."""
        samples = _TILE_SAMPLES * max(_USUAL_WIDTH // max(hidden, default=1), 1)
        return spans(len(self.by_head), samples // (2 * self.by_head.shape[1] * self.paths), self.by_head)

    def path_tiles(self) -> list[slice]:
        """Split the paths so that, with `head_tiles`, the samples fall into pieces that fit in the cache.

        A tile takes many paths in preference to many heads, as long rows multiply faster.
        """
        return spans(self.paths, max(128, _TILE_SAMPLES // self.by_head.shape[1]), self.by_head)


@dataclass(frozen=True)
class Scaling:
    """The map z = (x - centre) * gain, for each head and feature. The gain is 0 if the feature does not vary."""

    centre: Tensor  # [head, 1, feature, 1]
    gain: Tensor  # one over the standard deviation, in the same shape

    @classmethod
    def of(cls, values: Tensor, group: Group, fewest_nonzero: int = _FEWEST_NONZERO) -> Self:
        """Standardise by the mean and deviation of `values` [head, scenario, feature, path] over all the workers.

        A feature counts as constant if fewer than `fewest_nonzero` paths have it nonzero in the first scenario.
        """
        tiles = spans(len(values), 32 * _TILE_SAMPLES // max(values[0].numel(), 1), values)
        totals = values.sum(dim=3).sum(dim=1, dtype=torch.float64)
        nonzero = torch.cat([values[tile, 0].sign().abs_().sum(dim=2) for tile in tiles]).double()
        count = torch.full_like(totals, values.shape[1] * values.shape[3])
        totals, nonzero, count = group.sum(torch.stack([totals, nonzero, count]))
        centre = (totals / count).float()[:, None, :, None]
        norms = torch.cat([torch.linalg.vector_norm(values[tile] - centre[tile], dim=3) for tile in tiles])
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
    """The scalings of both parts of `Features`."""

    market: Scaling
    by_head: Scaling

    @classmethod
    def of(cls, features: Features, group: Group) -> Self:
        return cls(Scaling.of(features.market[None, None], group), Scaling.of(features.by_head, group))

    def of_heads(self, heads: slice | Tensor) -> Self:
        return type(self)(self.market, self.by_head.of_heads(heads))

    def apply(self, features: Features, heads: Tensor | None = None) -> Features:
        """Return the standardised features, with a row of ones before the market's.

        If `features` has more heads than this standardiser, `heads` picks out the ones that it scales.
        """
        market = self.market.apply(features.market[None, None])[0, 0]
        scaled = features.by_head.clone() if heads is None else features.by_head.index_select(0, heads)
        scaled.sub_(self.by_head.centre).mul_(self.by_head.gain)
        return Features(torch.cat([market.new_ones(1, features.paths), market]), scaled)

    def change_from(self, earlier: "Standardiser") -> tuple[Tensor, Tensor]:
        """Return (stretch, shift), each [head, feature], such that `earlier`'s z = stretch * this z + shift.

        `earlier` was fitted before this one. The map is exact only where a warm start should keep the old function.
        """

        def joined(scaler: Standardiser, name: str) -> Tensor:
            head_rows = getattr(scaler.by_head, name)[:, 0, :, 0]
            return torch.cat([getattr(scaler.market, name)[:, 0, :, 0].expand(len(head_rows), -1), head_rows], dim=1)

        gain = joined(self, "gain")
        old_gain = joined(earlier, "gain")
        stretch = old_gain / gain
        shift = (joined(self, "centre") - joined(earlier, "centre")) * old_gain
        # Across a jump, such as a maturity, the old function is no guide, so its standardised weights are kept.
        # Nor is it stretched over a widening range: date after date, that would blow the weights up.
        smooth = (stretch > 0.5) & (stretch < 2) & (shift.abs() < 1)
        return torch.where(smooth, stretch.clamp(max=1), 1.0), torch.where(smooth, shift, 0.0)
