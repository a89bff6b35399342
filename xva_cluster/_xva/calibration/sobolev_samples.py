"""Training samples: random surfaces and options, with simulated prices and their pathwise derivatives.

A payoff less its Black delta hedge at any volatility s leaves (El Karoui, Jeanblanc and Shreve 1998)

    price = Black(s) + E int_0^T (sigma(t, S)^2 - s^2) * S^2 Gamma(t, S; s) / 2 dt

which is far less noisy than the payoff, and smooth. The paths are also steered toward the strike, where the gamma
is, and weighted by their likelihood. Steps are fractions of the expiry, so its derivative is pathwise like the others.
One adjoint pass gives them all.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from xva_cluster._xva.calibration.sobolev_inputs import EXTRA_INPUTS, Options
from xva_cluster._xva.calibration.sobolev_settings import MOST_DEVIATIONS, Box, SobolevTraining
from xva_cluster._xva.kernels.device import kernels_for
from xva_cluster._xva.kernels.tables import TILE
from xva_cluster._xva.simulation.counters import Purpose, factor_ids, stream

_CPU_PATHS, _GPU_PATHS = 2**15, 2**21  # at a time; the adjoint pass keeps every step of them
_SLACK = 0.15  # paths aim to reach the strike this fraction of the expiry late, which bounds their weights


class Samples(NamedTuple):
    inputs: Tensor  # [sample, input]
    values: Tensor  # [sample]: what the network should give, with noise
    slopes: Tensor  # [sample, input]


def draw_samples(box: Box, training: SobolevTraining, tiles: range, gpu: bool = False) -> Samples:
    """TILE samples a tile. Each is a function of the seed and its number alone."""
    at_once, found = max(1, (_GPU_PATHS if gpu else _CPU_PATHS) // (TILE * training.paths)), []
    for first in range(tiles.start, tiles.stop, at_once):
        source = Source(training.seed, Purpose.PRICING, range(first, min(first + at_once, tiles.stop)), gpu)
        inputs = draw_options(box, source).inputs().requires_grad_()
        normals = source.normals("paths", training.steps * training.paths // 2).unflatten(1, (training.steps, -1))
        with torch.enable_grad():
            values = simulated_corrections(Options.from_inputs(box, inputs), normals)
            found.append((inputs.detach(), values.detach(), torch.autograd.grad(values.sum(), inputs)[0]))
    return Samples(*map(torch.cat, zip(*found, strict=True)))


class Source(NamedTuple):
    seed: int
    purpose: Purpose
    tiles: range
    gpu: bool = False

    def normals(self, name: str, count: int) -> Tensor:
        """[sample, count]."""
        kernels, ids = kernels_for(self.gpu), factor_ids([f"sobolev.{name}.{k}" for k in range(count)])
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


def simulated_corrections(options: Options, normals: Tensor) -> Tensor:
    """[option]: (price - Black(s)) / (s * vega(s)), from [option, step, pair of paths] normals.

    The integral is taken at the middle of each step, so paths move from one middle to the next.
    """
    steps = normals.shape[1]
    fractions = (torch.arange(steps).to(normals) + 0.5) / steps
    rows, knots = options.rows_at(fractions), normals.new_tensor(options.box.moneyness).log()
    rough, expiries = options.rough_volatility()[:, None], options.expiries[:, None]
    # In units of s: volatilities are over s, times over T, and log prices over s sqrt(T).
    unit, rows = rough * expiries.sqrt(), rows / rough[..., None]
    slopes = torch.nn.functional.pad(rows.diff(dim=2) / knots.diff(), (1, 1))
    levels = torch.cat([rows[..., :1], rows], dim=2) - slopes * torch.cat([knots[:1], knots])
    growth = options.carry[:, None] * expiries
    pieces = list(zip(levels.unbind(1), slopes.unbind(1), strict=True))

    def volatility_at(step: int, log_price: Tensor) -> Tensor:
        piece, (level, slope) = torch.bucketize(log_price.detach(), knots), pieces[step]
        return torch.addcmul(level.gather(1, piece), slope.gather(1, piece), log_price)

    gap = options.moneyness[:, None] / unit  # from the path's forward up to the strike
    log_weight = (gap + unit / 2).square() / 2  # over today's gamma
    volatility, total = volatility_at(0, torch.zeros_like(gap)), torch.zeros_like(gap)
    for step, noise in enumerate(torch.cat([normals, -normals], dim=2).unbind(1)):
        length, left = (1 if step else 0.5) / steps, 1 - (step + 0.5) / steps
        pull = length / (left + length + _SLACK)
        root, keep = math.sqrt(length), 1 - pull
        shock = noise * math.sqrt(keep) + gap * (pull / root)
        log_weight = torch.addcmul(log_weight + (noise.square() + math.log(keep)) / 2, shock, shock, value=-0.5)
        # Platen's scheme, of weak order 2: it takes the volatility's slope from a move up and a move down.
        goal = options.moneyness[:, None] + growth * (1 - left)
        move, fall = volatility * root, volatility.square() * (unit * length / 4)
        centre = torch.addcmul(goal, gap.add(fall, alpha=2), unit, value=-1)
        up, down = (volatility_at(step, torch.addcmul(centre, move, unit, value=sign)) for sign in (1, -1))
        mean, tilt = (up + down) / 2, (up - down) / 2
        spread = torch.addcmul((mean + volatility) * shock, tilt, shock.square() - 1)
        later = torch.addcmul(mean, tilt, shock).square()
        gap = torch.addcmul(gap + fall, later, unit, value=length / 4).sub(spread, alpha=root / 2)
        volatility = volatility_at(step, torch.addcmul(goal, gap, unit, value=-1))
        distance = gap + unit * (left / 2)
        gamma = torch.addcmul(log_weight, distance, distance, value=-0.5 / left).exp()
        total = torch.addcmul(total, volatility.square() - 1, gamma, value=0.5 / steps / math.sqrt(left))
    return total.mean(dim=1)


def _between(low: Tensor | float, high: Tensor | float, fractions: Tensor) -> Tensor:
    return low + (high - low) * fractions


def _blur(count: int) -> Tensor:
    """Turns independent normals into ones that are like their neighbours."""
    places = torch.arange(count)
    weights = (-(places[:, None] - places).square() / 2.0).exp()
    return weights / weights.norm(dim=1, keepdim=True)
