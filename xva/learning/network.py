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
    """The shape of each head's network, whose output is readout @ basis.

    The basis is a row of ones, the market's features, the head's features and the last hidden layer. With no hidden
    layer, it is a linear regression. The network of Abbas-Turki et al. 2024, section 3.2, reads out the last hidden
    layer alone.

    The units are SiLU, x / (1 + exp(-x)): shaped like softplus, at under a third of its cost on a CPU.
    """

    market: int  # the number of market features, counting the row of ones
    by_head: int  # the number of each head's features
    hidden: tuple[int, ...]  # the widths of the hidden layers
    outputs: int

    @property
    def basis_size(self) -> int:
        return self.market + self.by_head + sum(self.hidden[-1:])

    def layers(self, parameters: Tensor) -> list[Tensor]:
        """Return views [head, out, in] of each hidden layer's weights and then the readout's. Column 0 is the bias."""
        shapes = self._shapes()
        pieces = parameters.split([math.prod(shape) for shape in shapes], dim=1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def initial_parameters(self, seed: int) -> Tensor:
        """Return one head's starting parameters. All start alike, so that no fit depends on which others exist."""
        rng = np.random.default_rng(seed)
        pieces = [rng.normal(size=outputs * inputs) / math.sqrt(inputs) for outputs, inputs in self._shapes()]
        pieces[-1][:] = 0
        return torch.from_numpy(np.concatenate(pieces)).float()

    def frozen_basis(self, parameters: Tensor, inputs: Features) -> Features:
        """Return the basis on many paths, built a cache-sized tile at a time."""
        if not self.hidden:
            return inputs
        layers = self.layers(parameters)[:-1]
        head_rows = inputs.by_head.new_empty(*inputs.by_head.shape[:2], self.basis_size - self.market, inputs.paths)
        head_rows[:, :, : self.by_head] = inputs.by_head
        for heads, paths in itertools.product(inputs.head_tiles(self.hidden), inputs.path_tiles()):
            tile = inputs.of_heads(heads).take(paths)
            head_rows[heads, :, self.by_head :, paths] = self._last_hidden([layer[heads] for layer in layers], tile)
        return Features(inputs.market, head_rows)

    def read_out(self, parameters: Tensor, readout: Tensor, inputs: Features) -> Tensor:
        """Return readout @ basis on many paths, without the hidden layer ever leaving the cache."""
        layers = self.layers(parameters)
        direct = self.market + self.by_head
        outputs = apply_weights(readout[:, :, :direct], inputs)
        if not self.hidden:
            return outputs
        for heads in inputs.head_tiles(self.hidden):
            hidden_layers = [layer[heads] for layer in layers[:-1]]
            weights = readout[heads, None, :, direct:]
            for paths in inputs.path_tiles():
                tile = inputs.of_heads(heads).take(paths)
                outputs[heads, :, :, paths].add_(weights @ self._last_hidden(hidden_layers, tile))
        return outputs

    def forward(self, parameters: Tensor, inputs: Features) -> Tensor:
        """Return the outputs, [head, scenario, output, path], in a form that autograd can follow."""
        layers = self.layers(parameters)
        direct = self.market + self.by_head
        readout = layers[-1]
        outputs = apply_weights(readout[:, :, :direct], inputs)
        if not self.hidden:
            return outputs
        return outputs + readout[:, None, :, direct:] @ self._last_hidden(layers[:-1], inputs)

    def square_error_gradient(self, parameters: Tensor, inputs: Features, labels: Tensor) -> Tensor:
        """Return the gradient, [head, parameter], of the mean over paths of (forward - labels)^2 in one scenario.

        This is backpropagation written out. Most of a large book's training is spent here, and autograd takes twice as
        long.
        """
        *layers, readout = self.layers(parameters)
        rows = torch.cat([inputs.market.expand(len(readout), -1, -1), inputs.by_head[:, 0]], dim=1)
        direct = rows.shape[1]
        units: list[Tensor] = []
        derivatives = []
        for weights in layers:
            total = torch.baddbmm(weights[:, :, :1], weights[:, :, 1:], units[-1]) if units else weights @ rows
            sigmoid = total.sigmoid()
            units.append(total.mul_(sigmoid))
            derivatives.append(torch.addcmul(sigmoid, total, sigmoid, value=-1).add_(total))  # SiLU's derivative
        error = torch.baddbmm(labels[:, 0], readout[:, :, :direct], rows, beta=-1)
        error.baddbmm_(readout[:, :, direct:], units[-1]).mul_(2 / inputs.paths)

        pieces = [torch.cat([error @ rows.mT, error @ units.pop().mT], dim=2)]
        hidden_readout = readout[:, :, direct:].mT
        adjoint = hidden_readout * error if self.outputs == 1 else hidden_readout @ error
        for weights in reversed(layers[1:]):
            adjoint *= derivatives.pop()
            pieces.append(torch.cat([adjoint.sum(dim=2, keepdim=True), adjoint @ units.pop().mT], dim=2))
            adjoint = weights[:, :, 1:].mT @ adjoint
        pieces.append((rows @ adjoint.mul_(derivatives.pop()).mT).mT)
        return torch.cat([piece.flatten(1) for piece in reversed(pieces)], dim=1)

    def _last_hidden(self, layers: list[Tensor], inputs: Features) -> Tensor:
        """Return the last hidden layer's units, [head, scenario, unit, path], given the hidden layers' weights."""
        hidden = silu(apply_weights(layers[0], inputs), inplace=not layers[0].requires_grad)
        for weights in layers[1:]:
            hidden = silu(weights[:, None, :, 1:] @ hidden + weights[:, None, :, :1])
        return hidden

    def _shapes(self) -> list[tuple[int, int]]:
        """Return the (outputs, inputs) of each hidden layer and then of the readout."""
        inputs = [self.market + self.by_head, *(width + 1 for width in self.hidden[:-1])]
        return [*zip(self.hidden, inputs, strict=False), (self.outputs, self.basis_size)]


def apply_weights(weights: Tensor, inputs: Features) -> Tensor:
    """Return weights @ inputs as [head, scenario, out, path]. The market's part is computed once for all scenarios."""
    common = len(inputs.market)
    from_market = weights[:, :, :common].reshape(-1, common) @ inputs.market
    if inputs.by_head.shape[1] == 1:
        total = from_market.view(len(weights), -1, inputs.paths)
        return total.baddbmm_(weights[:, :, common:], inputs.by_head[:, 0])[:, None]
    return (weights[:, None, :, common:] @ inputs.by_head).add_(from_market.view(len(weights), 1, -1, inputs.paths))
