"""The interface of the margin methods, their base classes, and margin by nested Monte Carlo."""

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
    """Forecasts margin for some of a book's netting sets. What it fits is stored as plain arrays for each date."""

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Any) -> Arrays:
        """Fit one date, and return the arrays to store. `next_model` is the next date's model, if there is one.

        The array `fallbacks` counts the fits that fell back on a simpler method, and all that could have.
        """
        ...

    def model(self, arrays: Arrays) -> Any:
        """Rebuild a date's model from its stored arrays."""
        ...

    def margins(self, pnl: MarginPeriodPnl, model: Any) -> tuple[Tensor, Tensor | None]:
        """Return the margins [set, side, path] before the floor at 0, and the gap [set, path].

        The gap is E[(M - received)+], or None if the method has no estimate of it.
        """
        ...


@dataclass(frozen=True)
class Unfitted:
    """The base of the methods that store nothing."""

    book: MarginBook
    sets: Tensor

    def fit(self, pnl: MarginPeriodPnl, learner: Learner, next_model: Any) -> Arrays:
        return {}

    def model(self, arrays: Arrays) -> None:
        return None


class Fit(NamedTuple):
    """One date's model of a fitted method, with the `ScaledMove.curvature` that it was fitted under."""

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
        """Return the standard normal quantile [set, side, 1] at each margin's confidence level."""
        return torch.special.ndtri(self.book.levels[self.sets].double()).float()[..., None]


def normal_gap(score: Tensor) -> Tensor:
    """Return E[(Z - score)+] for a standard normal Z."""
    return normal_density(score) - score * torch.special.ndtr(-score)


class Nested(Unfitted):
    """Takes the margin as an empirical quantile of many moves from each path (Sanglier 2025, section 3.1)."""

    def margins(self, pnl: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        levels = self.book.levels[self.sets]
        count = self.book.margin.settings.inner
        return nested_quantiles(pnl, self.sets, levels[..., None], Purpose.MARGIN_NESTED, count)[..., 0], None


def nested_quantiles(
    pnl: MarginPeriodPnl, sets: Tensor, levels: Tensor, purpose: Purpose, count: int, replica: int = 0
) -> Tensor:
    """Return quantiles [set, side, path, level] of `count` moves from each path, at levels [set, side, level].

    Each is interpolated at rank (1 - level) (count + 1) from the top. That rank is exceeded with probability 1 - level,
    whatever the count.
    """
    ranks = ((1 - levels.double()) * (count + 1) - 1).clamp(0, count - 2)[:, :, None]
    largest = pnl.extremes(sets, purpose, count, int(ranks.max()) + 2, replica)
    above = largest.take_along_dim(ranks.long(), dim=3)
    below = largest.take_along_dim(ranks.long() + 1, dim=3)
    return above.lerp(below, ranks.frac().float())
