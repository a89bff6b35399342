"""A Gaussian-process surrogate of a pricer: Crépey and Dixon 2019, as in Mekkaoui 2024, section 5.2.

At each time a small design of states, scaled to [0, 1], is priced. The kernel is v exp(-sum (x - x')^2 / (2 l^2)), with
a length l for each factor. Let K be its matrix on the design plus noise, y the prices, and k the kernel between a
path's state and the design. The path's value is the posterior mean k' K^-1 y (Mekkaoui 2024, proposition 5.1). The
arithmetic is in float64, as K is nearly singular.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..errors import Diverged
from ..learning.learner import Learner
from ..learning.least_squares import cholesky
from ..learning.model import Arrays
from ..learning.tensors import spans
from ..models.cholesky import semidefinite_cholesky
from ..trades.contracts import Payoff
from .method import Method
from .pricers import monte_carlo

_REACH = 4.5  # deviations that the design spans on either side; a state beyond it is moved to the edge
_PILOT_TILES = 8
_MOST_TUNING_POINTS = 256  # the likelihood costs their cube at every step
_STEPS = 60
_RATE = 0.4
_LEAST_NOISE = 1e-11  # of v
_ROUNDING = 1e-9
_TILE_ENTRIES = 2**17


class GaussianProcess(Method):
    """Interpolates an exact pricer's values, or else the difference between Monte Carlo prices and the proxy."""

    def fit(self, learner: Learner) -> dict[str, np.ndarray]:
        """Price a design at each time, and return the posteriors' arrays, whose first axis is the time, and `floor`.

        Each worker would do the same work, so a group of one is best.
        """
        problem = self.problem
        pricer = self.pricer or monte_carlo(self)
        moving = self.problem.moving.tolist()
        # A user's pricer is all that is known of its payoff, so that is fitted at the expiry too.
        stop = len(problem.times) if problem.payoff == Payoff.CUSTOM else len(problem.times) - 1
        times = range(1, stop)
        if not times:
            return {}
        pilot = torch.cat([sample.inputs for sample in self.sampler.training(range(_PILOT_TILES))], dim=2)
        normals = _design(problem.settings.design_points, len(moving)).to(self.device)
        designs = []
        for index in times:
            mean = pilot[index].double().mean(dim=1, keepdim=True)
            spread = (pilot[index] - mean)[moving]
            covariance = spread @ spread.T / spread.shape[1]
            width = (2 * _REACH * covariance.diagonal().sqrt()[:, None]).clamp(min=1e-30)
            mixing = mean.new_tensor(semidefinite_cholesky(covariance.cpu().numpy()))
            points = (mixing @ normals / width + 0.5).clamp(0, 1)
            low = mean[moving] - width / 2
            inputs = mean.repeat(1, points.shape[1])
            inputs[moving] = low + width * points
            prior, scale = self._prior(index, inputs)
            designs.append((low, width, points, (pricer(index, inputs).double() - prior) / scale))
        lows, widths, points, labels = map(torch.stack, zip(*designs, strict=True))
        posterior = {"low": lows, "width": widths, "points": points, "mean": labels.mean(dim=2, keepdim=True)}
        # All that bounds a user's pricer is its sign, if it kept one at every state of every design.
        is_positive = labels.amin(dim=(0, 2)) >= -_ROUNDING * labels.amax(dim=(0, 2))
        posterior["floor"] = torch.where(is_positive, 0.0, -torch.inf)[:, None]
        points_by_fit = points.repeat_interleave(labels.shape[1], dim=0)
        labels = (labels - posterior["mean"]).flatten(0, 1)
        batches = spans(len(points_by_fit), 8 * _TILE_ENTRIES // points_by_fit.shape[2] ** 2, points_by_fit)
        lengths, weights = zip(*(_posterior(points_by_fit[batch], labels[batch]) for batch in batches), strict=True)
        posterior["lengths"] = torch.cat(lengths).unflatten(0, (len(times), -1))
        posterior["weights"] = torch.cat(weights).unflatten(0, (len(times), -1))
        if not posterior["weights"].isfinite().all():
            raise Diverged
        return {name: tensor.cpu().numpy() for name, tensor in posterior.items()}

    def values(self, arrays: Arrays, index: int, inputs: Tensor) -> Tensor:
        names = ("low", "width", "points", "mean", "lengths", "weights")
        low, width, points, mean, lengths, weights = (
            torch.tensor(arrays[name][index - 1], device=self.device) for name in names
        )
        states = ((inputs[self.problem.moving.tolist()] - low) / width).clamp(0, 1)
        points = points / lengths[:, :, None]
        tiles = spans(inputs.shape[1], _TILE_ENTRIES // weights.shape[1], inputs)
        means = [weights[:, None] @ _kernel(points, states[:, tile] / lengths[:, :, None]) for tile in tiles]
        prior, scale = self._prior(index, inputs)
        values = (prior + scale * (mean + torch.cat(means, dim=2)[:, 0])).float()
        if self.problem.payoff != Payoff.CUSTOM:
            return self.payoffs.bounded(index, inputs, values)
        return values.maximum(values.new_tensor(arrays["floor"]))

    def at_expiry(self, arrays: Arrays, inputs: Tensor) -> Tensor:
        if self.problem.payoff == Payoff.CUSTOM:
            return self.values(arrays, len(self.problem.times) - 1, inputs)
        return super().at_expiry(arrays, inputs)

    def _prior(self, index: int, inputs: Tensor) -> tuple[Tensor | float, Tensor]:
        """Return the prior mean, and the scale in which the difference from it is fitted.

        Unscaled, a value's growth with the prices would hide its kink from the kernel.
        """
        if not (self.problem.has_formula or self.problem.payoff == Payoff.CUSTOM):
            return self.proxy.at(index, inputs.float())[:2]
        spots = inputs.new_tensor([[share.spot] for share in self.payoffs.shares])
        return 0.0, 1 + (inputs[: self.problem.members].exp() / spots).mean(dim=0)


def _design(count: int, dimensions: int) -> Tensor:
    """Return design points [dimension, point], in standard deviations.

    They are Sobol's points, evenly spaced along each axis, and mapped to a truncated normal. In one dimension that is
    nearly uniform. In more, the corners are nearly empty of paths, so the normal is narrower.
    """
    drawn = torch.quasirandom.SobolEngine(max(dimensions, 1)).draw(count, dtype=torch.float64).T[:dimensions]
    even = drawn.argsort(dim=1).argsort(dim=1).double() / (count - 1)
    width = 1 + 3 / max(dimensions, 1)
    tail = ndtr(even.new_tensor(-_REACH / width))
    return width * ndtri(tail + (1 - 2 * tail) * even)


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    """Return the kernel [fit, point, point] between two sets [fit, dimension, point], given in units of the lengths."""
    halves = [points.square().sum(dim=1) / -2 for points in (first, second)]
    return (first.mT @ second).add_(halves[0][:, :, None]).add_(halves[1][:, None]).clamp_(min=-100).exp_()


def _posterior(points: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lengths [fit, dimension] and the weights K^-1 y [fit, point]."""
    lengths, noise = _most_likely(points[:, :, :_MOST_TUNING_POINTS], labels[:, :_MOST_TUNING_POINTS])
    scaled = points / lengths[:, :, None]
    matrix = _kernel(scaled, scaled)
    matrix.diagonal(dim1=1, dim2=2).add_(noise)
    return lengths, torch.cholesky_solve(labels[:, :, None], cholesky(matrix))[:, :, 0]


def _most_likely(points: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lengths and the noise that maximise the marginal likelihood, Mekkaoui 2024, eq. (5.10).

    They are found by Adam on their logs. With K in units of v, the best v is y' K^-1 y / n. With that v and a = K^-1 y,
    the gradient with respect to any parameter is tr((a a' / v - K^-1) dK) / 2.
    """
    # The gradient and Adam are written out for speed. Autograd with torch.optim.Adam gave the same fits in twice the
    # CPU time, at 64 and at 256 points, and its first use cost each process another 1.5 seconds and 70 MB.
    count = points.shape[2]
    dimensions = points.shape[1]
    start = [0.15 * math.sqrt(dimensions)] * dimensions + [1e-5]
    logs = points.new_tensor(start).log().repeat(len(points), 1)
    lowest = points.new_tensor([0.5 / count] * dimensions + [_LEAST_NOISE * max(count / 64, 1)]).log()
    rates = points.new_tensor([_RATE / 2] * dimensions + [2 * _RATE])
    first_moment = torch.zeros_like(logs)
    second_moment = torch.zeros_like(logs)
    for step in range(1, _STEPS + 1):
        scaled = points / logs[:, :-1, None].exp()
        noise = logs[:, -1:].exp()
        matrix = _kernel(scaled, scaled)
        matrix.diagonal(dim1=1, dim2=2).add_(noise)
        inverse = torch.cholesky_inverse(cholesky(matrix))
        solved = inverse @ labels[:, :, None]
        variance = (labels[:, None] @ solved / count).clamp(min=1e-300)
        by_entry = solved @ solved.mT / variance - inverse
        by_noise = by_entry.diagonal(dim1=1, dim2=2).sum(dim=1, keepdim=True) * noise / 2
        by_entry *= matrix
        by_length = (scaled * (scaled * by_entry.sum(dim=1)[:, None] - scaled @ by_entry)).sum(dim=2)
        gradient = torch.cat([by_length, by_noise], dim=1)
        first_moment = first_moment.lerp(gradient, 0.3)
        second_moment = second_moment.lerp(gradient.square(), 0.1)
        change = first_moment / (1 - 0.7**step) / ((second_moment / (1 - 0.9**step)).sqrt() + 0.1)
        logs = (logs + rates * (1 - step / (_STEPS + 1)) * change).maximum(lowest).clamp(max=5)
    return logs[:, :-1].exp(), logs[:, -1:].exp()
