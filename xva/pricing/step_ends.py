"""The book as it stands at a step's sampled time, valued from either end of the step.

Under the accurate rule each path has a sampled time in each step, which is uniform over it. A normal Z in the state,
the clock, sets that time: it lies a share N(Z) of the way through the step. The book at the sampled time differs from
the book at the step's start by what has been paid since, and from the book at its end by what is still owed. Both are
sums over the few payments that are due in the step, each behind a gate on the clock.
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
from .terms import DECISIVE, Terms

_BEYOND_ANY_DRAW = 9.0


@dataclass(frozen=True)
class StepEnd:
    """The start of a step, which values what is paid by the sampled time, or its end, which values what is owed then.

    A close-out whose flows are paid sees each payment a margin period early. With a `spike`, either end values
    instead what is paid within that period after the sampled time.
    """

    start: ValuationContext
    is_start: bool
    spike: float = 0.0

    @cached_property
    def end(self) -> ValuationContext:
        return replace(self.start, date=self.start.date + 1)

    @cached_property
    def context(self) -> ValuationContext:
        """The viewpoint in which the step's payments are all outstanding."""
        return self.start if self.is_start else replace(self.end, holds_over_step=True)

    @property
    def opposite(self) -> Self:
        return replace(self, is_start=not self.is_start)

    def is_due(self, payment: Floats) -> Mask:
        return self.start.outstanding(payment) & ~self.end.outstanding(payment - self.spike)

    def due_among(self, payment: Floats) -> slice:
        """Those that are due, among payments in order of time."""
        return slice(*np.searchsorted(payment, [self.start.last_paid, self.end.last_paid + self.spike], side="right"))

    def of_each(self, payment: Floats) -> tuple[Integers, Self]:
        """Each payment, in order of time, once for each step in which it is due, and this end of those steps."""
        last_paid = replace(self.start, date=np.arange(len(self.start.times))).last_paid
        dates = np.arange(
            int(self.is_start and self.start.margin_period > 0), len(last_paid) - 1
        )  # today has no branch
        firsts = np.searchsorted(payment, last_paid[dates], side="right")
        counts = np.searchsorted(payment, last_paid[dates + 1] + self.spike, side="right") - firsts
        steps = replace(self.start, date=np.repeat(dates, counts))
        return np.repeat(firsts, counts) + ramps(counts), replace(self, start=steps)

    def gates(self, payment: Floats) -> list[tuple[int, LinearForms]]:
        """For each payment that is due, signed gates whose sum is 1 on the paths where it counts, and 0 elsewhere."""
        if not self.spike:
            return [(1, self.gate(payment))]
        later = replace(self, is_start=True)
        return [(1, later.gate(payment - self.spike)), (-1, later.gate(payment))]

    def gate(self, time: Floats) -> LinearForms:
        """A gate that is open where the sampled time is after this time, from the start, or before it, from the end."""
        share = (time - self.start.cutoff) / (self.end.cutoff - self.start.cutoff)
        threshold = ndtri(share.clip(0, 1)).clip(-_BEYOND_ANY_DRAW, _BEYOND_ANY_DRAW)
        layout = self.start.layout
        clock = LinearForms.of_cells(np.full(len(time), self.end.date * layout.rows + layout.clock))
        return (clock + -threshold) * np.full(len(time), DECISIVE if self.is_start else -DECISIVE)

    def gated(self, terms: Terms, payment: Floats) -> Iterator[Terms]:
        """Terms that have gates of their own, each behind the gates of its payment."""
        assert terms.exponent is not None and terms.gate is not None
        distinct, position = np.unique(payment, return_inverse=True)
        chain = Chain(terms.currency, terms.currency)
        for sign, gate in self.gates(distinct):
            gates = chain.add_gates(gate, np.full(len(distinct), NO_PARENT))
            added = chain.add(terms.exponent, terms.gate, gates[position], None)
            chain.weigh(terms.weights.columns, added[terms.weights.terms], sign * terms.weights.amounts)
        return chain.terms(by_tenor=False)

    def accrual(self, currency: str, payment: Floats) -> Floats:
        """What each payment grows by, on today's curve, if it is held over to this end's grid date."""
        curve = self.start.market.rates[currency].curve
        grid_time = self.start.times[self.context.date]
        return np.exp(curve.integral(grid_time) - curve.integral(np.minimum(payment, grid_time)))


class Holdings(Protocol):
    """One kind of contract, with the output column that each belongs to."""

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        """The value of everything that is outstanding."""

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        """The value of the payments that are due in a step, on the paths where this end of it counts them."""
