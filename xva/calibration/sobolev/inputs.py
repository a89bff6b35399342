"""The learned pricer's inputs, and the rough price that its network corrects.

    price = Black(s) + s * vega(s) * network(inputs)

Here s is an average of the local volatility between the spot and the strike. So the network's output is about the
relative error of s, and of one size at every strike and expiry. Prices are time values over the forward, undiscounted.
This form is ours; see docs/methods/valuation.md.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from ...learning.tensors import normal_density
from .settings import Box

_POINTS = 6  # between today and expiry, at which the volatility is averaged
# The inputs are divided by these, so that each is of about the same size.
_SHAPE = 0.5
_LEVEL = 0.5
_EXPIRY = 1.0
_STRIKE = 1.0
_CARRY = 0.1
_USUAL_VOLATILITY = 0.25
_USUAL_EXPIRY = 0.5
EXTRA_INPUTS = 4  # after the nodes come the level, the expiry, the strike and the carry
EXPIRY_AND_STRIKE = slice(-3, -1)


@dataclass(frozen=True)
class Options:
    """A batch of options, one a row. Each has its own surface, and the spot is 1."""

    box: Box
    surfaces: Tensor  # [option, time, price]
    expiries: Tensor  # years
    moneyness: Tensor  # ln(K / F)
    carry: Tensor  # ln(F) / T

    def inputs(self) -> Tensor:
        """Return the network's inputs, [option, input].

        They are the nodes' logs less their mean level at the spot, then that level, the expiry, the strike and the
        carry. Each is scaled to be of about the same size.
        """
        logs = self.surfaces.log()
        level = logs[:, :, spot_column(self.box)].mean(dim=1)
        terms = [
            (level - math.log(_USUAL_VOLATILITY)) / _LEVEL,
            (self.expiries / _USUAL_EXPIRY).log() / _EXPIRY,
            self.moneyness / (level.exp() * self.expiries.sqrt() * _STRIKE),
            self.carry / _CARRY,
        ]
        return torch.column_stack([(logs.flatten(1) - level[:, None]) / _SHAPE, *terms])

    @classmethod
    def from_inputs(cls, box: Box, inputs: Tensor) -> Self:
        """Return the options that have these inputs, so that a price can be differentiated in them."""
        shape = inputs[:, : box.nodes]
        level, expiry, strike, carry = inputs[:, box.nodes :].T
        level = (level * _LEVEL).exp() * _USUAL_VOLATILITY
        expiries = (expiry * _EXPIRY).exp() * _USUAL_EXPIRY
        surfaces = ((shape * _SHAPE).exp() * level[:, None]).unflatten(1, box.shape)
        return cls(box, surfaces, expiries, strike * _STRIKE * level * expiries.sqrt(), carry * _CARRY)

    def rows_at(self, fractions: Tensor) -> Tensor:
        """Return the volatilities at the price nodes at these fractions of each expiry, [option, fraction, price]."""
        knots = fractions.new_tensor(self.box.times)
        passed = (((self.expiries[:, None] * fractions)[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
        return self.surfaces[:, :1] + passed @ self.surfaces.diff(dim=1)

    def rough_volatility(self) -> Tensor:
        """Return s, the average of the local volatility between the spot and the strike.

        It is the harmonic mean over time of exp E[ln volatility], on a Brownian bridge from the one to the other.
        """
        fractions = (torch.arange(_POINTS).to(self.expiries) + 0.5) / _POINTS
        rows = self.rows_at(fractions)
        knots = fractions.new_tensor(self.box.moneyness).log()
        centres = (self.moneyness + self.carry * self.expiries)[:, None] * fractions
        at_spot = rows[:, :, spot_column(self.box)].mean(dim=1)
        widths = (at_spot * self.expiries.sqrt())[:, None] * (fractions * (1 - fractions)).sqrt()
        # A piecewise linear function is a sum of call spreads, whose means are Bachelier's.
        distances = (centres[..., None] - knots) / widths[..., None]
        calls = widths[..., None] * (distances * ndtr(distances) + normal_density(distances))
        logs = rows.log()
        means = logs[..., 0] - (calls.diff(dim=2) * logs.diff(dim=2) / knots.diff()).sum(dim=2)
        return 1 / (-means).exp().mean(dim=1)

    def prices(self, corrections: Tensor) -> Tensor:
        """Return Black(s) + s * vega(s) * correction for each option."""
        deviation = self.rough_volatility() * self.expiries.sqrt()
        sign = torch.where(self.moneyness < 0, -1, 1)
        d1 = deviation / 2 - self.moneyness / deviation
        black = sign * (ndtr(sign * d1) - self.moneyness.exp() * ndtr(sign * (d1 - deviation)))
        return black + deviation * normal_density(d1) * corrections


def spot_column(box: Box) -> int:
    """Return the index of the price node that is nearest the spot."""
    return int(np.abs(np.log(box.moneyness)).argmin())
