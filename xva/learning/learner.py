"""Fits conditional means: Adam for the hidden layers, then an exact output layer.

This is the learning block of Abbas-Turki et al. 2024, Algorithm 0, with the least-squares output layer of Saadeddine
2022, Algorithm 2.1. Each date starts from the later date's weights, as in Algorithm 2.2 there.
docs/methods/differences.md lists where we depart from them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .descent import Adam, Effort, check_descent, descend, gradient_of, worker_batch
from .features import Features, Scaling, Standardiser
from .group import Group
from .least_squares import Design
from .model import Model
from .network import Network
from .settings import Training

_COLD_START_FACTOR = 4  # a fit with no later date to start from takes this many times the updates


class Objective(NamedTuple):
    """A loss and its gradient. Both are functions of some heads' parameters, a batch of their inputs and its labels."""

    loss: Callable[[Tensor, Features, Tensor, np.random.Generator], Tensor]
    gradient: Callable[[Tensor, Features, Tensor], Tensor] | None = None  # by default, autograd's

    def gradient_at(
        self, parameters: Tensor, batch: Features, batch_labels: Tensor, rng: np.random.Generator
    ) -> Tensor:
        if self.gradient:
            return self.gradient(parameters, batch, batch_labels)
        return gradient_of(lambda point: self.loss(point, batch, batch_labels, rng), parameters)


def square_error(network: Network) -> Objective:
    """Return the least-squares objective, whose minimiser is the conditional mean."""

    def loss(parameters: Tensor, batch: Features, batch_labels: Tensor, _: object) -> Tensor:
        return (network.forward(parameters, batch) - batch_labels).square().mean(dim=3).sum()

    return Objective(loss, network.square_error_gradient)


