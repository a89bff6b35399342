"""Many small networks evaluated as one, with their parameters in a single flat tensor."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from xva.learning.features import Features


@dataclass(frozen=True)
class Network:
    """output = readout @ [1, market, own, last hidden layer]; with no hidden layer, a linear regression.

    The units are SiLU, x / (1 + exp(-x)): shaped like softplus, at under a third of its cost on a CPU.
    """

    heads: int
    market: int  # features, counting the row of ones
    own: int
    hidden: tuple[int, ...]
    outputs: int

    @property
    def basis_size(self) -> int:
        return self.market + self.own + sum(self.hidden[-1:])

    def layers(self, parameters: Tensor) -> list[Tensor]:
        """Views [head, out, in] of each hidden layer's weights and then of the readout. Column 0 is the bias."""
        shapes = self._shapes()
        pieces = parameters.split([math.prod(shape) for shape in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def initial_parameters(self, seed: int) -> Tensor:
        """Every head starts alike, so that one head's fit does not depend on which others exist."""
        rng, pieces = np.random.default_rng(seed), []
        for heads, outputs, inputs in self._shapes():
            pieces.append(np.tile(rng.normal(size=outputs * inputs) / math.sqrt(inputs), heads))
        pieces[-1][:] = 0
        return torch.from_numpy(np.concatenate(pieces)).float()

    def frozen_basis(self, parameters: Tensor, inputs: Features) -> Features:
        """The basis on many paths, built a cache-sized chunk at a time."""
        if not self.hidden:
            return inputs
        layers, (heads, scenarios, _, paths) = self.layers(parameters), inputs.own.shape
        own = inputs.own.new_empty(heads, scenarios, self.basis_size - self.market, paths)
        own[:, :, : self.own] = inputs.own
        for chunk in inputs.chunks():
            own[:, :, self.own :, chunk] = self._last_hidden(layers, inputs.take(chunk))
        return Features(inputs.market, own)

    def forward(self, parameters: Tensor, inputs: Features) -> Tensor:
        layers, direct = self.layers(parameters), self.market + self.own
        readout = layers[-1]
        outputs = apply_weights(readout[:, :, :direct], inputs)
        return outputs + readout[:, None, :, direct:] @ self._last_hidden(layers, inputs) if self.hidden else outputs

    def _last_hidden(self, layers: list[Tensor], inputs: Features) -> Tensor:
        hidden = silu(apply_weights(layers[0], inputs))
        for weights in layers[1:-1]:
            hidden = silu(weights[:, None, :, 1:] @ hidden + weights[:, None, :, :1])
        return hidden

    def _shapes(self) -> list[tuple[int, int, int]]:
        inputs = [self.market + self.own, *(width + 1 for width in self.hidden[:-1])]
        sizes = itertools.chain(zip(self.hidden, inputs, strict=False), [(self.outputs, self.basis_size)])
        return [(self.heads, *size) for size in sizes]


def apply_weights(weights: Tensor, inputs: Features) -> Tensor:
    """[head, scenario, out, path]. The market's part is computed once for all scenarios."""
    common = len(inputs.market)
    from_market = weights[:, :, :common].reshape(-1, common) @ inputs.market
    return (weights[:, None, :, common:] @ inputs.own).add_(from_market.view(len(weights), 1, -1, inputs.paths))
