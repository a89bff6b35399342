"""Fits a conditional quantile (VaR) and expected shortfall."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from xva.learning.features import Features, Scaling, Standardiser
from xva.learning.learner import Learner
from xva.learning.least_squares import solve_readout
from xva.learning.model import Model
from xva.learning.network import apply_weights
from xva.learning.quantiles import FORMS, pinball

_BATCH_FACTOR = 4  # few samples of a batch lie in the tail


@dataclass(frozen=True)
class TailModel:
    """The readout's last row is the shortfall's excess over the quantile; the others are the form's outputs."""

    model: Model
    form: str
    level: float

    def predict(self, features: Features) -> tuple[Tensor, Tensor]:
        """(VaR, ES) at the fitted level, each [head, scenario, 1, path]."""
        quantile, excess = self.standardised(self.model.inputs.apply(features), self.level)
        return self.model.labels.undo(quantile), self.model.labels.undo(quantile + excess)

    def quantile(self, features: Features, level: float) -> Tensor:
        """At any level in the range of a many-level form."""
        return self.model.labels.undo(self.standardised(self.model.inputs.apply(features), level)[0])

    def standardised(self, inputs: Features, level: float) -> tuple[Tensor, Tensor]:
        form = FORMS[self.form]
        outputs = self.model.outputs(form.inputs(inputs, level))
        return form.read(outputs, level), self.model.floored(outputs[:, :, -1:])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.model.to_arrays() | {"form": np.array(list(FORMS).index(self.form)), "level": np.array(self.level)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], device: torch.device) -> Self:
        return cls(Model.from_arrays(arrays, device), list(FORMS)[int(arrays["form"])], float(arrays["level"]))


def fit_tail(
    learner: Learner, features: Features, labels: Tensor, level: float, start: TailModel | None = None, date: int = 0
) -> tuple[TailModel, tuple[Tensor, Tensor]]:
    """The model, and its VaR and ES on these paths; labels are [head, scenario, 1, path].

    In two steps, ES = q + E[(Y - q)+] / (1 - level), by least squares on the quantile's frozen hidden layer.
    Jointly, one more output is trained with the quantile under a Fissler-Ziegel loss.
    """
    training, group = learner.training, learner.group
    form, joint = FORMS[training.quantile], training.shortfall == "joint"
    scaler, label_scaling = Standardiser.of(features, group), Scaling.of(labels, group, 0)
    inputs, targets = scaler.apply(features), label_scaling.apply(labels)
    at_level = form.inputs(inputs, level)
    network = learner.network_for(at_level, form.outputs + joint)

    def loss(parameters: Tensor, batch: Features, wanted: Tensor, rng: np.random.Generator) -> Tensor:
        total = form.loss(network, parameters, batch, wanted, level, rng)
        if joint:
            outputs = network.forward(parameters, form.inputs(batch, level))
            quantile = form.read(outputs, level)
            total = total + _shortfall_score(pinball(quantile, wanted, level), quantile + outputs[:, :, -1:])
        return total.mean(dim=3).sum()

    warm = start.model if start else None
    parameters = learner.descend(loss, network, scaler, inputs, targets, warm, date, training.updates, _BATCH_FACTOR)
    layers = network.layers(parameters)
    readout = layers[-1]
    if not joint:

        def design(paths: slice) -> tuple[Features, Tensor]:
            basis = network.basis(layers, at_level.take(paths))
            quantile = form.read(apply_weights(layers[-1], basis), level)
            return basis, (targets[..., paths] - quantile).clamp_(min=0) / (1 - level)

        readout = torch.cat([readout, solve_readout(at_level, design, group)], dim=1)
    model = Model(network, scaler, label_scaling, parameters, readout, lift=torch.ones_like(label_scaling.gain))
    quantile, excess = TailModel(model, training.quantile, level).standardised(inputs, level)
    lift = learner.lift(excess, pinball(quantile, targets, level) - quantile)
    tail = TailModel(replace(model, lift=lift), training.quantile, level)
    return tail, (label_scaling.undo(quantile), label_scaling.undo(quantile + lift * excess))


def _shortfall_score(target: Tensor, shortfall: Tensor) -> Tensor:
    """w(e) (z - e) + W(e), with w = W' positive and falling: least in e at E[z], and rising in the pinball loss z."""
    return 4 * torch.sigmoid(-shortfall / 4) * (target - shortfall) - 16 * softplus(-shortfall / 4)
