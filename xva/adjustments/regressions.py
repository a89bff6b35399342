"""Where a sweep gets its conditional expectations: by fitting them, or from models fitted before."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from torch import Tensor

from xva.errors import NumericalError
from xva.learning.features import Features
from xva.learning.learner import Learner
from xva.learning.model import Model


class ModelShelf(Protocol):
    """Keeps each fit under its metric and date."""

    def load(self, metric: str, date: int) -> Mapping[str, np.ndarray]: ...

    def save(self, metric: str, date: int, arrays: Mapping[str, np.ndarray]) -> None: ...


class Regressions:
    """Evaluates the shelf's models. Given a learner, it first fits and shelves those that are not `finished`."""

    def __init__(
        self, shelf: ModelShelf, learner: Learner | None = None, finished: frozenset[tuple[str, int]] = frozenset()
    ) -> None:
        self._shelf, self._learner, self._finished = shelf, learner, finished
        self._latest: dict[str, Model] = {}

    def mean(self, metric: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        """E[labels | features] for a quantity that cannot be negative: [head, scenario, output, path]."""
        if self._learner is None or labels is None or (metric, date) in self._finished:
            return self._stored(metric, date, features).predict(features)
        model, prediction = self._learner.fit_mean(features, labels, self._latest.get(metric), date, positive=True)
        self._keep(metric, date, model)
        return prediction

    def _stored(self, metric: str, date: int, features: Features) -> Model:
        self._latest[metric] = Model.from_arrays(self._shelf.load(metric, date), features.own.device)
        return self._latest[metric]

    def _keep(self, metric: str, date: int, model: Model) -> None:
        arrays = model.to_arrays()
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise NumericalError(metric, date)
        self._latest[metric] = model
        if self._learner and self._learner.group.rank == 0:
            self._shelf.save(metric, date, arrays)
