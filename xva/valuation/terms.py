"""Terms: the form in which every product reaches the value kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from xva.arrays import Floats, Integers
from xva.simulation.forms import LinearForms
from xva.valuation.viewpoint import Viewpoint

SHARPEST_GATE = 1e-7  # the least deviation that a gate divides by; it then acts as a step


@dataclass(frozen=True)
class Terms:
    """Values, by column of the output: FX of `currency` times weights @ f, with one f for each exponent.

    With a gate, f = exp(exponent) N(gate). Without, f = expm1(exponent), which keeps float32's rounding in proportion
    to the risk and not to the notional. Without an exponent either, there is one f, which is 1.
    """

    currency: int
    weights: sparse.csr_array  # [column, term]
    exponent: LinearForms | None = None
    gate: LinearForms | None = None

    @classmethod
    def gated(
        cls, currency: int, columns: Integers, count: int, amounts: Floats, exponent: LinearForms, gate: LinearForms
    ) -> "Terms":
        """Each term belongs to one of the `count` columns."""
        weights = sparse.csr_array((amounts, (columns, np.arange(len(columns)))), shape=(count, len(columns)))
        return cls(currency, weights, exponent, gate)

    def at(self, state: Floats) -> Floats:
        """[column], in float64 and in the terms' own currency."""
        if self.exponent is None:
            return self.weights @ np.ones(1)
        exponent = self.exponent.at(state)
        return self.weights @ (
            np.expm1(exponent) if self.gate is None else np.exp(exponent) * ndtr(self.gate.at(state))
        )


class Holdings(Protocol):
    """One kind of contract, with the output column that each belongs to."""

    def terms(self, view: Viewpoint) -> Iterator[Terms]: ...
