"""Terms: the form in which every product reaches the value kernel.

`ValueTables` in xva/kernels/tables.py defines a term, and its gate, which is the d in a factor N(d).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ..arrays import Floats, Integers, ramps, sums_by
from ..simulation.forms import LinearForms

LEAST_DEVIATION = 1e-7  # the least standard deviation that the d in N(d) is divided by; N is then a step
INDICATOR_SLOPE = 1e12  # a slope of d so steep that N(d) is 0 or 1 in any float32 state
# In place of a gate's offset, these mark the two special kinds of term in `ValueTables`.
EXPM1 = np.inf
COMPLEMENT = -np.inf


class Weights(NamedTuple):
    """The entries of a sparse [column, term] matrix. Those of one column come in the order of their terms."""

    columns: Integers
    terms: Integers
    amounts: Floats

    @classmethod
    def join(cls, parts: Sequence["Weights"]) -> "Weights":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_dense(cls, matrix: Floats) -> "Weights":
        columns, terms = np.nonzero(matrix)
        return cls(columns, terms, matrix[columns, terms])

    @classmethod
    def of_rows(cls, matrix: sparse.csr_array, rows: Integers, factors: Floats) -> "Weights":
        """Return weights with a term for each of these rows of a [row, column] matrix, scaled by its factor."""
        counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
        terms = np.repeat(np.arange(len(rows)), counts)
        entries = matrix.indptr[rows][terms] + ramps(counts)
        return cls(matrix.indices[entries], terms, matrix.data[entries] * factors[terms])


@dataclass(frozen=True)
class Terms:
    """Terms f, one for each exponent, and their weights. The columns are worth weights @ f in `currency`.

    With a gate, f = exp(exponent) N(gate). Without, f = expm1(exponent), which keeps float32's rounding in proportion
    to the risk and not to the notional. Without an exponent either, there is one f, which is 1.

    An f that has one of `parents` is multiplied by that earlier f, or is 1 less it if its gate is COMPLEMENT.
    """

    currency: int
    weights: Weights
    exponent: LinearForms | None = None
    gate: LinearForms | None = None
    # If the context is `by_tenor`: the rates' currency (or one for each term), and [term, tenor] from `bond_deltas`.
    rate_deltas: tuple[Integers | int, Floats] | None = None
    parents: Integers | None = None  # [term], or -1

    @classmethod
    def gated(
        cls,
        currency: int,
        columns: Integers,
        amounts: Floats,
        exponent: LinearForms,
        gate: LinearForms,
        rate_deltas: tuple[Integers | int, Floats] | None,
    ) -> "Terms":
        """Return terms amount * exp(exponent) N(gate), each of which belongs to one column."""
        return cls(currency, Weights(columns, np.arange(len(columns)), amounts), exponent, gate, rate_deltas)

    def at(self, state: Floats, count: int) -> Floats:
        """Return the values of `count` columns in one state, in float64 and in the terms' own currency."""
        if self.exponent is None:
            values = np.ones(1)
        else:
            exponent = self.exponent.at(state)
            gate = EXPM1 if self.gate is None else self.gate.at(state)
            values = np.where(gate == EXPM1, np.expm1(exponent), np.exp(exponent) * ndtr(gate))
            if self.parents is not None:
                for term in np.flatnonzero(self.parents >= 0):
                    parent = values[self.parents[term]]
                    values[term] = 1 - parent if np.asarray(gate)[term] == COMPLEMENT else values[term] * parent
        return sums_by(self.weights.columns, self.weights.amounts * values[self.weights.terms], count)
