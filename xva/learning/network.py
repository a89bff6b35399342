"""Many small networks evaluated as one, with their parameters in a single [head, parameter] tensor."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from .features import Features


@dataclass(frozen=True)
class Network:
    """output = readout @ [1, market, own, last hidden layer]; with no hidden layer, a linear regression.

    The units are SiLU, x / (1 + exp(-x)): shaped like softplus, at under a third of its cost on a CPU.
    """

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
        pieces = parameters.split([math.prod(shape) for shape in shapes], dim=1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def initial_parameters(self, seed: int) -> Tensor:
        """Of one head. Every head starts alike, so that its fit does not depend on which others exist."""
        rng = np.random.default_rng(seed)
        pieces = [rng.normal(size=outputs * inputs) / math.sqrt(inputs) for outputs, inputs in self._shapes()]
        pieces[-1][:] = 0
        return torch.from_numpy(np.concatenate(pieces)).float()

    def frozen_basis(self, parameters: Tensor, inputs: Features) -> Features:
        """The basis on many paths, built a cache-sized tile at a time."""
        if not self.hidden:
            return inputs
        layers = self.layers(parameters)[:-1]
        own = inputs.own.new_empty(*inputs.own.shape[:2], self.basis_size - self.market, inputs.paths)
        own[:, :, : self.own] = inputs.own
        for heads, paths in itertools.product(inputs.head_tiles(self.hidden), inputs.path_tiles()):
            tile = inputs.of_heads(heads).take(paths)
            own[heads, :, self.own :, paths] = self._last_hidden([layer[heads] for layer in layers], tile)
        return Features(inputs.market, own)

    def read_out(self, parameters: Tensor, readout: Tensor, inputs: Features) -> Tensor:
        """readout @ basis on many paths, with the hidden layer never leaving the cache."""
        layers = self.layers(parameters)
        direct = self.market + self.own
        outputs = apply_weights(readout[:, :, :direct], inputs)
        for heads in inputs.head_tiles(self.hidden) if self.hidden else ():
            own = [layer[heads] for layer in layers[:-1]]
            weights = readout[heads, None, :, direct:]
            for paths in inputs.path_tiles():
                outputs[heads, :, :, paths].add_(weights @ self._last_hidden(own, inputs.of_heads(heads).take(paths)))
        return outputs

    def forward(self, parameters: Tensor, inputs: Features) -> Tensor:
        """[head, scenario, output, path], in a form that autograd can follow."""
        layers = self.layers(parameters)
        direct = self.market + self.own
        readout = layers[-1]
        outputs = apply_weights(readout[:, :, :direct], inputs)
        if not self.hidden:
            return outputs
        return outputs + readout[:, None, :, direct:] @ self._last_hidden(layers[:-1], inputs)

    def square_error_gradient(self, parameters: Tensor, inputs: Features, wanted: Tensor) -> Tensor:
        """[head, parameter]: of the mean over paths of (forward - wanted)^2, in one scenario.

        Most of a large book's training is spent here, and autograd takes twice as long.
        """
        *layers, readout = self.layers(parameters)
        rows = torch.cat([inputs.market.expand(len(readout), -1, -1), inputs.own[:, 0]], dim=1)
        direct = rows.shape[1]
        units: list[Tensor] = []
        rises = []
        for weights in layers:
            total = torch.baddbmm(weights[:, :, :1], weights[:, :, 1:], units[-1]) if units else weights @ rows
            gate = total.sigmoid()
            units.append(total.mul_(gate))
            rises.append(torch.addcmul(gate, total, gate, value=-1).add_(total))  # SiLU's derivative
        error = torch.baddbmm(wanted[:, 0], readout[:, :, :direct], rows, beta=-1)
        error.baddbmm_(readout[:, :, direct:], units[-1]).mul_(2 / inputs.paths)

        pieces = [torch.cat([error @ rows.mT, error @ units.pop().mT], dim=2)]
        outward = readout[:, :, direct:].mT
        slope = outward * error if self.outputs == 1 else outward @ error
        for weights in reversed(layers[1:]):
            slope *= rises.pop()
            pieces.append(torch.cat([slope.sum(dim=2, keepdim=True), slope @ units.pop().mT], dim=2))
            slope = weights[:, :, 1:].mT @ slope
        pieces.append((rows @ slope.mul_(rises.pop()).mT).mT)
        return torch.cat([piece.flatten(1) for piece in reversed(pieces)], dim=1)

    def _last_hidden(self, layers: list[Tensor], inputs: Features) -> Tensor:
        """From the hidden layers' weights."""
        hidden = silu(apply_weights(layers[0], inputs), inplace=not layers[0].requires_grad)
        for weights in layers[1:]:
            hidden = silu(weights[:, None, :, 1:] @ hidden + weights[:, None, :, :1])
        return hidden

    def _shapes(self) -> list[tuple[int, int]]:
        inputs = [self.market + self.own, *(width + 1 for width in self.hidden[:-1])]
        return [*zip(self.hidden, inputs, strict=False), (self.outputs, self.basis_size)]


def apply_weights(weights: Tensor, inputs: Features) -> Tensor:
    """[head, scenario, out, path]. The market's part is computed once for all scenarios."""
    common = len(inputs.market)
    from_market = weights[:, :, :common].reshape(-1, common) @ inputs.market
    if inputs.own.shape[1] == 1:
        total = from_market.view(len(weights), -1, inputs.paths)
        return total.baddbmm_(weights[:, :, common:], inputs.own[:, 0])[:, None]
    return (weights[:, None, :, common:] @ inputs.own).add_(from_market.view(len(weights), 1, -1, inputs.paths))
