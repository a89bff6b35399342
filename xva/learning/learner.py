"""Fits conditional means: Adam for the hidden layers, then an exact output layer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xva.errors import Diverged
from xva.learning.descent import Adam, Effort, descend_hogwild, descend_in_step
from xva.learning.features import Features, Scaling, Standardiser
from xva.learning.group import Group
from xva.learning.least_squares import Design
from xva.learning.model import Model
from xva.learning.network import Network
from xva.learning.settings import Training

_COLD_START_FACTOR = 4  # a fit with no later date to start from takes this many times the updates
_DIVERGED = 1000  # a loss per head this large, on labels of variance 1, means that the descent ran away

# Of the parameters, a batch of inputs and its labels.
BatchLoss = Callable[[Tensor, Features, Tensor, np.random.Generator], Tensor]


class Learner:
    """Every worker of the group makes the same calls in the same order, each with its own paths."""

    def __init__(self, training: Training, group: Group) -> None:
        self.training, self.group, self.effort = training, group, Effort()
        self._optimisers: dict[Network, Adam] = {}

    def fit_mean(
        self, features: Features, labels: Tensor, start: Model | None = None, date: int = 0, positive: bool = False
    ) -> tuple[Model, Tensor]:
        """The model of E[labels | features], and its predictions on these paths.

        `start` is the later date's model. With `positive`, predictions are floored at 0 and scaled to keep their mean.
        """
        scaler, label_scaling = Standardiser.of(features, self.group), Scaling.of(labels, self.group, 0)
        inputs, targets = scaler.apply(features), label_scaling.apply(labels)
        network = self.network_for(inputs, labels.shape[2])

        def square_error(parameters: Tensor, batch: Features, wanted: Tensor, _: object) -> Tensor:
            return (network.forward(parameters, batch) - wanted).square().mean(dim=3).sum()

        parameters = self.descend(square_error, network, scaler, inputs, targets, start, date, self.training)
        design = Design(network.frozen_basis(parameters, inputs), network.own, self.group)
        model = Model(network, scaler, label_scaling, parameters, design.regress(targets))
        prediction = label_scaling.undo(design.apply(model.readout))
        if positive:
            model = replace(model, lift=self.lift(prediction.clamp_(min=0), labels))
        return model, model.floored(prediction)

    def lift(self, floored: Tensor, labels: Tensor) -> Tensor:
        """The factor [head, 1, output, 1] that gives floored predictions the labels' mean."""
        sums = [values.sum(dim=3).sum(dim=1, dtype=torch.float64) for values in (labels, floored)]
        wanted, found = self.group.sum(torch.stack(sums))
        return torch.where(found == 0, 1.0, wanted / found).float()[:, None, :, None]

    def network_for(self, inputs: Features, outputs: int) -> Network:
        return Network(len(inputs.own), len(inputs.market), inputs.own.shape[2], self.training.hidden, outputs)

    def descend(
        self,
        loss: BatchLoss,
        network: Network,
        scaler: Standardiser,
        inputs: Features,
        targets: Tensor,
        start: Model | None,
        date: int,
        training: Training,
        needs_readout: bool = False,
    ) -> Tensor:
        """Parameters after Adam on random batches, from `start` or from scratch.

        The output layer is solved afterwards, so a linear model is left as it is unless it `needs_readout`.
        """
        updates = training.updates
        if start is None:
            parameters = network.initial_parameters(training.seed).to(targets.device)
            updates *= _COLD_START_FACTOR
        else:
            parameters = _restandardised(start, scaler)
        if not (network.hidden or needs_readout):
            return parameters

        in_step = training.mode == "sync"
        size = min(inputs.descent_paths, -(-training.batch // (self.group.size if in_step else 1)))
        rng = np.random.default_rng([training.seed, date, self.group.rank])

        def batch_loss(point: Tensor) -> Tensor:
            # Paths are independent, so a run of neighbours is as good as a shuffle and needs no gather.
            first, scenario = rng.integers([inputs.descent_paths - size + 1, inputs.own.shape[1]])
            paths, scenarios = slice(first, first + size), slice(scenario, scenario + 1)
            return loss(point, inputs.take(paths, scenarios), targets[:, scenarios, :, paths], rng)

        # A HOGWILD worker takes too few steps a date to build up its moments, so it keeps them. In step they start
        # afresh, so that a resumed run gives the same bits.
        if in_step or network not in self._optimisers:
            self._optimisers[network] = Adam(parameters, training.learning_rate)
        descend = descend_in_step if in_step else descend_hogwild
        parameters = descend(batch_loss, parameters, updates, self._optimisers[network], self.group, self.effort)
        if not self.group.sum(batch_loss(parameters)) < _DIVERGED * self.group.size * network.heads:
            raise Diverged
        return parameters


def _restandardised(start: Model, scaler: Standardiser) -> Tensor:
    """The parameters that give `start`'s function of the raw features under the new standardisation."""
    parameters = start.parameters.clone()
    stretch, shift = scaler.change_from(start.inputs)
    layers = start.network.layers(parameters)
    for weights in (layers[0], layers[-1]) if start.network.hidden else layers:
        slopes = weights[:, :, 1 : 1 + stretch.shape[1]]
        weights[:, :, 0] += (slopes * shift[:, None]).sum(dim=2)
        slopes *= stretch[:, None]
    return parameters
