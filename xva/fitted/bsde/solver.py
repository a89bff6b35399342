"""The deep BSDE solver of E, Han and Jentzen 2017, for a driver f = c - k Y. See Mekkaoui 2024, section 5.3.

It learns a scalar Y0, and a network Z_i for each step, so that Y ends near the terminal value g:

    Y_i+1 = Y_i - f dt + Z_i . dM_i        Mekkaoui 2024, eq. (5.22)
    minimise E (g - Y_N)^2                 Mekkaoui 2024, eq. (5.23)

With such a driver and D = exp(-int k), the recursion is a sum. The error that is minimised here is the discounted one:

    D_N (g - Y_N) = (D_N g + sum_i D_i c_i dt) - Y0 - sum_i D_i Z_i . dM_i

The bracket is the `target`, and the networks learn D_i Z_i. The dM_i have conditional means of 0, so on fresh paths the
target less the sum has the true Y0 as its mean, whatever the networks have learned. A poor fit costs variance, and adds
no bias.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...errors import Diverged
from ...learning.descent import Adam, check_descent, descend, gradient_of, worker_batch
from ...learning.features import Features, Scaling
from ...learning.group import Group
from ...learning.learner import Learner
from ...learning.model import Arrays
from ...learning.network import Network, apply_weights
from ...learning.tensors import spans
from .directions import Directions, Equations

_FARTHEST = 5.0  # deviations; an input is held there, so that Z is not extrapolated
_TILE_SAMPLES = 2**14  # steps times paths
_RIDGE = 1e-3  # of the preconditioner
_MOST_ITERATIONS = 12
_LEAST_GAIN = 0.02  # of the held-out square error, for the least squares to go on


@dataclass(frozen=True)
class Solution:
    """The trained networks of one BSDE."""

    directions: Directions
    scaling: Scaling  # of the features, by step
    hidden: tuple[int, ...]
    parameters: Tensor  # [step, parameter]
    start: float  # Y0 on the training paths

    def gains(self, sample: Equations) -> Tensor:
        """Return the discounted hedging gains D_i Z_i . dM_i, as [step, path]."""
        features, moves = self.directions.narrow(sample)
        paths = _Paths(_standardised(features, self.scaling), moves, moves[0, :0])
        network = paths.network(self.hidden)
        if not network.outputs:  # there is no direction to hedge, so the gains are 0
            return moves.sum(dim=1)
        return torch.cat([tile.gains(network, self.parameters) for tile in paths.tiles()], dim=1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        tensors = vars(self.directions) | vars(self.scaling) | {"parameters": self.parameters}
        plain = {"hidden": np.array(self.hidden, dtype=int), "start": np.array(self.start)}
        return {name: tensor.cpu().numpy() for name, tensor in tensors.items()} | plain

    @classmethod
    def from_arrays(cls, arrays: Arrays, device: torch.device) -> Self:
        names = ("weights", "factors", "centre", "gain", "parameters")
        weights, factors, centre, gain, parameters = (torch.tensor(arrays[name], device=device) for name in names)
        hidden = tuple(arrays["hidden"].tolist())
        start = float(arrays["start"])
        return cls(Directions(weights, factors), Scaling(centre, gain), hidden, parameters, start)


@dataclass(frozen=True)
class _Paths:
    """The networks' inputs, the moves and the target of one BSDE, on some paths."""

    inputs: Features  # a head is a step
    moves: Tensor  # [step, direction, path]
    target: Tensor  # [path]

    def network(self, hidden: tuple[int, ...]) -> Network:
        return Network(1, self.inputs.by_head.shape[2], hidden, self.moves.shape[1])

    def take(self, paths: slice) -> Self:
        return type(self)(self.inputs.take(paths), self.moves[..., paths], self.target[paths])

    def tiles(self) -> Iterator[Self]:
        return map(self.take, spans(self.inputs.paths, max(_TILE_SAMPLES // len(self.moves), 256), self.moves))

    def gains(self, network: Network, parameters: Tensor) -> Tensor:
        return (network.forward(parameters, self.inputs)[:, 0] * self.moves).sum(dim=1)


class Solver:
    """Holds this worker's training paths. Every worker of the group makes the same calls."""

    def __init__(self, directions: Directions, samples: Iterable[Equations], learner: Learner) -> None:
        batches = [(*directions.narrow(sample), sample.targets.float()) for sample in samples]
        features, self._moves, self._targets = (torch.cat(pieces, dim=-1) for pieces in zip(*batches, strict=True))
        del batches
        self._directions = directions
        self._learner = learner
        self._scaling = Scaling.of(features[:, None], learner.group)
        self._inputs = _standardised(features, self._scaling)

    def solve(self, equation: int, updates: int) -> Solution:
        """Solve one of the equations: by Adam on every layer, and then by least squares on Y0 and the output layers."""
        group = self._learner.group
        training = self._learner.training
        target = self._targets[equation][None, None, None]
        scaling = Scaling.of(target, group, 0)
        mean = scaling.centre
        gain = scaling.gain
        paths = _Paths(self._inputs, self._moves, scaling.apply(target).flatten())
        network = paths.network(training.hidden)
        parameters = network.initial_parameters(training.seed).to(target.device).repeat(len(self._moves), 1)
        if not gain.isfinite():
            raise Diverged
        if gain and network.outputs:
            if network.hidden:
                parameters = self._descend(network, parameters, paths, updates)
            mean = mean + _solve_output_layers(network, parameters, paths, group) / gain
            network.layers(parameters)[-1].div_(gain.item())
        return Solution(self._directions, self._scaling, training.hidden, parameters, mean.item())

    def _descend(self, network: Network, parameters: Tensor, paths: _Paths, updates: int) -> Tensor:
        group = self._learner.group
        training = self._learner.training
        training_paths = paths.inputs.descent_paths
        rng = np.random.default_rng([training.seed, group.rank])
        size = min(training_paths, max(worker_batch(training.batch, training.mode, group), 2))

        def loss(point: Tensor) -> Tensor:
            """Return a random batch's loss, Mekkaoui 2024, eq. (5.24). At the best Y0 it is the residual's variance."""
            first = int(rng.integers(training_paths - size + 1))
            batch = paths.take(slice(first, first + size))
            return (batch.target - batch.gains(network, point).sum(dim=0)).var()

        adam = Adam(parameters, torch.arange(len(parameters)), training.learning_rate)
        effort = self._learner.effort
        gradient = partial(gradient_of, loss)
        parameters = descend(gradient, parameters, updates, adam, training.mode, group, effort).clone()
        check_descent(loss(parameters), group)
        return parameters


def _standardised(features: Tensor, scaling: Scaling) -> Features:
    inputs = scaling.apply(features[:, None]).clamp_(-_FARTHEST, _FARTHEST)
    return Features(inputs.new_ones(1, inputs.shape[-1]), inputs)


def _solve_output_layers(network: Network, parameters: Tensor, paths: _Paths, group: Group) -> float:
    """Solve in place for the output layers in `parameters` by conjugate gradients, and return Y0.

    The moves of different steps are uncorrelated, so each step's own Gram matrix is a good preconditioner. There may be
    as many unknowns as paths, so the iterations end once the error on the held-out paths stops falling.
    """
    training_paths = paths.inputs.descent_paths
    fitted = paths.take(slice(training_paths))
    held_out = paths.take(slice(training_paths, None))
    readout = network.layers(parameters)[-1]

    def bases(part: _Paths) -> Iterator[tuple[Features, _Paths]]:
        return ((network.frozen_basis(parameters, tile.inputs), tile) for tile in part.tiles())

    def gains(weights: Tensor, basis: Features, tile: _Paths) -> Tensor:
        return (apply_weights(weights, basis)[:, 0] * tile.moves).sum(dim=(0, 1))

    def products(values: Tensor, basis: Features, tile: _Paths) -> Tensor:
        """Apply the transpose of `gains` to values [path], giving [step, direction, basis]."""
        weighted = tile.moves * values
        return torch.cat([weighted.sum(dim=2, keepdim=True), weighted @ basis.by_head[:, 0].mT], dim=2)

    def mean(values: Tensor) -> Tensor:
        total, count = group.sum(torch.stack([values.sum(), values.new_tensor(len(values))]))
        return total / count

    def applied(weights: Tensor, less: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gains less `less` times the target: on the fitted paths, and centred on the held-out ones.

        The third result is the `products` of the first, once centred.
        """
        by_tile = []
        total = torch.zeros_like(readout)
        for basis, tile in bases(fitted):
            by_tile.append(gains(weights, basis, tile) - less * tile.target)
            total += products(by_tile[-1], basis, tile)
        on_fitted = torch.cat(by_tile)
        on_held_out = torch.cat([gains(weights, basis, tile) - less * tile.target for basis, tile in bases(held_out)])
        return on_fitted, on_held_out - mean(on_held_out), group.sum(total) - mean(on_fitted) * products_of_ones

    products_of_ones = torch.zeros_like(readout)
    gram = readout.new_zeros(len(readout), *[network.basis_size] * 2).double()
    for basis, tile in bases(fitted):
        products_of_ones += products(torch.ones_like(tile.target), basis, tile)
        size = tile.moves.norm(dim=1, keepdim=True)
        rows = torch.cat([size, basis.by_head[:, 0] * size], dim=1)
        gram += rows @ rows.mT
    products_of_ones = group.sum(products_of_ones)
    gram = group.sum(gram)
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE * gram[:, :1, 0] + 1e-30)
    inverse = (torch.linalg.inv(gram) * (gram[:, :1, :1] > 1e-20)).float()

    errors, held_errors, gradient = applied(readout, less=1.0)
    search = torch.zeros_like(readout)
    previous = 1.0
    error = mean(held_errors.square())
    for _ in range(_MOST_ITERATIONS):
        scaled = gradient @ inverse
        size = (scaled * gradient).sum()
        search = search * (size / previous) - scaled
        previous = size
        change, held_change, curvature = applied(search)
        full = size / (search * curvature).sum()
        # The step is cut short where the held-out error would rise again.
        best = -mean(held_errors * held_change) / mean(held_change.square())
        length = torch.minimum(full, best.clamp(min=0)).nan_to_num(0.0)
        for total, step in ((readout, search), (errors, change), (held_errors, held_change), (gradient, curvature)):
            total += length * step
        before = error
        error = mean(held_errors.square())
        if not error < (1 - _LEAST_GAIN) * before:
            break
        previous = previous if length == full else torch.inf  # after a short step, restart from the gradient
    return -mean(errors).item()
