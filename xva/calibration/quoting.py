"""Converts between quoted volatilities and prices, by Black's and Bachelier's formulas.

A price here is a time value: that of the option which is out of the money, undiscounted, or for a swaption per unit of
annuity. A deviation is volatility * sqrt(expiry).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from ..arrays import Floats, Integers
from ..columnar import Columnar

FURTHEST = 5.0  # deviations from the money; beyond, a price says next to nothing about volatility


def _density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def bachelier(forward: Floats, strike: Floats, deviation: Floats) -> Floats:
    """Return the time value of an option on a forward that is normal."""
    distance = np.abs(forward - strike) / deviation
    return deviation * (_density(distance) - distance * ndtr(-distance))


def black(forward: Floats, strike: Floats, deviation: Floats) -> Floats:
    """Return the time value of an option on a forward that is lognormal."""
    sign = np.where(strike < forward, -1.0, 1.0)
    middle = np.log(forward / strike) / deviation
    return sign * (forward * ndtr(sign * (middle + deviation / 2)) - strike * ndtr(sign * (middle - deviation / 2)))


def implied_deviation(formula: Callable[..., Floats], forward: Floats, strike: Floats, prices: Floats) -> Floats:
    """Return the deviation at which `formula` gives each price.

    It is found by bisection in its log, from 1e-9 to 50. A price outside that range gets the nearer end, and a price of
    NaN gets NaN.
    """
    low = np.full(len(prices), 1e-9)
    high = np.full(len(prices), 50.0)
    for _ in range(56):
        middle = np.sqrt(low * high)
        is_cheap = formula(forward, strike, middle) < prices
        low = np.where(is_cheap, middle, low)
        high = np.where(is_cheap, high, middle)
    return np.where(np.isnan(prices), np.nan, low)


@dataclass(frozen=True)
class OptionQuotes(Columnar):
    """Quotes of European options, one a row. The volatility is Black's, of the forward."""

    row: Integers  # the quote's row in its file
    expiry: Floats  # years
    strike: Floats
    forward: Floats
    discount: Floats  # turns a time value into a price today
    volatility: Floats
    weight: Floats  # a quote with weight 0 is shown, but not fitted

    formula: ClassVar = staticmethod(black)

    @property
    def deviation(self) -> Floats:
        return self.volatility * np.sqrt(self.expiry)

    @property
    def distance(self) -> Floats:
        """Return the strike's distance from the forward, in standard deviations."""
        return np.abs(np.log(self.forward / self.strike)) / self.deviation

    @property
    def price(self) -> Floats:
        """Return today's price of the option that is out of the money."""
        return self.discount * self.formula(self.forward, self.strike, self.deviation)

    @property
    def vega(self) -> Floats:
        """Return the derivative of `price` in the volatility."""
        d1 = np.log(self.forward / self.strike) / self.deviation + self.deviation / 2
        return self.discount * self.forward * np.sqrt(self.expiry) * _density(d1)

    def implied(self, prices: Floats) -> Floats:
        """Return the volatilities implied by these prices, which are today's and of the out-of-the-money options."""
        return implied_deviation(self.formula, self.forward, self.strike, prices / self.discount) / np.sqrt(self.expiry)


@dataclass(frozen=True)
class SwaptionQuotes(OptionQuotes):
    """Quotes of European swaptions. The volatility is normal, and `discount` is the swap's annuity."""

    tenor: Floats  # years

    formula: ClassVar = staticmethod(bachelier)

    @property
    def distance(self) -> Floats:
        return np.abs(self.forward - self.strike) / self.deviation

    @property
    def vega(self) -> Floats:
        return self.discount * np.sqrt(self.expiry) * _density(self.distance)
