"""A fitted regression, and its form as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .features import Features, Scaling, Standardiser
from .network import Network, apply_weights
from .settings import BATCH_HEADS
from .tensors import spans

Arrays = Mapping[str, np.ndarray]  # a fit as it is stored
_SHORT_ROW = 1024  # on fewer paths than this, a prediction takes more heads at once
_ALL = slice(None)


@dataclass(frozen=True)
class Model:
    """A fitted regression, which predicts labels.undo(readout @ basis).

    Where `lift` is given, that is floored at 0 and multiplied by it.

    Only `heads` have a network. The others' labels did not vary, as after a counterparty's last payment.
    """

    network: Network
    heads: Tensor  # [fitted head], rising
    inputs: Standardiser  # of the fitted heads
    labels: Scaling  # of all heads
    parameters: Tensor  # [fitted head, parameter], as the descent left them; the next date starts from these
    readout: Tensor  # [fitted head, output, basis], solved exactly
    lift: Tensor | None = None  # [head, 1, output, 1]; restores the mean that the floor raised

    def predict(self, features: Features, same_bits: bool = False) -> Tensor:
        """Return [head, scenario, output, path]. With `same_bits` it rounds as the fit did, which is slower."""
        values = features.by_head.new_zeros(*features.by_head.shape[:2], self.readout.shape[1], features.paths)
        # On few paths, a small batch would spend its time in calls.
        size = BATCH_HEADS * (1 if same_bits else max(_SHORT_ROW // features.paths, 1))
        for batch in spans(len(self.heads), size, values):
            inputs = self.inputs.of_heads(batch).apply(features, self.heads[batch])
            values[self.heads[batch]] = self.outputs(inputs, same_bits, batch)
        return self.floored(self.labels.undo(values))

    def of_heads(self, heads: Tensor) -> Self:
        """Return the model of these heads alone, in this order."""
        fitted, rows = (heads[:, None] == self.heads).nonzero().T
        lift = None if self.lift is None else self.lift[heads]
        inputs = self.inputs.of_heads(rows)
        labels = self.labels.of_heads(heads)
        return type(self)(self.network, fitted, inputs, labels, self.parameters[rows], self.readout[rows], lift)

    def outputs(self, inputs: Features, same_bits: bool = False, batch: slice = _ALL) -> Tensor:
        """Return readout @ basis, from the standardised inputs of a batch of the fitted heads."""
        if same_bits:
            return apply_weights(self.readout[batch], self.network.frozen_basis(self.parameters[batch], inputs))
        return self.network.read_out(self.parameters[batch], self.readout[batch], inputs)

    def floored(self, values: Tensor) -> Tensor:
        return values if self.lift is None else values.clamp(min=0).mul_(self.lift)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the model as NumPy arrays. Their keys are part of the run format."""
        scalings = {"market": self.inputs.market, "own": self.inputs.by_head, "labels": self.labels}
        tensors = {name: torch.stack([scaling.centre, scaling.gain]) for name, scaling in scalings.items()}
        tensors |= {"heads": self.heads, "parameters": self.parameters, "readout": self.readout}
        if self.lift is not None:
            tensors["lift"] = self.lift
        shape = [self.network.market, self.network.by_head, self.network.outputs, *self.network.hidden]
        return {"network": np.array(shape), **{name: tensor.cpu().numpy() for name, tensor in tensors.items()}}

    @classmethod
    def from_arrays(cls, arrays: Arrays, device: torch.device) -> Self:
        tensors = {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
        market_inputs, head_inputs, outputs, *hidden = arrays["network"].tolist()
        return cls(
            Network(market_inputs, head_inputs, tuple(hidden), outputs),
            tensors["heads"],
            Standardiser(Scaling(*tensors["market"]), Scaling(*tensors["own"])),
            Scaling(*tensors["labels"]),
            tensors["parameters"],
            tensors["readout"],
            tensors.get("lift"),
        )
