"""Chebyshev interpolation of bonds in their loading.

At one date, every flow not yet fixed is worth c exp(-B x) for one factor x. Interpolating in B moves each flow
onto a few rungs B_k, so any number of flows costs a few exponentials a path. The rungs depend on the model and the
date alone: one netting set's weights do not depend on what else the book holds. With two factors, the rungs
are all pairs of two such ladders'.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..arrays import Floats, Integers
from ..models.factors import Factor
from ..models.gaussian import GaussianModel

DEVIATIONS = 8  # the factor leaves this range once in 10^15 draws, and the error then grows only as a power of x
_LONGEST_TERM = 100.0
_LARGEST_HALF_EXPONENT = 2.0  # wider panels would lose float32 digits to cancellation


def factor_reaches(model: GaussianModel, currency: str, time: float) -> list[float]:
    """Return how far from 0 each of a currency's rate factors can be at this time."""
    return [
        float(abs(model.quanto_drift(row, 0.0, time)) + DEVIATIONS * factor.variance(0.0, time) ** 0.5)
        for row, factor in zip(model.factor_rows(currency), model.rates[currency].factors, strict=True)
    ]


@dataclass(frozen=True)
class ChebyshevGrid:
    """Panels of `width` in B, each with `degree` + 1 Chebyshev-Lobatto rungs. Rung 0 is B = 0; neighbours share one."""

    width: float
    degree: int

    @classmethod
    def covering(cls, factor: Factor, reach: float, tolerance: float) -> Self:
        """A ladder that keeps each flow's rate sensitivity within `tolerance`, relatively, for |x| <= reach."""
        width = float(factor.loading(0.0, _LONGEST_TERM))
        if reach * width > 2 * _LARGEST_HALF_EXPONENT:
            width = 2 * _LARGEST_HALF_EXPONENT / reach
        half = reach * width / 2
        degree = 1
        while 4 * degree * (half / 2) ** degree * math.exp(half) / math.factorial(degree + 1) > tolerance:
            degree += 1
        return cls(width, degree)

    def loadings(self, rungs: Integers) -> Floats:
        panel, within = np.divmod(rungs, self.degree)
        return self.width * (panel + self._points[within])

    def spread(
        self, loadings: Floats, values: Floats, flows: Integers, amounts: sparse.csr_array
    ) -> tuple[Integers, Floats]:
        """Rungs, and the [column, rung] weights of these `flows`, held in `amounts` [flow, column]."""
        from ..kernels.spreading import spread_flows

        places = (loadings / self.width).round(14)  # rounding noise must not open panel -1
        first, last = (math.floor(extreme(places, initial=0)) for extreme in (np.min, np.max))
        rungs = np.arange(first * self.degree, (last + 1) * self.degree + 1)
        signs = (-1.0) ** np.arange(self.degree + 1)
        signs[[0, -1]] /= 2
        weights = np.zeros((amounts.shape[1], len(rungs)))
        matrix = (amounts.indptr, amounts.indices, amounts.data)
        spread_flows(weights, np.empty_like(signs), self._points, signs, places, first, values, flows, matrix)
        return rungs, weights

    def shares(self, loadings: Floats) -> tuple[Integers, Floats]:
        """Rungs, and each flow's [flow, rung] weights."""
        count = len(loadings)
        return self.spread(loadings, np.ones(count), np.arange(count), sparse.eye_array(count, format="csr"))

    @property
    def _points(self) -> Floats:
        return (1 - np.cos(np.pi * np.arange(self.degree + 1) / self.degree)) / 2
