"""Where a sweep gets its conditional statistics: by fitting them, or from models fitted before."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..errors import Diverged, NumericalError
from .features import Features
from .learner import Learner
from .model import Arrays, Model
from .tail import TailModel, fit_tail


class ModelShelf(Protocol):
    """Keeps each fit under its name and date."""

    def load(self, name: str, date: int) -> Arrays: ...

    def save(self, name: str, date: int, arrays: Arrays) -> None: ...


class Statistics(Protocol):
    """All that a sweep asks for. It gives no labels at a date that it starts from or only passes through."""

    def mean(self, name: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        """E[labels | features] for a quantity that cannot be negative: [head, scenario, output, path]."""

    def tail(
        self,
        name: str,
        date: int,
        features: Features,
        labels: Tensor | None,
        level: float,
        control: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The VaR and expected shortfall of labels [scenario, path] that have mean 0; see `fit_tail`."""


class Regressions:
    """Evaluates the shelf's models. Given a learner, it first fits and shelves those that are not `finished`.

    It then also replays the finished ones to the bit, so that a resumed sweep equals an unbroken one. Models of
    earlier calls stay loaded up to `kept_bytes`; in a single pass they would only fragment the heap.
    """

    def __init__(
        self,
        shelf: ModelShelf,
        learner: Learner | None = None,
        finished: frozenset[tuple[str, int]] = frozenset(),
        kept_bytes: int = 0,
    ) -> None:
        self._kept_bytes = kept_bytes
        self.fit_seconds: defaultdict[str, float] = defaultdict(float)
        self._shelf = shelf
        self._learner = learner
        self._finished = set(finished)
        self._latest: dict[str, Any] = {}
        self._kept: dict[tuple[str, int], tuple[Any, int]] = {}  # models and their bytes, oldest first

    def mean(self, name: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        if (learner := self._learner) is None or labels is None or (name, date) in self._finished:
            return self.stored(Model, name, date, features.own.device).predict(features, same_bits=learner is not None)
        own = learner.for_margin if name == "mva" else learner
        return self._fit(name, date, lambda start: own.fit_mean(features, labels, start, date, positive=True))

    def tail(
        self,
        name: str,
        date: int,
        features: Features,
        labels: Tensor | None,
        level: float,
        control: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        if (learner := self._learner) is None or labels is None or (name, date) in self._finished:
            model = self.stored(TailModel, name, date, features.own.device)
            var, shortfall = model.predict(features, same_bits=learner is not None)
        else:
            control = None if control is None else control[None, :, None]
            fit = partial(fit_tail, learner, features, labels[None, :, None], level, date=date, control=control)
            var, shortfall = self._fit(name, date, fit)
        return var[0, :, 0], shortfall[0, :, 0].clamp(min=0)

    def stored(self, kind: type[Model | TailModel], name: str, date: int, device: torch.device) -> Any:
        if (name, date) not in self._kept:
            arrays = self._shelf.load(name, date)
            self._keep(name, date, kind.from_arrays(arrays, device), arrays)
        self._latest[name] = self._kept[name, date][0]
        return self._latest[name]

    def _keep(self, name: str, date: int, model: Model | TailModel, arrays: Arrays) -> None:
        """This date's models always stay: Picard's next sweep reads them before they need have reached the shelf."""
        self._kept[name, date] = model, sum(array.nbytes for array in arrays.values())
        excess = sum(size for _, size in self._kept.values()) - self._kept_bytes
        for key in list(self._kept):
            if excess > 0 and key[1] != date:
                excess -= self._kept.pop(key)[1]

    def _fit(self, name: str, date: int, fit: Callable[[Any], tuple[Model | TailModel, Any]]) -> Any:
        started = time.process_time()
        try:
            model, prediction = fit(self._latest.get(name))
        except Diverged:
            raise NumericalError(name, date) from None
        arrays = model.to_arrays()
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise NumericalError(name, date)
        self._latest[name] = model
        self._keep(name, date, model, arrays)
        self._finished.add((name, date))
        if self._learner and self._learner.group.rank == 0:
            self._shelf.save(name, date, arrays)
        self.fit_seconds[name] += time.process_time() - started
        return prediction
