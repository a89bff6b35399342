"""A fitted regression, and its form as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xva.learning.features import Features, Scaling, Standardiser
from xva.learning.network import Network, apply_weights


@dataclass(frozen=True)
class Model:
    """prediction = labels.undo(readout @ basis), then floored at 0 and multiplied by `lift` where that is given."""

    network: Network
    inputs: Standardiser
    labels: Scaling
    parameters: Tensor  # as the descent left them; the next date starts from these
    readout: Tensor  # [head, output, basis], solved exactly
    lift: Tensor | None = None  # [head, 1, output, 1]; restores the mean that the floor raised

    def predict(self, features: Features) -> Tensor:
        """[head, scenario, output, path]."""
        return self.floored(self.labels.undo(self.outputs(self.inputs.apply(features))))

    def outputs(self, inputs: Features) -> Tensor:
        """readout @ basis, from standardised inputs; computed as in training, so that a replay gives the same bits."""
        return apply_weights(self.readout, self.network.frozen_basis(self.parameters, inputs))

    def floored(self, values: Tensor) -> Tensor:
        return values if self.lift is None else values.clamp(min=0).mul_(self.lift)

    def to_arrays(self) -> dict[str, np.ndarray]:
        scalings = {"market": self.inputs.market, "own": self.inputs.own, "labels": self.labels}
        tensors = {name: torch.stack([scaling.centre, scaling.gain]) for name, scaling in scalings.items()}
        tensors |= {"parameters": self.parameters, "readout": self.readout}
        if self.lift is not None:
            tensors["lift"] = self.lift
        shape = [self.network.heads, self.network.market, self.network.own, self.network.outputs, *self.network.hidden]
        return {"network": np.array(shape), **{name: tensor.cpu().numpy() for name, tensor in tensors.items()}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], device: torch.device) -> Self:
        tensors = {name: torch.tensor(array, device=device) for name, array in arrays.items()}
        heads, market, own, outputs, *hidden = arrays["network"].tolist()
        return cls(
            Network(heads, market, own, tuple(hidden), outputs),
            Standardiser(Scaling(*tensors["market"]), Scaling(*tensors["own"])),
            Scaling(*tensors["labels"]),
            tensors["parameters"],
            tensors["readout"],
            tensors.get("lift"),
        )
