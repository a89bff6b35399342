"""Builds terms that multiply one another, for values that depend on several past events."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats, Integers
from ..simulation.forms import LinearForms
from .tenors import TENORS
from .terms import COMPLEMENT, EXPM1, Terms, Weights

NO_PARENT = -1


class Chain:
    """Gathers one `Terms` with `parents`. Its amounts are in `currency`, and its rate deltas to `rate_currency`."""

    def __init__(self, currency: int, rate_currency: int) -> None:
        self.currency = currency
        self._rate_currency = rate_currency
        self._size = 0
        self._parts: list[tuple[LinearForms, LinearForms, Integers, Floats | None]] = []
        self._weights: list[Weights] = []

    def __len__(self) -> int:
        return self._size

    def add(self, exponent: LinearForms, gate: LinearForms, parents: Integers, deltas: Floats | None) -> Integers:
        """The new terms' positions."""
        self._parts.append((exponent, gate, parents, deltas))
        self._size += len(parents)
        return np.arange(self._size - len(parents), self._size)

    def add_gates(self, gate: LinearForms, parents: Integers) -> Integers:
        return self.add(_constant(0.0, len(parents)), gate, parents, None)

    def weigh(self, columns: Integers, terms: Integers, amounts: Floats) -> None:
        self._weights.append(Weights(columns, terms, amounts))

    def add_unless(self, parts: Sequence[Terms], conditions: Integers, columns: Integers) -> None:
        """Each column of these terms, on the paths where its term in `conditions` is 0, into `columns`."""
        if not parts:
            return
        used = np.unique(np.concatenate([own.weights.columns for own in parts]))
        switch = np.zeros_like(conditions)
        switch[used] = self.add_gates(_constant(COMPLEMENT, len(used)), conditions[used])
        for own in parts:
            column, term, amounts = own.weights
            deltas = own.rate_deltas and own.rate_deltas[1][own.weights.terms]
            terms = switch[column]
            if own.exponent is not None:
                gate = _constant(EXPM1, len(term)) if own.gate is None else own.gate[term]
                terms = self.add(own.exponent[term], gate, terms, deltas)
            self.weigh(columns[column], terms, amounts)

    def terms(self, by_tenor: bool) -> Iterator[Terms]:
        if not self._weights:
            return
        exponents, gates, parents, _ = zip(*self._parts, strict=True)
        weights = Weights.join(self._weights)
        deltas = None
        if by_tenor:
            rows = [np.zeros((len(own), len(TENORS))) if given is None else given for *_, own, given in self._parts]
            deltas = self._rate_currency, np.concatenate(rows)
        forms = LinearForms.join(exponents), LinearForms.join(gates)
        yield Terms(self.currency, weights, *forms, deltas, np.concatenate(parents))


def _constant(offset: float, count: int) -> LinearForms:
    return LinearForms.constant(np.full(count, offset))
