"""The pricer's network, and its Sobolev loss: (f - Y)^2 + (v . grad f - v . grad Y)^2.

Each sample gets a fresh v, from random signs. In the mean that is the loss on the whole gradient, for the cost of one
directional derivative. The units are SiLU, which is analytic, as the complex step needs.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from .inputs import EXTRA_INPUTS
from .samples import Samples
from .settings import Derivatives

Layers = list[tuple[Tensor, Tensor]]  # weights [in, out] and biases [out]
_COMPLEX_STEP = 1e-8  # nothing is subtracted, so it can be far below float32's rounding
OUTPUT_SCALE = 0.05  # a usual correction


def layers_of(parameters: Tensor, widths: tuple[int, ...]) -> Layers:
    """Views of flat parameters. `widths` are the inputs' and the hidden layers'."""
    shapes = list(itertools.pairwise((*widths, 1)))
    pieces = parameters.split([size for rows, columns in shapes for size in (rows * columns, columns)])
    return [(pieces[2 * k].view(shape), pieces[2 * k + 1]) for k, shape in enumerate(shapes)]


def parameter_count(widths: tuple[int, ...]) -> int:
    return sum((rows + 1) * columns for rows, columns in itertools.pairwise((*widths, 1)))


def initial_parameters(widths: tuple[int, ...], seed: int) -> Tensor:
    """The output starts at 0, which is the rough price."""
    rng = np.random.default_rng(seed)
    parameters = torch.zeros(parameter_count(widths))
    for weights, _ in layers_of(parameters, widths)[:-1]:
        weights.copy_(torch.from_numpy(rng.normal(size=weights.shape) / math.sqrt(len(weights))))
    # Expiry and strike decide which nodes matter, so the units start by telling those apart.
    first = layers_of(parameters, widths)[0][0]
    first[:-EXTRA_INPUTS] *= 0.3
    first[-EXTRA_INPUTS:-1] *= math.sqrt(len(first) / EXTRA_INPUTS)
    return parameters


def outputs(layers: Layers, inputs: Tensor, unit: Callable[[Tensor], Tensor] = silu) -> Tensor:
    for weights, biases in layers[:-1]:
        inputs = unit(torch.addmm(biases, inputs, weights))
    return torch.addmm(layers[-1][1], inputs, layers[-1][0])[:, 0]


def by_tangent(layers: Layers, inputs: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs and their derivatives along the directions, by forward mode written out."""
    for weights, biases in layers[:-1]:
        total = torch.addmm(biases, inputs, weights)
        gate = total.sigmoid()
        inputs = total * gate
        directions = (directions @ weights) * torch.lerp(inputs, gate.new_ones(()), gate)
    return outputs(layers[-1:], inputs), (directions @ layers[-1][0])[:, 0]


def by_complex_step(layers: Layers, inputs: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """f(x + i h v) = f(x) + i h v . grad f + O(h^2)."""
    point = torch.complex(inputs, directions * _COMPLEX_STEP)
    result = outputs([(weights.to(point), biases.to(point)) for weights, biases in layers], point, _plain_silu)
    return result.real, result.imag / _COMPLEX_STEP


DIRECTIONAL = {"tangent": by_tangent, "complex_step": by_complex_step}


def sobolev_loss(layers: Layers, batch: Samples, signs: Tensor, method: Derivatives, weights: Tensor) -> Tensor:
    """`weights` [input, input] turn signs into directions."""
    if method == "none":
        return (outputs(layers, batch.inputs) - batch.values).square().mean()
    if method == "full":
        inputs = batch.inputs.detach().requires_grad_()
        values = outputs(layers, inputs)
        (slopes,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
        misses = ((slopes - batch.slopes) @ weights.T).square().sum(dim=1)
    else:
        directions = signs @ weights
        values, slopes = DIRECTIONAL[method](layers, batch.inputs, directions)
        misses = (slopes - (batch.slopes * directions).sum(dim=1)).square()
    return ((values - batch.values).square() + misses).mean()


def _plain_silu(values: Tensor) -> Tensor:
    return values * values.sigmoid()
