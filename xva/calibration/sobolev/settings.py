"""What a learned pricer covers, and how it is trained. This module does not import torch."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import Floats
from ...learning.settings import Mode

Derivatives = Literal["tangent", "complex_step", "full", "none"]
MOST_DEVIATIONS = 3.0  # the bound on |ln(K / F)| / (implied volatility * sqrt(T))
_DEVIATIONS = (-MOST_DEVIATIONS, MOST_DEVIATIONS)
ROUNDS = 8  # training is split into so many rounds, each of which ends with a checkpoint


@dataclass(frozen=True)
class Box:
    """The grid of the surface, and the range of each input. Prices are fractions of the spot, and times are years."""

    times: tuple[float, ...] = (1 / 12, 0.25, 0.75, 2.0, 5.0)
    moneyness: tuple[float, ...] = (0.5, 0.7, 0.85, 0.93, 1.0, 1.07, 1.2, 1.6)
    volatilities: tuple[float, float] = (0.04, 1.5)
    expiries: tuple[float, float] = (0.035, 5.1)
    strikes: tuple[float, float] = (0.25, 3.0)
    carry: tuple[float, float] = (-0.08, 0.1)  # ln(F / S) / T: the rate less the dividend yield
    surfaces: Literal["smooth", "independent"] = "smooth"  # how the nodes are drawn

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.moneyness)

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    def uncovered(
        self, expiries: Floats, moneyness: Floats, carry: Floats, volatilities: Floats
    ) -> list[tuple[int, str]]:
        """Return (index, cause and remedy) for each range that an option is outside. `moneyness` is ln(K / F)."""
        deviations = moneyness / (volatilities * np.sqrt(expiries))
        widen = "give it weight 0, or train a pricer with a wider box.{}".format
        ranges = [
            ("expiry in years", expiries, self.expiries, widen("expiries")),
            ("strike over the spot", np.exp(moneyness + carry * expiries), self.strikes, widen("strikes")),
            ("rate less the dividend yield", carry, self.carry, widen("carry")),
            ("volatility", volatilities, self.volatilities, widen("volatilities")),
            ("distance from the forward in standard deviations", deviations, _DEVIATIONS, "give it weight 0"),
        ]
        return sorted(
            (row, f"its {name} is {values[row]:.4g}, outside the pricer's range of {low:.4g} to {high:.4g}; {remedy}")
            for name, values, (low, high), remedy in ranges
            for row in np.flatnonzero(~((values >= low - 1e-12) & (values <= high + 1e-12))).tolist()
        )


# This is the box of Saadeddine 2022, section 5.5, with the prices spaced to reach 2.1.
PUBLISHED = Box(
    times=tuple(np.linspace(1 / 12, 2, 5).tolist()),
    moneyness=tuple(np.geomspace(0.25, 2.1, 5).tolist()),
    volatilities=(0.1, 2.0),
    expiries=(0.05, 2.5),
    strikes=(0.25, 2.1),
    carry=(0.0, 0.05),
    surfaces="independent",
)


@dataclass(frozen=True)
class SobolevTraining:
    """The settings of a pricer's training: its samples, its network and its descent."""

    samples: int = 32768
    paths: int = 32  # for each sample, in antithetic pairs
    steps: int = 64  # in each path
    hidden: tuple[int, ...] = (56, 56, 56)
    updates: int = 20000  # over all workers
    batch: int = 192
    learning_rate: float = 0.008
    derivatives: Derivatives = "tangent"
    derivative_weight: float = 2.0
    mode: Mode = "hogwild"
    seed: int = 0
