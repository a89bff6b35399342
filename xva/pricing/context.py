"""The moment from which a book is valued, and the state as seen from there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.market import Market
from ..models.rates import dot
from ..simulation.bridge import Span, rate_factor_integral, rate_factors_at
from ..simulation.forms import LinearForms
from ..simulation.layout import Layout
from ..trades.flows import Flows


@dataclass(frozen=True)
class ValuationContext:
    """A grid date or, on its branch, the close-out `margin_period` later.

    To value many flows in one pass, each from its own date, `date` may be an array. Times are then arrays too.
    """

    market: Market
    times: Floats
    layout: Layout
    date: Any  # an int, or one for each thing that is valued
    include_on_date: bool
    margin_period: float = 0.0
    unpaid: bool = False  # flows due in the margin period are still owed, at face value
    by_tenor: bool = False  # terms must give their `rate_deltas`
    holds_over_step: bool = False  # whatever was outstanding at the date before still is, at face value

    @property
    def time(self) -> Any:
        return self.times[self.date] + self.margin_period

    @property
    def cutoff(self) -> Any:
        """The time up to which payments have been made."""
        return self.times[self.date - self.holds_over_step] + (0.0 if self.unpaid else self.margin_period)

    @property
    def last_paid(self) -> Any:
        """The cutoff, moved a little to the side that decides a payment that falls on it."""
        return self.cutoff + (-SAME_TIME if self.include_on_date else SAME_TIME)

    def outstanding(self, payment: Floats) -> Mask:
        return payment > self.last_paid

    def of(self, chosen: Integers) -> "ValuationContext":
        """The viewpoint of some of the things that are valued."""
        return replace(self, date=self.date[chosen]) if np.ndim(self.date) else self

    def held_over(self, flows: Flows) -> Flows:
        return replace(flows, payment=np.maximum(flows.payment, self.time))

    def rows(self, rows: Integers) -> LinearForms:
        """Gaussian rows of the state, now."""
        return LinearForms.of_cells(self.date * self.layout.rows + self.layout.branch(self.margin_period) + rows)

    def factors(self, currency: str, count: int) -> list[LinearForms]:
        return [self.rows(np.full(count, row)) for row in self.layout.factor_rows(currency)]

    def fall(self, currency: str, loadings: Floats) -> LinearForms:
        """-B . x, now, for [factor, form] loadings."""
        return dot(self.factors(currency, loadings.shape[1]), -loadings)

    def factors_at(self, currency: str, when: Floats) -> list[LinearForms]:
        """At times up to now."""
        grid_time = self.times[self.date]
        on_path = rate_factors_at(self.market, currency, np.minimum(when, grid_time), self.times, self.layout)
        if not self.margin_period:
            return on_path
        later = when > grid_time + SAME_TIME
        branches = self._branches(currency)
        return [own * ~later + span.factor_at(when) * later for own, span in zip(on_path, branches, strict=True)]

    def rate_integral(self, currency: str, start: Floats, end: Floats) -> LinearForms:
        """int r over periods that end by now, which must be one date."""
        model = self.market.rates[currency]
        total = LinearForms.constant(model.shift_integral(end) - model.shift_integral(start))
        dates = np.arange(max(np.searchsorted(self.times, start.min(), side="right"), 1), self.date + 1)
        if len(dates):
            total += rate_factor_integral(self.market, currency, start, end, dates, self.times, self.layout)
        for span in self._branches(currency) if self.margin_period else []:
            total += span.factor_integral(start, end)
        return total

    def _branches(self, currency: str) -> list[Span]:
        offset = self.layout.branch(self.margin_period)
        branches = []
        for step in Span.of_rates(self.market, currency, np.array(self.date), self.times, self.layout):
            end_cell = step.end_cell + offset
            cells = step.end_cell, end_cell, end_cell + self.layout.gaussians
            branches.append(Span(step.model, step.row, step.end, np.array(self.time), *cells, 1))
        return branches
