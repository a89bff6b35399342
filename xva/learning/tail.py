"""Fits a conditional quantile (VaR) and expected shortfall (ES).

The two-step method is that of Saadeddine 2022, Algorithm 3.1. It serves for lines 6 to 9 of Algorithm 1 in Abbas-Turki
et al. 2024, but regresses (Y - q)+ where their eq. (16) regresses Y 1{Y >= q}. An error in q then counts only to second
order in ES.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from .features import Features, Scaling, Standardiser
from .group import Group
from .learner import Learner, Objective
from .least_squares import Design
from .model import Arrays, Model
from .quantile_layer import solve_quantile
from .quantiles import FORMS, pinball

_BATCH_FACTOR = 2  # few samples of a batch lie in the tail
_RATE_FACTOR = 0.3  # and each of them pulls hard


@dataclass(frozen=True)
class TailModel:
    """A fitted VaR and expected shortfall. `form` is a key of `FORMS`.

    The readout's rows are the form's outputs, then the quantile at `level`, and last the shortfall's excess over it.
    """

    model: Model
    form: str
    level: float

    def predict(self, features: Features, same_bits: bool = False) -> tuple[Tensor, Tensor]:
        """Return (VaR, ES) at the fitted level, each [head, scenario, 1, path]."""
        model = replace(self.model, readout=self.model.readout[:, -2:])
        inputs = FORMS[self.form].inputs(model.inputs.apply(features), self.level)
        quantile, excess = model.outputs(inputs, same_bits).split(1, dim=2)
        return model.labels.undo(quantile), model.labels.undo(quantile + model.floored(excess))

    def quantile(self, features: Features, level: float) -> Tensor:
        """Return the quantile at any level in the range of a form that learns many.

        The form gives only its distance from the fitted level's quantile, whose readout was solved exactly.
        """
        form = FORMS[self.form]
        inputs = self.model.inputs.apply(features)
        fitted, wanted = (self.model.outputs(form.inputs(inputs, at)) for at in (self.level, level))
        return self.model.labels.undo(fitted[:, :, -2:-1] + form.read(wanted, level) - form.read(fitted, self.level))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.model.to_arrays() | {"form": np.array(list(FORMS).index(self.form)), "level": np.array(self.level)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, device: torch.device) -> Self:
        return cls(Model.from_arrays(arrays, device), list(FORMS)[int(arrays["form"])], float(arrays["level"]))


def fit_tail(
    learner: Learner,
    features: Features,
    labels: Tensor,
    level: float,
    start: TailModel | None = None,
    date: int = 0,
    control: Tensor | None = None,
) -> tuple[TailModel, tuple[Tensor, Tensor]]:
    """Fit VaR and ES to labels [head, scenario, 1, path], and return the model and both on these paths.

    In two steps, ES = q + E[(Y - q)+] / (1 - level), by least squares on the quantile's frozen hidden layer. Jointly,
    one more output is trained with the quantile under a Fissler-Ziegel loss. A `control`, shaped like the labels and
    with a mean of 0 in every state, takes noise out of (Y - q)+.
    """
    training = learner.training
    group = learner.group
    form = FORMS[training.quantile]
    joint = training.shortfall == "joint"
    scaler = Standardiser.of(features, group)
    label_scaling = Scaling.of(labels, group, 0)
    inputs = scaler.apply(features)
    targets = label_scaling.apply(labels)
    at_level = form.inputs(inputs, level)
    network = learner.network_for(at_level, form.outputs + joint)
    heads = torch.arange(len(labels), device=labels.device)

    def loss(parameters: Tensor, batch: Features, batch_labels: Tensor, rng: np.random.Generator) -> Tensor:
        total = form.loss(partial(network.forward, parameters), batch, batch_labels, level, rng)
        if joint:
            outputs = network.forward(parameters, form.inputs(batch, level))
            quantile = form.read(outputs, level)
            total = total + _shortfall_score(pinball(quantile, batch_labels, level), quantile + outputs[:, :, -1:])
        # Adam does not mind the scale, but the test for divergence does, and it grows as 1 / (1 - level).
        return total.mean(dim=3).sum() * min(1, 40 * (1 - level))

    tail_training = replace(
        training, batch=_BATCH_FACTOR * training.batch, learning_rate=_RATE_FACTOR * training.learning_rate
    )
    warm_start = start.model if start else None
    needs_readout = joint or training.quantile != "single"
    parameters = learner.descend(
        Objective(loss), network, heads, scaler, inputs, targets, warm_start, date, tail_training, needs_readout
    )

    # VaR minimises the pinball loss: Abbas-Turki et al. 2024, eq. (17).
    descended = network.layers(parameters)[-1]
    design = Design(network.frozen_basis(parameters, at_level), network.by_head, group)
    quantile_row = solve_quantile(design, targets, form.read(design.apply(descended), level), level)
    quantile = design.apply(quantile_row)

    # ES - VaR is the mean of (Y - q)+ / (1 - level): Saadeddine 2022, eq. (3.58).
    excess_labels = pinball(quantile, targets, level) - quantile
    if control is not None:
        excess_labels = _less_control(excess_labels, control * label_scaling.gain, group)
    excess_row = descended[:, -1:] if joint else design.regress(excess_labels)
    readout = torch.cat([descended[:, : form.outputs], quantile_row, excess_row], dim=1)
    quantile, excess = design.apply(readout[:, -2:]).split(1, dim=2)
    lift = learner.lift(excess.clamp_(min=0), excess_labels)
    model = TailModel(Model(network, heads, scaler, label_scaling, parameters, readout, lift), training.quantile, level)
    return model, (label_scaling.undo(quantile), label_scaling.undo(quantile + lift * excess))


def _less_control(labels: Tensor, control: Tensor, group: Group) -> Tensor:
    """Return the labels less their regression on the control variate, with one slope for each head."""
    sums = [(values * control).sum(dim=(1, 3), keepdim=True, dtype=torch.float64) for values in (labels, control)]
    covariance, variance = group.sum(torch.stack(sums))
    return labels - (covariance / variance.clamp(min=1e-30)).float() * control


def _shortfall_score(target: Tensor, shortfall: Tensor) -> Tensor:
    """Return the shortfall's part of a Fissler-Ziegel loss, after Saadeddine 2022, eq. (3.75).

    It is w(e) (z - e) + W(e), where e is the shortfall, z is the pinball loss `target`, and w = W' is positive and
    falling. Its mean is least at e = E[z], and it rises with z.
    """
    return 4 * torch.sigmoid(-shortfall / 4) * (target - shortfall) - 16 * softplus(-shortfall / 4)
