"""Ways for a network to represent quantiles: one level, or all levels from 85% to 99.99% at once.

The forms follow Saadeddine 2022, section 3.4.2, with a level replaced by its normal score.
"""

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
    """Return q + (Y - q)+ / (1 - level), the loss of Abbas-Turki et al. 2024, eq. (17).

    Its mean is least at the quantile, and there equals the expected shortfall.
    """
    return quantile + (labels - quantile).clamp(min=0) / (1 - level)


class QuantileForm(Protocol):
    """A way to give a network the level, to read a quantile from its outputs, and to train it."""

    @property
    def outputs(self) -> int: ...

    def inputs(self, features: Features, level: float) -> Features:
        """Return what the network is given in order to be read at this level."""
        ...

    def read(self, outputs: Tensor, level: float) -> Tensor:
        """Return the quantile at this level, [head, scenario, 1, path], from the network's outputs."""
        ...

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        """Return the training loss on each sample of the batch."""
        ...


class SingleLevel:
    """The network learns the quantile at one level: Saadeddine 2022, eq. (3.52)."""

    outputs = 1

    def inputs(self, features: Features, level: float) -> Features:
        return features

    def read(self, outputs: Tensor, level: float) -> Tensor:
        return outputs[:, :, :1] + _score(level)  # so that a new network starts from the normal quantile

    def loss(self, forward: Forward, batch: Features, labels: Tensor, level: float, rng: Generator) -> Tensor:
        return pinball(self.read(forward(batch), level), labels, level)


@dataclass(frozen=True)
class LevelInput:
    """The level is an input, drawn at random for each sample: Saadeddine 2022, eq. (3.55).

    `penalty` is the weight of a term against crossing, which is positive where the quantile falls as the level rises.
    That slope is taken by a finite difference.
    """

    penalty: float
    outputs: int = 1

    def inputs(self, features: Features, level: float) -> Features:
        scores = features.by_head.new_full((*features.by_head.shape[:2], 1, features.paths), _score(level))
        return self._with_scores(features, scores)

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
        return Features(features.market, torch.cat([features.by_head, 2 * (scores - 2)], dim=2))


class LevelGrid:
    """The outputs are the lowest quantile and the slopes between knots: Saadeddine 2022, eqs. (3.56) and (3.57).

    Here the slopes are kept positive, so the quantiles cannot cross.
    """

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
    """Return the pinball loss, weighted so that its gradient is as noisy at every level as unweighted at 97.5%."""
    tail = torch.special.ndtr(-scores)
    return (tail / 0.025).sqrt() * (quantile + (labels - quantile).clamp(min=0) / tail)


# The order is part of the run format.
FORMS: dict[str, QuantileForm] = {
    "single": SingleLevel(),
    "level_input": LevelInput(penalty=1.0),
    "level_input_unpenalised": LevelInput(penalty=0.0),
    "level_grid": LevelGrid(),
}
