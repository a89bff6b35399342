"""The interface of the margin methods, and what they share.

Margin by nested Monte Carlo: quantiles of many moves from each path.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..learning.learner import Learner
from ..learning.model import Arrays, Model
from ..learning.tensors import normal_density
from ..simulation.counters import Purpose
from .book import MarginBook
from .period_pnl import MarginPeriodPnl


class Method(Protocol):
    """Forecasts margin for some of a book's sets. What it fits is kept as plain arrays, one lot a date."""

    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Any) -> Arrays:
        """`later` is the next date's model, if any. `fallbacks` counts what fell back, and all that could have."""

    def model(self, arrays: Arrays) -> Any: ...

    def margins(self, outlook: MarginPeriodPnl, model: Any) -> tuple[Tensor, Tensor | None]:
        """[set, side, path] before the floor at 0 and, if the method has one, the gap E[(M - received)+]."""


@dataclass(frozen=True)
class Unfitted:
    """The base of the methods that store nothing."""

    book: MarginBook
    sets: Tensor

    def fit(self, outlook: MarginPeriodPnl, learner: Learner, later: Any) -> Arrays:
        return {}

    def model(self, arrays: Arrays) -> None:
        return None


class Fit(NamedTuple):
    """One date's model of a fitted method, with the `Scaled.curvature` that it was fitted under."""

    model: Model
    curvature: Tensor

    def to_arrays(self, fallbacks: Tensor | None = None) -> Arrays:
        counts = np.zeros(2) if fallbacks is None else fallbacks.cpu().numpy()
        return self.model.to_arrays() | {"curvature": self.curvature.cpu().numpy(), "fallbacks": counts}


@dataclass(frozen=True)
class Fitted:
    """The base of the methods that regress the move."""

    book: MarginBook
    sets: Tensor

    def model(self, arrays: Arrays) -> Fit:
        return Fit(Model.from_arrays(arrays, self.book.device), self.book.tensor(arrays["curvature"]))

    @cached_property
    def scores(self) -> Tensor:
        """[set, side, 1]: the normal quantile at each level."""
        return torch.special.ndtri(self.book.levels[self.sets].double()).float()[..., None]


def normal_gap(score: Tensor) -> Tensor:
    """E[(Z - score)+] for a standard normal Z."""
    return normal_density(score) - score * torch.special.ndtr(-score)


class Nested(Unfitted):
    def margins(self, outlook: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        levels = self.book.levels[self.sets]
        count = self.book.margin.settings.inner
        return nested_quantiles(outlook, self.sets, levels[..., None], Purpose.MARGIN_NESTED, count)[..., 0], None


def nested_quantiles(
    outlook: MarginPeriodPnl, sets: Tensor, levels: Tensor, purpose: Purpose, count: int, replica: int = 0
) -> Tensor:
    """[set, side, path, level] from levels [set, side, level], by `count` moves on each path.

    Rank (1 - level) (count + 1) from the top is exceeded with probability 1 - level, whatever the count.
    """
    ranks = ((1 - levels.double()) * (count + 1) - 1).clamp(0, count - 2)[:, :, None]
    largest = outlook.extremes(sets, purpose, count, int(ranks.max()) + 2, replica)
    above, below = (largest.take_along_dim(ranks.long() + k, dim=3) for k in (0, 1))
    return above.lerp(below, ranks.frac().float())
