"""Trains the pricer's network across a group of workers, by Adam in rounds that can be checkpointed."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...errors import Diverged
from ...kernels.tables import TILE
from ...learning.descent import Adam, Effort, descend, gradient_of, worker_batch
from ...learning.group import Group, even_share
from .inputs import EXPIRY_AND_STRIKE, EXTRA_INPUTS
from .network import OUTPUT_SCALE, layers_of, sobolev_loss
from .samples import Samples, draw_samples
from .settings import ROUNDS, Box, SobolevTraining

_TERMS_SHARE = 0.2  # the output turns several times across expiries and strikes, so their slopes would swamp the rest
_LONGEST_GRADIENT = 1.0  # so that a sample whose paths had a rare, large weight cannot throw the descent


class _RoundsAdam(Adam):
    """Adam with a learning rate that falls once over all the rounds, and not in each of them."""

    round = 0

    def delta(self, gradient: Tensor, progress: float) -> Tensor:
        return super().delta(gradient, (self.round + progress) / ROUNDS)


class Trainer:
    """One worker's part of a training. It simulates and keeps its share of the samples.

    Every worker of the group must make the same calls.
    """

    def __init__(self, box: Box, training: SobolevTraining, group: Group, gpu: bool = False) -> None:
        self.training = training
        self.group = group
        self.effort = Effort()
        self.widths = (box.nodes + EXTRA_INPUTS, *training.hidden)
        share = even_share(training.samples // TILE, group.rank, group.size)
        inputs, values, slopes = draw_samples(box, training, range(share.start, share.stop), gpu)
        self.samples = Samples(inputs, values / OUTPUT_SCALE, slopes / OUTPUT_SCALE)
        self.weights = _covariance_root(inputs, group) * training.derivative_weight**0.5

    def rounds(self, parameters: Tensor, done: int = 0) -> Iterator[Tensor]:
        """Yield the parameters after each remaining round. Adam's moments start afresh when a training is resumed."""
        training = self.training
        group = self.group
        point = parameters.to(self.samples.inputs.device)[None]
        adam = _RoundsAdam(point, torch.zeros(1), training.learning_rate)
        size = worker_batch(training.batch, training.mode, group)
        gradient = partial(self.gradient, size=size, rng=self._generator(done))
        for number in range(done, ROUNDS):
            adam.round = number
            updates = training.updates * (number + 1) // ROUNDS - training.updates * number // ROUNDS
            point = descend(gradient, point, updates, adam, training.mode, group, self.effort)
            if not point.isfinite().all():
                raise Diverged
            yield point[0]

    def gradient(self, parameters: Tensor, size: int, rng: torch.Generator) -> Tensor:
        """Return the gradient of the loss on a new batch, [1, parameter], with its norm clipped."""
        chosen = torch.randint(len(self.samples.values), (size,), generator=rng, device=rng.device)
        batch = Samples(*(values.index_select(0, chosen) for values in self.samples))
        signs = _random_signs(batch.inputs, rng)
        method = self.training.derivatives
        slope = gradient_of(
            lambda point: sobolev_loss(layers_of(point, self.widths), batch, signs, method, self.weights), parameters[0]
        )
        return (slope * (_LONGEST_GRADIENT / slope.norm()).clamp(max=1))[None]

    def _generator(self, number: int) -> torch.Generator:
        seed = np.random.SeedSequence([self.training.seed, number, self.group.rank]).generate_state(1)[0]
        return torch.Generator(self.samples.inputs.device).manual_seed(int(seed))


def most_workers(training: SobolevTraining) -> int:
    """Return how many workers can share the training, given that each needs a tile of samples."""
    return training.samples // TILE


def _covariance_root(inputs: Tensor, group: Group) -> Tensor:
    """Return the root of the inputs' covariance C over all workers, with the expiry and the strike scaled down.

    A slope matters as far as the inputs move along it: for Gaussian inputs, Poincare's inequality bounds the variance
    of an error e by the mean of grad e' C grad e.
    """
    rows = torch.column_stack([torch.ones_like(inputs[:, 0]), inputs]).double()
    moments = group.sum(rows.T @ rows)
    moments = moments / moments[0, 0]
    variances, axes = torch.linalg.eigh(moments[1:, 1:] - moments[0, 1:].outer(moments[0, 1:]))
    root = (axes * variances.clamp(min=0).sqrt() @ axes.T).float()
    root[:, EXPIRY_AND_STRIKE] *= _TERMS_SHARE
    return root


def _random_signs(like: Tensor, rng: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=rng, device=like.device).round_().mul_(2).sub_(1)
