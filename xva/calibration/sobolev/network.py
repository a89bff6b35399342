"""The pricer's network, and its Sobolev loss: (f - Y)^2 + (v . grad f - v . grad Y)^2.

Each sample gets a fresh v, from random signs. In the mean that is the loss on the whole gradient, for the cost of one
directional derivative. The units are SiLU, which is analytic, as the complex step needs.

The source is Saadeddine 2022, sections 5.2 to 5.4, and equation numbers in this file are from there. Its weights
lambda on the derivatives are a diagonal matrix, whereas ours are a full one.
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
OUTPUT_SCALE = 0.05  # the size of a typical correction, which is the unit of the network's output


def layers_of(parameters: Tensor, widths: tuple[int, ...]) -> Layers:
    """Return the layers as views of the flat parameters. `widths` are those of the inputs and the hidden layers."""
    shapes = list(itertools.pairwise((*widths, 1)))
    pieces = parameters.split([size for rows, columns in shapes for size in (rows * columns, columns)])
    return [(pieces[2 * k].view(shape), pieces[2 * k + 1]) for k, shape in enumerate(shapes)]


def parameter_count(widths: tuple[int, ...]) -> int:
    return sum((rows + 1) * columns for rows, columns in itertools.pairwise((*widths, 1)))


def initial_parameters(widths: tuple[int, ...], seed: int) -> Tensor:
    """Return random flat parameters whose output is 0, so that training starts from the rough price."""
    rng = np.random.default_rng(seed)
    parameters = torch.zeros(parameter_count(widths))
    for weights, _ in layers_of(parameters, widths)[:-1]:
        weights.copy_(torch.from_numpy(rng.normal(size=weights.shape) / math.sqrt(len(weights))))
    # Expiry and strike decide which nodes matter, so the units start by telling those apart.
    first = layers_of(parameters, widths)[0][0]
    first[:-EXTRA_INPUTS] *= 0.3
    first[-EXTRA_INPUTS:-1] *= math.sqrt(len(first) / EXTRA_INPUTS)
    return parameters


def outputs(layers: Layers, inputs: Tensor, activation: Callable[[Tensor], Tensor] = silu) -> Tensor:
    """Return the network's output for each row of `inputs`, by eq. (5.3). `activation` acts on the hidden layers."""
    for weights, biases in layers[:-1]:
        inputs = activation(torch.addmm(biases, inputs, weights))
    return torch.addmm(layers[-1][1], inputs, layers[-1][0])[:, 0]


def by_tangent(layers: Layers, inputs: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the outputs and their derivatives along the directions, by forward mode: eq. (5.6) times a vector."""
    for weights, biases in layers[:-1]:
        preactivation = torch.addmm(biases, inputs, weights)
        sigmoid = preactivation.sigmoid()
        inputs = preactivation * sigmoid
        # SiLU's derivative is silu + sigmoid * (1 - silu).
        directions = (directions @ weights) * torch.lerp(inputs, sigmoid.new_ones(()), sigmoid)
    return outputs(layers[-1:], inputs), (directions @ layers[-1][0])[:, 0]


def by_complex_step(layers: Layers, inputs: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the outputs and their derivatives along the directions, by the complex step of section 5.4.2.

    f(x + i h v) = f(x) + i h v . grad f + O(h^2)
    """
    point = torch.complex(inputs, directions * _COMPLEX_STEP)
    result = outputs([(weights.to(point), biases.to(point)) for weights, biases in layers], point, _plain_silu)
    return result.real, result.imag / _COMPLEX_STEP


DIRECTIONAL = {"tangent": by_tangent, "complex_step": by_complex_step}


def sobolev_loss(layers: Layers, batch: Samples, signs: Tensor, method: Derivatives, weights: Tensor) -> Tensor:
    """Return the batch's mean loss, with the derivatives taken by `method`.

    `signs` are [sample, input], and the [input, input] matrix `weights` turns them into directions.
    """
    if method == "none":
        return (outputs(layers, batch.inputs) - batch.values).square().mean()  # eq. (5.2)
    if method == "full":
        inputs = batch.inputs.detach().requires_grad_()
        values = outputs(layers, inputs)
        (slopes,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
        slope_errors = ((slopes - batch.slopes) @ weights.T).square().sum(dim=1)  # eq. (5.4)
    else:
        directions = signs @ weights
        values, slopes = DIRECTIONAL[method](layers, batch.inputs, directions)
        slope_errors = (slopes - (batch.slopes * directions).sum(dim=1)).square()  # eq. (5.8)
    return ((values - batch.values).square() + slope_errors).mean()


def _plain_silu(values: Tensor) -> Tensor:
    """Return SiLU by its definition, which also takes complex numbers."""
    return values * values.sigmoid()
