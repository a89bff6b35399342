"""A trained pricer of European options under a local volatility, and its error against the forward equation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...arrays import Floats
from ...kernels.tables import TILE
from ...models.local_volatility import LocalVolatility
from ...simulation.counters import Purpose
from ..forward_equation import implied_volatilities, volatility_of
from ..quoting import black
from .draws import Source, draw_options, draw_surfaces
from .inputs import EXTRA_INPUTS, Options
from .network import OUTPUT_SCALE, layers_of, outputs
from .settings import Box

_OPTIONS_A_SURFACE = 4  # in validation; they share a solution of the equation


@dataclass(frozen=True)
class Pricer:
    box: Box
    hidden: tuple[int, ...]
    parameters: np.ndarray  # flat

    def prices(self, options: Options) -> Tensor:
        """Time values over the forward, undiscounted."""
        parameters = torch.from_numpy(self.parameters).to(options.expiries)
        layers = layers_of(parameters, (self.box.nodes + EXTRA_INPUTS, *self.hidden))
        return options.prices(outputs(layers, options.inputs()) * OUTPUT_SCALE)


@dataclass(frozen=True)
class Reference:
    """Options from the box that no training has seen, with their volatilities by the forward equation."""

    options: Options
    volatilities: Floats

    @classmethod
    def of(cls, box: Box, tiles: int = 1) -> "Reference":
        source = Source(0, Purpose.PRICING_CHECK, range(tiles))
        firsts = torch.arange(tiles * TILE) // _OPTIONS_A_SURFACE * _OPTIONS_A_SURFACE
        drawn = draw_options(box, source, draw_surfaces(box, source)[firsts])
        drawn = replace(drawn, carry=drawn.carry[firsts])
        terms = [values.double() for values in (drawn.surfaces, drawn.expiries, drawn.moneyness, drawn.carry)]
        found = []
        groups = (values.unflatten(0, (-1, _OPTIONS_A_SURFACE)).numpy() for values in terms)
        for surfaces, expiries, moneyness, carry in zip(*groups, strict=True):
            surface = LocalVolatility(np.array(box.times), np.log(box.moneyness), surfaces[0])
            strikes = np.exp(moneyness + carry * expiries)
            found.append(implied_volatilities(surface, partial(np.multiply, carry[0]), expiries, strikes))
        return cls(Options(box, *terms), np.concatenate(found))

    def errors(self, pricer: Pricer) -> dict[str, float]:
        """In volatility, and in price over the forward."""
        moneyness = self.options.moneyness.numpy()
        expiries = self.options.expiries.numpy()
        prices = pricer.prices(self.options).numpy()
        misses = np.abs(volatility_of(prices, moneyness, expiries) - self.volatilities)
        exact = black(np.ones(len(prices)), np.exp(moneyness), self.volatilities * np.sqrt(expiries))
        return {
            "volatility_rmse": float(np.sqrt(np.mean(misses**2))),
            "volatility_median": float(np.median(misses)),
            "volatility_worst": float(misses.max()),
            "price_rmse": float(np.sqrt(np.mean((prices - exact) ** 2))),
        }
