"""Training samples: simulated prices of random options, with their pathwise derivatives.

A payoff less its Black delta hedge at any volatility s leaves (El Karoui, Jeanblanc and Shreve 1998)

    price = Black(s) + E int_0^T (sigma(t, S)^2 - s^2) * S^2 Gamma(t, S; s) / 2 dt

which is far less noisy than the payoff, and smooth. The paths are also steered toward the strike, where the gamma
is, and weighted by their likelihood. Steps are fractions of the expiry, so its derivative is pathwise like the others.
One adjoint pass gives them all. That pathwise derivatives are unbiased is Saadeddine 2022, eq. (5.5). The choice of
label is ours; see docs/methods/valuation.md.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.tables import TILE
from ...simulation.counters import Purpose
from .draws import RandomSource, draw_options
from .inputs import Options
from .settings import Box, SobolevTraining

# At most so many paths are simulated at a time, because the adjoint pass keeps every step of them.
_CPU_PATHS = 2**15
_GPU_PATHS = 2**21
_SLACK = 0.15  # paths aim to reach the strike this fraction of the expiry late, which bounds their weights


class Samples(NamedTuple):
    """The network's inputs, with their labels and the labels' derivatives."""

    inputs: Tensor  # [sample, input]
    values: Tensor  # [sample]: what the network should give, with noise
    slopes: Tensor  # [sample, input]: the derivatives of `values`


def draw_samples(box: Box, training: SobolevTraining, tiles: range, gpu: bool = False) -> Samples:
    """Simulate TILE samples for each tile. A sample is a function of the seed and its number alone."""
    tiles_at_once = max(1, (_GPU_PATHS if gpu else _CPU_PATHS) // (TILE * training.paths))
    batches = []
    for first in range(tiles.start, tiles.stop, tiles_at_once):
        source = RandomSource(training.seed, Purpose.PRICING, range(first, min(first + tiles_at_once, tiles.stop)), gpu)
        inputs = draw_options(box, source).inputs().requires_grad_()
        normals = source.normals("paths", training.steps * training.paths // 2).unflatten(1, (training.steps, -1))
        with torch.enable_grad():
            values = simulated_corrections(Options.from_inputs(box, inputs), normals)
            batches.append((inputs.detach(), values.detach(), torch.autograd.grad(values.sum(), inputs)[0]))
    return Samples(*map(torch.cat, zip(*batches, strict=True)))


def simulated_corrections(options: Options, normals: Tensor) -> Tensor:
    """Return each option's Monte Carlo estimate of (price - Black(s)) / (s * vega(s)).

    `normals` are [option, step, antithetic pair of paths]. The integral is taken at the middle of each step, so paths
    move from one middle to the next.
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
    # The volatility is linear in the log price between knots, and flat outside them.
    slopes = torch.nn.functional.pad(rows.diff(dim=2) / knots.diff(), (1, 1))
    intercepts = torch.cat([rows[..., :1], rows], dim=2) - slopes * torch.cat([knots[:1], knots])
    growth = options.carry[:, None] * expiries
    pieces = list(zip(intercepts.unbind(1), slopes.unbind(1), strict=True))

    def volatility_at(step: int, log_price: Tensor) -> Tensor:
        piece = torch.bucketize(log_price.detach(), knots)
        intercept, slope = pieces[step]
        return torch.addcmul(intercept.gather(1, piece), slope.gather(1, piece), log_price)

    gap = options.moneyness[:, None] / unit  # from the path's forward up to the strike
    log_weight = (gap + unit / 2).square() / 2  # divides the weights by today's gamma
    volatility = volatility_at(0, torch.zeros_like(gap))
    total = torch.zeros_like(gap)
    for step, noise in enumerate(torch.cat([normals, -normals], dim=2).unbind(1)):
        length = (1 if step else 0.5) / steps
        time_left = 1 - (step + 0.5) / steps
        # The shock is drawn as on a Brownian bridge toward the strike, and the weight takes its likelihood ratio.
        pull = length / (time_left + length + _SLACK)
        root_length = math.sqrt(length)
        shock_variance = 1 - pull
        shock = noise * math.sqrt(shock_variance) + gap * (pull / root_length)
        log_weight = torch.addcmul(
            log_weight + (noise.square() + math.log(shock_variance)) / 2, shock, shock, value=-0.5
        )
        # Platen's scheme, of weak order 2: it takes the volatility's slope from a move up and a move down.
        log_price_at_strike = options.moneyness[:, None] + growth * (1 - time_left)
        move = volatility * root_length
        half_drift = volatility.square() * (unit * length / 4)
        centre = torch.addcmul(log_price_at_strike, gap.add(half_drift, alpha=2), unit, value=-1)
        up, down = (volatility_at(step, torch.addcmul(centre, move, unit, value=sign)) for sign in (1, -1))
        mean = (up + down) / 2
        tilt = (up - down) / 2
        spread = torch.addcmul((mean + volatility) * shock, tilt, shock.square() - 1)
        end_variance = torch.addcmul(mean, tilt, shock).square()
        gap = torch.addcmul(gap + half_drift, end_variance, unit, value=length / 4).sub(spread, alpha=root_length / 2)
        volatility = volatility_at(step, torch.addcmul(log_price_at_strike, gap, unit, value=-1))
        distance = gap + unit * (time_left / 2)
        gamma = torch.addcmul(log_weight, distance, distance, value=-0.5 / time_left).exp()
        total = torch.addcmul(total, volatility.square() - 1, gamma, value=0.5 / steps / math.sqrt(time_left))
    return total.mean(dim=1)
