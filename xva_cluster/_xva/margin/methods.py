"""The interface of the margin methods, and what they share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.model import Arrays, Model
from xva_cluster._xva.learning.tensors import normal_density
from xva_cluster._xva.margin.book import MarginBook
from xva_cluster._xva.margin.outlook import Outlook


class Method(Protocol):
    """Forecasts margin for some of a book's sets. What it fits is kept as plain arrays, one lot a date."""

    def fit(self, outlook: Outlook, learner: Learner, later: Any) -> Arrays:
        """`later` is the next date's model, if any. `fallbacks` counts what fell back, and all that could have."""

    def model(self, arrays: Arrays) -> Any: ...

    def margins(self, outlook: Outlook, model: Any) -> tuple[Tensor, Tensor | None]:
        """[set, side, path] before the floor at 0 and, if the method has one, the gap E[(M - received)+]."""


@dataclass(frozen=True)
class Unfitted:
    """The base of the methods that store nothing."""

    book: MarginBook
    sets: Tensor

    def fit(self, outlook: Outlook, learner: Learner, later: Any) -> Arrays:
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
