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


class ModelStore(Protocol):
    """A store that keeps each fitted model under its name and date."""

    def load(self, name: str, date: int) -> Arrays: ...

    def save(self, name: str, date: int, arrays: Arrays) -> None: ...


class Statistics(Protocol):
    """The conditional statistics that a sweep asks for, by the name of the fit and the date.

    The labels are None at a date that the sweep starts from or only passes through. A stored model must then answer.
    """

    def mean(self, name: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        """Return E[labels | features] as [head, scenario, output, path], for a quantity that cannot be negative."""
        ...

    def tail(
        self,
        name: str,
        date: int,
        features: Features,
        labels: Tensor | None,
        level: float,
        control: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the VaR and expected shortfall of labels [scenario, path] that have mean 0; see `fit_tail`."""
        ...


class Regressions:
    """The `Statistics` of stored models. Given a learner, it first fits and stores those that are not `finished`.

    With a learner it also replays the finished ones to the bit. The later fits of a resumed sweep equal an unbroken
    one's only in `sync` mode, on as many workers. Models of earlier calls stay loaded up to `kept_bytes`; in a single
    pass they would only fragment the heap.
    """

    def __init__(
        self,
        store: ModelStore,
        learner: Learner | None = None,
        finished: frozenset[tuple[str, int]] = frozenset(),
        kept_bytes: int = 0,
    ) -> None:
        self._cache_bytes = kept_bytes
        self.fit_seconds: defaultdict[str, float] = defaultdict(float)
        self._store = store
        self._learner = learner
        self._finished = set(finished)
        self._latest: dict[str, Any] = {}  # by name, the model last used, from which the next fit starts
        self._cache: dict[tuple[str, int], tuple[Any, int]] = {}  # models and their bytes, oldest first

    def mean(self, name: str, date: int, features: Features, labels: Tensor | None) -> Tensor:
        learner = self._learner
        if learner is None or labels is None or (name, date) in self._finished:
            return self.stored(Model, name, date, features.by_head.device).predict(
                features, same_bits=learner is not None
            )
        fitter = learner.for_margin if name == "mva" else learner
        return self._fit(name, date, lambda start: fitter.fit_mean(features, labels, start, date, positive=True))

    def tail(
        self,
        name: str,
        date: int,
        features: Features,
        labels: Tensor | None,
        level: float,
        control: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        learner = self._learner
        if learner is None or labels is None or (name, date) in self._finished:
            model = self.stored(TailModel, name, date, features.by_head.device)
            var, shortfall = model.predict(features, same_bits=learner is not None)
        else:
            control = None if control is None else control[None, :, None]
            fit = partial(fit_tail, learner, features, labels[None, :, None], level, date=date, control=control)
            var, shortfall = self._fit(name, date, fit)
        return var[0, :, 0], shortfall[0, :, 0].clamp(min=0)

    def stored(self, kind: type[Model | TailModel], name: str, date: int, device: torch.device) -> Any:
        """Return the model of this name and date, loading it if it is not in the cache."""
        if (name, date) not in self._cache:
            arrays = self._store.load(name, date)
            self._remember(name, date, kind.from_arrays(arrays, device), arrays)
        self._latest[name] = self._cache[name, date][0]
        return self._latest[name]

    def _remember(self, name: str, date: int, model: Model | TailModel, arrays: Arrays) -> None:
        """Cache a model, and drop the oldest ones while the cache is too large.

        This date's models always stay, as Picard's next sweep may read them before they have reached the store.
        """
        self._cache[name, date] = model, sum(array.nbytes for array in arrays.values())
        excess = sum(size for _, size in self._cache.values()) - self._cache_bytes
        for key in list(self._cache):
            if excess > 0 and key[1] != date:
                excess -= self._cache.pop(key)[1]

    def _fit(self, name: str, date: int, fit: Callable[[Any], tuple[Model | TailModel, Any]]) -> Any:
        """Run `fit` from the later date's model, check and store the new model, and return its predictions."""
        started = time.process_time()
        try:
            model, prediction = fit(self._latest.get(name))
        except Diverged:
            raise NumericalError(name, date) from None
        arrays = model.to_arrays()
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise NumericalError(name, date)
        self._latest[name] = model
        self._remember(name, date, model, arrays)
        self._finished.add((name, date))
        if self._learner and self._learner.group.rank == 0:
            self._store.save(name, date, arrays)
        self.fit_seconds[name] += time.process_time() - started
        return prediction