class Learner:
    """One worker's side of the fits. Every worker makes the same calls in the same order, each with its own paths."""

    def __init__(self, training: Training, group: Group) -> None:
        self.training = training
        self.group = group
        self.effort = Effort()
        self._optimisers: dict[Network, Adam] = {}

    @cached_property
    def for_margin(self) -> "Learner":
        """Return the learner for initial margin and MVA, which has smaller networks and a third of the updates."""
        updates = -(-self.training.updates // 3)
        learner = Learner(replace(self.training, hidden=self.training.margin_hidden, updates=updates), self.group)
        learner.effort = self.effort
        return learner

    def fit_mean(
        self, features: Features, labels: Tensor, start: Model | None = None, date: int = 0, positive: bool = False
    ) -> tuple[Model, Tensor]:
        """Fit E[labels | features], and return the model and its predictions on these paths.

        `start` is the later date's model. With `positive`, predictions are floored at 0 and scaled to keep their mean.
        """
        label_scaling = Scaling.of(labels, self.group, 0)
        # Only the heads whose labels vary get a network.
        heads = label_scaling.gain.flatten(1).ne(0).any(dim=1).nonzero()[:, 0]
        scaler = Standardiser.of(features, self.group).of_heads(heads)
        inputs = scaler.apply(features, heads)
        targets = label_scaling.of_heads(heads).apply(labels[heads])
        network = self.network_for(inputs, labels.shape[2])

        objective = square_error(network)
        parameters = self.descend(objective, network, heads, scaler, inputs, targets, start, date, self.training)
        readout = labels.new_empty(len(heads), network.outputs, network.basis_size)
        values = torch.zeros_like(labels)
        # In the same batches as `Model.predict`, so that a replay gives the same bits.
        for batch in inputs.head_batches():
            design = Design(
                network.frozen_basis(parameters[batch], inputs.of_heads(batch)), network.by_head, self.group
            )
            readout[batch] = design.regress(targets[batch])
            values[heads[batch]] = design.apply(readout[batch])
            del design  # so that the next basis can have its memory
        model = Model(network, heads, scaler, label_scaling, parameters, readout)
        prediction = label_scaling.undo(values)
        if positive:
            model = replace(model, lift=self.lift(prediction.clamp_(min=0), labels))
        return model, model.floored(prediction)

    def lift(self, floored: Tensor, labels: Tensor) -> Tensor:
        """Return the factor, [head, 1, output, 1], that gives floored predictions the labels' mean."""
        sums = [values.sum(dim=3).sum(dim=1, dtype=torch.float64) for values in (labels, floored)]
        label_sum, floored_sum = self.group.sum(torch.stack(sums))
        return torch.where(floored_sum == 0, 1.0, label_sum / floored_sum).float()[:, None, :, None]

    def network_for(self, inputs: Features, outputs: int) -> Network:
        return Network(len(inputs.market), inputs.by_head.shape[2], self.training.hidden, outputs)

    def descend(
        self,
        objective: Objective,
        network: Network,
        heads: Tensor,
        scaler: Standardiser,
        inputs: Features,
        targets: Tensor,
        start: Model | None,
        date: int,
        training: Training,
        needs_readout: bool = False,
    ) -> Tensor:
        """Return the parameters, [head, parameter], after Adam has run on random batches.

        A head starts from the model `start` if that has it, and otherwise from scratch.

        The output layer is solved afterwards, so a linear model is left as it is unless it `needs_readout`.
        """
        parameters = network.initial_parameters(training.seed).to(targets.device).repeat(len(heads), 1)
        updates = training.updates * (_COLD_START_FACTOR if start is None else 1)
        if start is not None:
            known = start.of_heads(heads)
            parameters[known.heads] = _restandardised(known, scaler.of_heads(known.heads))
        if not (len(heads) and (network.hidden or needs_readout)):
            return parameters

        size = min(inputs.descent_paths, worker_batch(training.batch, training.mode, self.group))
        rng = np.random.default_rng([training.seed, date, self.group.rank])

        def new_batch(point: Tensor) -> Iterator[tuple[Tensor, Features, Tensor]]:
            """Draw a batch, and yield its parameters, inputs and labels for a cache-sized tile of heads at a time."""
            # Paths are independent, so a run of neighbours is as good as a shuffle and needs no gather.
            first, scenario = rng.integers([inputs.descent_paths - size + 1, inputs.by_head.shape[1]])
            paths = slice(first, first + size)
            scenarios = slice(scenario, scenario + 1)
            batch = inputs.take(paths, scenarios)
            batch_labels = targets[:, scenarios, :, paths]
            return (
                (point[tile], batch.of_heads(tile), batch_labels[tile]) for tile in batch.head_tiles(network.hidden)
            )

        def gradient(point: Tensor) -> Tensor:
            return torch.cat([objective.gradient_at(*tile, rng) for tile in new_batch(point)])

        # A HOGWILD worker takes too few steps a date to build up its moments, so it keeps them. In `sync` they
        # start afresh, so that a resumed run gives the same bits.
        if training.mode == "sync" or network not in self._optimisers:
            self._optimisers[network] = Adam(parameters, heads, training.learning_rate)
        adam = self._optimisers[network]
        adam.move_to(heads)
        parameters = descend(gradient, parameters, updates, adam, training.mode, self.group, self.effort)
        final = torch.stack([objective.loss(*tile, rng) for tile in new_batch(parameters)]).sum()
        check_descent(final / len(heads), self.group)
        return parameters


def _restandardised(start: Model, scaler: Standardiser) -> Tensor:
    """Return the parameters that give `start`'s function of the raw features under the new standardisation."""
    parameters = start.parameters.clone()
    stretch, shift = scaler.change_from(start.inputs)
    layers = start.network.layers(parameters)
    # The features enter the first hidden layer and the readout.
    input_layers = [layers[0], layers[-1]] if start.network.hidden else layers
    for weights in input_layers:
        slopes = weights[:, :, 1 : 1 + stretch.shape[1]]
        weights[:, :, 0] += (slopes * shift[:, None]).sum(dim=2)
        slopes *= stretch[:, None]
    return parameters
