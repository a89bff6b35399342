"""Term structures of an instantaneous rate: forward rates and hazard rates alike. Times are in years."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats


class Curve(Protocol):
    """A term structure of forward rates or hazard rates."""

    def rate(self, times: ArrayLike) -> Floats:
        """Return the instantaneous rate f(t), which is continuous from the right."""
        ...

    def integral(self, times: ArrayLike) -> Floats:
        """Return int_0^t f, which is minus the log of a discount factor or of a survival probability."""
        ...


@dataclass(frozen=True)
class StepCurve:
    """A piecewise constant curve: `rates[k]` holds up to `pillars[k]`, and the last rate holds ever after."""

    pillars: Floats
    rates: Floats

    @classmethod
    def flat(cls, rate: float) -> Self:
        return cls(np.array([1.0]), np.array([rate]))

    @classmethod
    def from_zero_rates(cls, pillars: Floats, zero_rates: Floats) -> Self:
        """Return the curve with ln P(t) = -z t at the pillars, and ln P linear between them from P(0) = 1."""
        return cls(pillars, np.diff(pillars * zero_rates, prepend=0.0) / np.diff(pillars, prepend=0.0))

    def rate(self, times: ArrayLike) -> Floats:
        return self.rates[self._piece(times)]

    def integral(self, times: ArrayLike) -> Floats:
        piece = self._piece(times)
        return self._at_pillars[piece] + self.rates[piece] * (np.asarray(times) - self.pillars[piece])

    @cached_property
    def _at_pillars(self) -> Floats:
        return np.cumsum(self.rates * np.diff(self.pillars, prepend=0.0))

    def _piece(self, times: ArrayLike) -> np.ndarray:
        return self.pillars[:-1].searchsorted(np.asarray(times), side="right")
