"""Chains of terms that multiply one another, for values that depend on several past events."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats, Integers
from ..simulation.forms import LinearForms
from .tenors import TENORS
from .terms import COMPLEMENT, EXPM1, Terms, Weights

NO_PARENT = -1


class Chain:
    """A builder of one `Terms` with `parents`. Its amounts are in `currency`, its deltas to `rate_currency`."""

    def __init__(self, currency: int, rate_currency: int) -> None:
        self.currency = currency
        self._rate_currency = rate_currency
        self._size = 0
        self._groups: list[tuple[LinearForms, LinearForms, Integers, Floats | None]] = []
        self._weights: list[Weights] = []

    def __len__(self) -> int:
        return self._size

    def add(self, exponent: LinearForms, gate: LinearForms, parents: Integers, deltas: Floats | None) -> Integers:
        """Add the terms parent * exp(exponent) N(gate), and return their positions in the chain."""
        self._groups.append((exponent, gate, parents, deltas))
        self._size += len(parents)
        return np.arange(self._size - len(parents), self._size)

    def add_gates(self, gate: LinearForms, parents: Integers) -> Integers:
        """Add the terms parent * N(gate), and return their positions in the chain."""
        return self.add(_constant(0.0, len(parents)), gate, parents, None)

    def weigh(self, columns: Integers, terms: Integers, amounts: Floats) -> None:
        """Give each of these columns an amount of the term at the matching position."""
        self._weights.append(Weights(columns, terms, amounts))

    def add_unless(self, groups: Sequence[Terms], conditions: Integers, columns: Integers) -> None:
        """Add other terms, which count only on the paths where a condition is 0.

        Their column c has the chain's term `conditions[c]` as its condition, and goes to the output column
        `columns[c]`.
        """
        if not groups:
            return
        used = np.unique(np.concatenate([group.weights.columns for group in groups]))
        complements = np.zeros_like(conditions)
        complements[used] = self.add_gates(_constant(COMPLEMENT, len(used)), conditions[used])
        for group in groups:
            column, term, amounts = group.weights
            deltas = group.rate_deltas and group.rate_deltas[1][group.weights.terms]
            terms = complements[column]
            if group.exponent is not None:
                gate = _constant(EXPM1, len(term)) if group.gate is None else group.gate[term]
                terms = self.add(group.exponent[term], gate, terms, deltas)
            self.weigh(columns[column], terms, amounts)

    def terms(self, by_tenor: bool) -> Iterator[Terms]:
        """Yield the whole chain as one `Terms`, unless nothing in it has a weight."""
        if not self._weights:
            return
        exponents, gates, parents, _ = zip(*self._groups, strict=True)
        weights = Weights.join(self._weights)
        deltas = None
        if by_tenor:
            rows = [
                np.zeros((len(group_parents), len(TENORS))) if group_deltas is None else group_deltas
                for *_, group_parents, group_deltas in self._groups
            ]
            deltas = self._rate_currency, np.concatenate(rows)
        forms = LinearForms.join(exponents), LinearForms.join(gates)
        yield Terms(self.currency, weights, *forms, deltas, np.concatenate(parents))


def _constant(offset: float, count: int) -> LinearForms:
    return LinearForms.constant(np.full(count, offset))
