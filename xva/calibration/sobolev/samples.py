"""Training samples: simulated prices of random options, with their pathwise derivatives.

A payoff less its Black delta hedge at any volatility s leaves (El Karoui, Jeanblanc and Shreve 1998)

    price = Black(s) + E int_0^T (sigma(t, S)^2 - s^2) * S^2 Gamma(t, S; s) / 2 dt

which is far less noisy than the payoff, and smooth. The paths are also steered toward the strike, where the gamma
is, and weighted by their likelihood. Steps are fractions of the expiry, so its derivative is pathwise like the others.
One adjoint pass gives them all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.tables import TILE
from ...simulation.counters import Purpose
from .draws import Source, draw_options
from .inputs import Options
from .settings import Box, SobolevTraining

_CPU_PATHS = 2**15
_GPU_PATHS = 2**21  # at a time; the adjoint pass keeps every step of them
_SLACK = 0.15  # paths aim to reach the strike this fraction of the expiry late, which bounds their weights


class Samples(NamedTuple):
    inputs: Tensor  # [sample, input]
    values: Tensor  # [sample]: what the network should give, with noise
    slopes: Tensor  # [sample, input]


def draw_samples(box: Box, training: SobolevTraining, tiles: range, gpu: bool = False) -> Samples:
    """TILE samples a tile. Each is a function of the seed and its number alone."""
    at_once = max(1, (_GPU_PATHS if gpu else _CPU_PATHS) // (TILE * training.paths))
    found = []
    for first in range(tiles.start, tiles.stop, at_once):
        source = Source(training.seed, Purpose.PRICING, range(first, min(first + at_once, tiles.stop)), gpu)
        inputs = draw_options(box, source).inputs().requires_grad_()
        normals = source.normals("paths", training.steps * training.paths // 2).unflatten(1, (training.steps, -1))
        with torch.enable_grad():
            values = simulated_corrections(Options.from_inputs(box, inputs), normals)
            found.append((inputs.detach(), values.detach(), torch.autograd.grad(values.sum(), inputs)[0]))
    return Samples(*map(torch.cat, zip(*found, strict=True)))


def simulated_corrections(options: Options, normals: Tensor) -> Tensor:
    """[option]: (price - Black(s)) / (s * vega(s)), from [option, step, pair of paths] normals.

    The integral is taken at the middle of each step, so paths move from one middle to the next.
    """
    steps = normals.shape[1]
    fractions = (torch.arange(steps).to(normals) + 0.5) / steps
    rows = options.rows_at(fractions)
    knots = normals.new_tensor(options.box.moneyness).log()
    rough = options.rough_volatility()[:, None]
    expiries = options.expiries[:, None]
    # In units of s: volatilities are over s, times over T, and log prices over s sqrt(T).
    unit = rough * expiries.sqrt()
    rows = rows / rough[..., None]
    slopes = torch.nn.functional.pad(rows.diff(dim=2) / knots.diff(), (1, 1))
    levels = torch.cat([rows[..., :1], rows], dim=2) - slopes * torch.cat([knots[:1], knots])
    growth = options.carry[:, None] * expiries
    pieces = list(zip(levels.unbind(1), slopes.unbind(1), strict=True))

    def volatility_at(step: int, log_price: Tensor) -> Tensor:
        piece = torch.bucketize(log_price.detach(), knots)
        level, slope = pieces[step]
        return torch.addcmul(level.gather(1, piece), slope.gather(1, piece), log_price)

    gap = options.moneyness[:, None] / unit  # from the path's forward up to the strike
    log_weight = (gap + unit / 2).square() / 2  # over today's gamma
    volatility = volatility_at(0, torch.zeros_like(gap))
    total = torch.zeros_like(gap)
    for step, noise in enumerate(torch.cat([normals, -normals], dim=2).unbind(1)):
        length = (1 if step else 0.5) / steps
        left = 1 - (step + 0.5) / steps
        pull = length / (left + length + _SLACK)
        root = math.sqrt(length)
        keep = 1 - pull
        shock = noise * math.sqrt(keep) + gap * (pull / root)
        log_weight = torch.addcmul(log_weight + (noise.square() + math.log(keep)) / 2, shock, shock, value=-0.5)
        # Platen's scheme, of weak order 2: it takes the volatility's slope from a move up and a move down.
        goal = options.moneyness[:, None] + growth * (1 - left)
        move = volatility * root
        fall = volatility.square() * (unit * length / 4)
        centre = torch.addcmul(goal, gap.add(fall, alpha=2), unit, value=-1)
        up, down = (volatility_at(step, torch.addcmul(centre, move, unit, value=sign)) for sign in (1, -1))
        mean = (up + down) / 2
        tilt = (up - down) / 2
        spread = torch.addcmul((mean + volatility) * shock, tilt, shock.square() - 1)
        later = torch.addcmul(mean, tilt, shock).square()
        gap = torch.addcmul(gap + fall, later, unit, value=length / 4).sub(spread, alpha=root / 2)
        volatility = volatility_at(step, torch.addcmul(goal, gap, unit, value=-1))
        distance = gap + unit * (left / 2)
        gamma = torch.addcmul(log_weight, distance, distance, value=-0.5 / left).exp()
        total = torch.addcmul(total, volatility.square() - 1, gamma, value=0.5 / steps / math.sqrt(left))
    return total.mean(dim=1)
