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
from .draws import RandomSource, draw_options, draw_surfaces
from .inputs import EXTRA_INPUTS, Options
from .network import OUTPUT_SCALE, layers_of, outputs
from .settings import Box

_OPTIONS_A_SURFACE = 4  # in validation; they share a solution of the equation


@dataclass(frozen=True)
class Pricer:
    """A trained network, with the box of surfaces and options that it covers."""

    box: Box
    hidden: tuple[int, ...]  # the widths of the hidden layers
    parameters: np.ndarray  # flat

    def prices(self, options: Options) -> Tensor:
        """Return the options' time values, undiscounted and divided by the forward."""
        parameters = torch.from_numpy(self.parameters).to(options.expiries)
        layers = layers_of(parameters, (self.box.nodes + EXTRA_INPUTS, *self.hidden))
        return options.prices(outputs(layers, options.inputs()) * OUTPUT_SCALE)


@dataclass(frozen=True)
class ValidationSet:
    """Options from the box that no training has seen, with their volatilities by the forward equation."""

    options: Options
    volatilities: Floats

    @classmethod
    def of(cls, box: Box, tiles: int = 1) -> "ValidationSet":
        """Draw TILE options a tile and price them. Each group of four shares its first's surface and carry."""
        source = RandomSource(0, Purpose.PRICING_CHECK, range(tiles))
        firsts = torch.arange(tiles * TILE) // _OPTIONS_A_SURFACE * _OPTIONS_A_SURFACE
        drawn = draw_options(box, source, draw_surfaces(box, source)[firsts])
        drawn = replace(drawn, carry=drawn.carry[firsts])
        terms = [values.double() for values in (drawn.surfaces, drawn.expiries, drawn.moneyness, drawn.carry)]
        volatilities = []
        groups = (values.unflatten(0, (-1, _OPTIONS_A_SURFACE)).numpy() for values in terms)
        for surfaces, expiries, moneyness, carry in zip(*groups, strict=True):
            surface = LocalVolatility(np.array(box.times), np.log(box.moneyness), surfaces[0])
            strikes = np.exp(moneyness + carry * expiries)
            volatilities.append(implied_volatilities(surface, partial(np.multiply, carry[0]), expiries, strikes))
        return cls(Options(box, *terms), np.concatenate(volatilities))

    def errors(self, pricer: Pricer) -> dict[str, float]:
        """Return statistics of the pricer's errors, in volatility and in price divided by the forward."""
        moneyness = self.options.moneyness.numpy()
        expiries = self.options.expiries.numpy()
        prices = pricer.prices(self.options).numpy()
        errors = np.abs(volatility_of(prices, moneyness, expiries) - self.volatilities)
        exact = black(np.ones(len(prices)), np.exp(moneyness), self.volatilities * np.sqrt(expiries))
        return {
            "volatility_rmse": float(np.sqrt(np.mean(errors**2))),
            "volatility_median": float(np.median(errors)),
            "volatility_worst": float(errors.max()),
            "price_rmse": float(np.sqrt(np.mean((prices - exact) ** 2))),
        }
