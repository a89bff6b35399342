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


class Source(NamedTuple):
    """The random numbers of some tiles of samples."""

    seed: int
    purpose: Purpose
    tiles: range
    gpu: bool = False

    def normals(self, name: str, count: int) -> Tensor:
        """[sample, count]."""
        kernels = kernels_for(self.gpu)
        ids = factor_ids([f"sobolev.{name}.{k}" for k in range(count)])
        where = (self.tiles.start, len(self.tiles))
        normals = kernels.normals(self.seed, stream(self.purpose), 0, kernels.xp.asarray(ids), *where)
        return torch.from_dlpack(normals).mT.flatten(0, 1)


def draw_options(box: Box, source: Source, surfaces: Tensor | None = None) -> Options:
    """Expiries are even in their log. Strikes are even in standard deviations, as far as the box lets them be."""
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


def draw_surfaces(box: Box, source: Source) -> Tensor:
    """[sample, time, price]. Smooth ones have a level, a term slope, a skew and a smile, with ripples on top."""
    noise = source.normals("nodes", box.nodes).unflatten(1, box.shape)
    if box.surfaces == "independent":
        return _between(*box.volatilities, ndtr(noise))
    level, slope, skew, smile = source.normals("shape", 4).T[:, :, None, None]
    times = noise.new_tensor(box.times).clamp(min=0.02)[:, None]
    low, high = map(math.log, box.volatilities)
    level = _between(low, high, 0.25 + 0.5 * ndtr(level))
    # A smile is narrow at first and widens, as the price's own distribution does.
    away = (noise.new_tensor(box.moneyness).log() / (level.exp() * times**0.35)).asinh()
    logs = level + 0.1 * slope * (times.log() - times.log().mean())
    logs = logs + (0.18 * skew - 0.22) * away + (0.04 * smile + 0.04) * away**2
    ripples = source.normals("ripples", box.nodes).unflatten(1, box.shape)
    across, along = (_blur(count).to(noise) for count in box.shape)
    return (logs + 0.12 * across @ ripples @ along.T + 0.06 * noise).clamp(low, high).exp()


def _between(low: Tensor | float, high: Tensor | float, fractions: Tensor) -> Tensor:
    return low + (high - low) * fractions


def _blur(count: int) -> Tensor:
    """Turns independent normals into ones that are like their neighbours."""
    places = torch.arange(count)
    weights = (-(places[:, None] - places).square() / 2.0).exp()
    return weights / weights.norm(dim=1, keepdim=True)
