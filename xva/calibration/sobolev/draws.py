"""Random surfaces and options from a box, for training and for validation."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ...kernels.device import kernels_for
from ...simulation.counters import Purpose, factor_ids, stream
from .inputs import EXTRA_INPUTS, Options
from .settings import MOST_DEVIATIONS, Box


class RandomSource(NamedTuple):
    """The source of the random numbers for a range of tiles, each of TILE samples."""

    seed: int
    purpose: Purpose
    tiles: range
    gpu: bool = False

    def normals(self, name: str, count: int) -> Tensor:
        """Return [sample, count] standard normals, which depend on `name` and not on how the tiles are split."""
        kernels = kernels_for(self.gpu)
        ids = factor_ids([f"sobolev.{name}.{k}" for k in range(count)])
        normals = kernels.normals(
            self.seed, stream(self.purpose), 0, kernels.xp.asarray(ids), self.tiles.start, len(self.tiles)
        )
        return torch.from_dlpack(normals).mT.flatten(0, 1)


def draw_options(box: Box, source: RandomSource, surfaces: Tensor | None = None) -> Options:
    """Draw one option a sample, on the given `surfaces` or on new ones.

    Expiries are uniform in their log. Strikes are uniform in standard deviations from the forward, as far as the box
    allows.
    """
    surfaces = draw_surfaces(box, source) if surfaces is None else surfaces
    expiry, strike, carry = ndtr(source.normals("terms", EXTRA_INPUTS - 1)).T
    expiries = _between(math.log(box.expiries[0]), math.log(box.expiries[1]), expiry).exp()
    options = Options(box, surfaces, expiries, torch.zeros_like(expiries), _between(*box.carry, carry))
    lowest, highest = (math.log(bound) - options.carry * expiries for bound in box.strikes)
    for _ in range(4):  # the deviation depends on the strike
        reach = MOST_DEVIATIONS * options.rough_volatility() * expiries.sqrt()
        low, high = (end.clamp(lowest, highest) for end in (-reach, reach))
        options = replace(options, moneyness=_between(low, high, strike))
    return options


def draw_surfaces(box: Box, source: RandomSource) -> Tensor:
    """Draw local volatilities, [sample, time, price].

    Independent nodes are uniform between the box's bounds. A smooth surface has a level, a term slope, a skew and a
    smile, with ripples on top.
    """
    noise = source.normals("nodes", box.nodes).unflatten(1, box.shape)
    if box.surfaces == "independent":
        return _between(*box.volatilities, ndtr(noise))
    level, slope, skew, smile = source.normals("shape", 4).T[:, :, None, None]
    times = noise.new_tensor(box.times).clamp(min=0.02)[:, None]
    low, high = map(math.log, box.volatilities)
    level = _between(low, high, 0.25 + 0.5 * ndtr(level))
    # A smile is narrow at first and widens, as the price's own distribution does.
    distance = (noise.new_tensor(box.moneyness).log() / (level.exp() * times**0.35)).asinh()
    logs = level + 0.1 * slope * (times.log() - times.log().mean())
    logs = logs + (0.18 * skew - 0.22) * distance + (0.04 * smile + 0.04) * distance**2
    ripples = source.normals("ripples", box.nodes).unflatten(1, box.shape)
    time_blur, price_blur = (_blur(count).to(noise) for count in box.shape)
    return (logs + 0.12 * time_blur @ ripples @ price_blur.T + 0.06 * noise).clamp(low, high).exp()


def _between(low: Tensor | float, high: Tensor | float, fractions: Tensor) -> Tensor:
    return low + (high - low) * fractions


def _blur(count: int) -> Tensor:
    """Return a [count, count] matrix that turns independent standard normals into ones correlated with neighbours."""
    places = torch.arange(count)
    weights = (-(places[:, None] - places).square() / 2.0).exp()
    return weights / weights.norm(dim=1, keepdim=True)
