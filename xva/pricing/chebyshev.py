"""Chebyshev interpolation of zero bonds in their loading, which lets any number of flows share a few exponentials.

At one date, a flow j that has not fixed is worth c_j exp(-B_j x), where x is the rate factor (flow_values.py). As a
function of B, exp(-B x) is close to the polynomial through its values at a few nodes B_k. With l_k the Lagrange basis
polynomials of those nodes,

    exp(-B x)             ~ sum_k l_k(B) exp(-B_k x),
    sum_j c_j exp(-B_j x) ~ sum_k w_k exp(-B_k x),        w_k = sum_j c_j l_k(B_j).

The weights w_k do not depend on x, so they are computed once for all paths. The range of B is cut into panels with a
polynomial each, and l_k is evaluated by the barycentric formula.

The nodes depend on the model and the date alone, so one netting set's weights do not depend on what else the book
holds. With two factors, netting.py takes all pairs of the nodes of two such grids. The method is ours; see "Cash flows"
in docs/methods/valuation.md.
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
    """A grid in B of panels of `width`, each with `degree` + 1 Chebyshev-Lobatto nodes.

    Node 0 is B = 0, and neighbouring panels share a node.
    """

    width: float
    degree: int

    @classmethod
    def covering(cls, factor: Factor, reach: float, tolerance: float) -> Self:
        """Return a grid that keeps each flow's rate sensitivity within `tolerance`, relatively, for |x| <= reach.

        With h = reach * width / 2, the degree is the least n for which the estimated relative error in exp(-B x) - 1, 4
        n (h / 2)^n exp(h) / (n + 1)!, is within the tolerance.
        """
        width = float(factor.loading(0.0, _LONGEST_TERM))
        if reach * width > 2 * _LARGEST_HALF_EXPONENT:
            width = 2 * _LARGEST_HALF_EXPONENT / reach
        half = reach * width / 2
        degree = 1
        while 4 * degree * (half / 2) ** degree * math.exp(half) / math.factorial(degree + 1) > tolerance:
            degree += 1
        return cls(width, degree)

    def loadings(self, nodes: Integers) -> Floats:
        """Return the loading B_k of each of these nodes, which are given by number."""
        panel, within = np.divmod(nodes, self.degree)
        return self.width * (panel + self._points[within])

    def spread(
        self, loadings: Floats, values: Floats, flows: Integers, amounts: sparse.csr_array
    ) -> tuple[Integers, Floats]:
        """Return the nodes that span these loadings, and the weights w_k on them, as [column, node].

        `flows` are rows of `amounts` [flow, column]. For each, `loadings` has B_j and `values` has a unit's value at x
        = 0.
        """
        from ..kernels.spreading import spread_flows

        places = (loadings / self.width).round(14)  # rounding noise must not open panel -1
        first_panel = math.floor(np.min(places, initial=0))
        last_panel = math.floor(np.max(places, initial=0))
        nodes = np.arange(first_panel * self.degree, (last_panel + 1) * self.degree + 1)
        # The barycentric weights of Chebyshev-Lobatto points alternate in sign, and are halved at both ends.
        barycentric = (-1.0) ** np.arange(self.degree + 1)
        barycentric[[0, -1]] /= 2
        weights = np.zeros((amounts.shape[1], len(nodes)))
        matrix = (amounts.indptr, amounts.indices, amounts.data)
        spread_flows(
            weights, np.empty_like(barycentric), self._points, barycentric, places, first_panel, values, flows, matrix
        )
        return nodes, weights

    def shares(self, loadings: Floats) -> tuple[Integers, Floats]:
        """Return the nodes that span these loadings, and l_k(B_j) as [flow, node]."""
        count = len(loadings)
        return self.spread(loadings, np.ones(count), np.arange(count), sparse.eye_array(count, format="csr"))

    @property
    def _points(self) -> Floats:
        """The Chebyshev-Lobatto points on [0, 1]."""
        return (1 - np.cos(np.pi * np.arange(self.degree + 1) / self.degree)) / 2
