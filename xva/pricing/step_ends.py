"""The book as it stands at a step's sampled time, valued from either end of the step.

Under the accurate rule each path has a sampled time in each step, which is uniform over it. A normal Z in the state,
the clock, sets that time: it lies a share N(Z) of the way through the step. The book at the sampled time differs from
the book at the step's start by what has been paid since, and from the book at its end by what is still owed. Both are
sums over the few payments that are due in the step, each times an indicator of the clock. That indicator is a very
steep gate (see `ValueTables` in xva/kernels/tables.py). The rule is ours; see docs/methods/time.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Integers, Mask, ramps
from ..simulation.forms import LinearForms
from .chains import NO_PARENT, Chain
from .context import ValuationContext
from .terms import INDICATOR_SLOPE, Terms

_BEYOND_ANY_DRAW = 9.0


@dataclass(frozen=True)
class StepEnd:
    """One end of a step, from which the step's payments are valued.

    The start values what is paid by the sampled time, and the end values what is still owed then.

    A close-out whose flows are paid sees each payment a margin period early. With a `spike`, either end values instead
    what is paid within that period after the sampled time.
    """

    start: ValuationContext
    is_start: bool
    spike: float = 0.0

    @cached_property
    def end(self) -> ValuationContext:
        return replace(self.start, date=self.start.date + 1)

    @cached_property
    def context(self) -> ValuationContext:
        """The valuation context in which the step's payments are all outstanding."""
        return self.start if self.is_start else replace(self.end, holds_over_step=True)

    @property
    def opposite(self) -> Self:
        return replace(self, is_start=not self.is_start)

    def is_due(self, payment: Floats) -> Mask:
        """Return whether each payment falls in the step, or within `spike` after it."""
        return self.start.outstanding(payment) & ~self.end.outstanding(payment - self.spike)

    def due_among(self, payment: Floats) -> slice:
        """Return the slice of the payments that are due, which must be in order of time."""
        return slice(*np.searchsorted(payment, [self.start.last_paid, self.end.last_paid + self.spike], side="right"))

    def of_each(self, payment: Floats) -> tuple[Integers, Self]:
        """Pair each payment with every step in which it is due. The payments must be in order of time.

        Return the payment's position for each pair, and this end of all the pairs' steps.
        """
        last_paid = replace(self.start, date=np.arange(len(self.start.times))).last_paid
        first_date = int(self.is_start and self.start.margin_period > 0)  # today has no branch
        dates = np.arange(first_date, len(last_paid) - 1)
        firsts = np.searchsorted(payment, last_paid[dates], side="right")
        counts = np.searchsorted(payment, last_paid[dates + 1] + self.spike, side="right") - firsts
        steps = replace(self.start, date=np.repeat(dates, counts))
        return np.repeat(firsts, counts) + ramps(counts), replace(self, start=steps)

    def gates(self, payment: Floats) -> list[tuple[int, LinearForms]]:
        """Return pairs (sign, d) whose sum of sign N(d) is 1 on the paths where a due payment counts, or else 0."""
        if not self.spike:
            return [(1, self.gate(payment))]
        from_start = replace(self, is_start=True)
        return [(1, from_start.gate(payment - self.spike)), (-1, from_start.gate(payment))]

    def gate(self, time: Floats) -> LinearForms:
        """Return a d for which N(d) indicates on which side of `time` the sampled time lies.

        From the start, N(d) is 1 where the sampled time is later. From the end, it is 1 where it is earlier.
        """
        share = (time - self.start.cutoff) / (self.end.cutoff - self.start.cutoff)
        threshold = ndtri(share.clip(0, 1)).clip(-_BEYOND_ANY_DRAW, _BEYOND_ANY_DRAW)
        layout = self.start.layout
        clock = LinearForms.of_cells(np.full(len(time), self.end.date * layout.rows + layout.clock))
        return (clock + -threshold) * np.full(len(time), INDICATOR_SLOPE if self.is_start else -INDICATOR_SLOPE)

    def gated(self, terms: Terms, payment: Floats) -> Iterator[Terms]:
        """Return terms that already have gates, each restricted to the paths where its payment counts."""
        assert terms.exponent is not None and terms.gate is not None
        distinct, position = np.unique(payment, return_inverse=True)
        chain = Chain(terms.currency, terms.currency)
        for sign, gate in self.gates(distinct):
            gates = chain.add_gates(gate, np.full(len(distinct), NO_PARENT))
            added = chain.add(terms.exponent, terms.gate, gates[position], None)
            chain.weigh(terms.weights.columns, added[terms.weights.terms], sign * terms.weights.amounts)
        return chain.terms(by_tenor=False)

    def accrual(self, currency: str, payment: Floats) -> Floats:
        """Return the factor by which each payment grows, on today's curve, if held over to this end's grid date."""
        curve = self.start.market.rates[currency].curve
        grid_time = self.start.times[self.context.date]
        return np.exp(curve.integral(grid_time) - curve.integral(np.minimum(payment, grid_time)))


class Holdings(Protocol):
    """One kind of contract, with the output column that each belongs to."""

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        """Yield the terms of everything that is outstanding."""
        ...

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        """Yield the terms of the payments that are due in a step, on the paths where this end of it counts them."""
        ...
