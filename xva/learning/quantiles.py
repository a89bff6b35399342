"""Ways for a network to represent quantiles: one level, or all levels from 85% to 99.99% at once."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import softplus

from .features import Features
from .settings import LEVEL_RANGE

_score = NormalDist().inv_cdf
# Levels are spaced by their normal scores, in which a quantile is close to linear.
_LOW, _HIGH = map(_score, LEVEL_RANGE)
_KNOTS = np.linspace(_LOW, _HIGH, 9)

Forward = Callable[[Features], Tensor]  # the network, at the parameters being tried


def pinball(quantile: Tensor, labels: Tensor, level: Tensor | float) -> Tensor:
    """q + (Y - q)+ / (1 - level): its mean is least at the quantile, and there equals the expected shortfall."""
    return quantile + (labels - quantile).clamp(min=0) / (1 - level)


class QuantileForm(Protocol):
    @property
    def outputs(self) -> int: ...

    def inputs(self, features: Features, level: float) -> Features:
        """What the network is given, to be read at this level."""

    def read(self, outputs: Tensor, level: float) -> Tensor:
        """[head, scenario, 1, path] from the network's outputs."""

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        """On each sample of the batch."""


class SingleLevel:
    outputs = 1

    def inputs(self, features: Features, level: float) -> Features:
        return features

    def read(self, outputs: Tensor, level: float) -> Tensor:
        return outputs[:, :, :1] + _score(level)  # so that a new network starts from the normal quantile

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        return pinball(self.read(forward(batch), level), labels, level)


@dataclass(frozen=True)
class LevelInput:
    """The level is an input, drawn at random for each sample. `penalty` weighs a quantile that falls as it rises."""

    penalty: float
    outputs: int = 1

    def inputs(self, features: Features, level: float) -> Features:
        return self._with_scores(
            features, features.own.new_full((*features.own.shape[:2], 1, features.paths), _score(level))
        )

    def read(self, outputs: Tensor, level: float) -> Tensor:
        return outputs[:, :, :1] + _score(level)

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        # The far tail teaches little per sample, so the draws lean towards the lower levels.
        scores = labels.new_tensor(_LOW + (_HIGH - _LOW) * rng.random(labels.shape) ** 2)
        quantile = forward(self._with_scores(batch, scores))[:, :, :1] + scores
        loss = _balanced_pinball(quantile, labels, scores)
        if not self.penalty:
            return loss
        higher = forward(self._with_scores(batch, scores + 0.1))[:, :, :1] + scores + 0.1
        return loss + self.penalty * (quantile - higher).clamp(min=0) / 0.1

    @staticmethod
    def _with_scores(features: Features, scores: Tensor) -> Features:
        return Features(features.market, torch.cat([features.own, 2 * (scores - 2)], dim=2))


class LevelGrid:
    """The outputs are the lowest quantile and positive slopes between knots, so quantiles cannot cross."""

    outputs = len(_KNOTS)

    def inputs(self, features: Features, level: float) -> Features:
        return features

    def read(self, outputs: Tensor, level: float) -> Tensor:
        return self._at_scores(outputs, np.array([_score(level)]))

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        quantiles = self._at_scores(forward(batch), _KNOTS)
        return _balanced_pinball(quantiles, labels, labels.new_tensor(_KNOTS[:, None])).mean(dim=2, keepdim=True)

    def _at_scores(self, outputs: Tensor, scores: np.ndarray) -> Tensor:
        spans = outputs.new_tensor(np.clip(scores[:, None] - _KNOTS[:-1], 0, np.diff(_KNOTS)))
        return outputs[:, :, :1] + _LOW + spans @ (softplus(outputs[:, :, 1 : self.outputs]) / np.log(2))


def _balanced_pinball(quantile: Tensor, labels: Tensor, scores: Tensor) -> Tensor:
    """Weighted so that the gradient is as noisy at every level as it is, unweighted, at 97.5%."""
    tail = torch.special.ndtr(-scores)
    return (tail / 0.025).sqrt() * (quantile + (labels - quantile).clamp(min=0) / tail)


# The order is part of the run format.
FORMS: dict[str, QuantileForm] = {
    "single": SingleLevel(),
    "level_input": LevelInput(penalty=1.0),
    "level_input_unpenalised": LevelInput(penalty=0.0),
    "level_grid": LevelGrid(),
}
