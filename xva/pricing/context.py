"""The valuation context: the moment at which a book is valued, and the state as it is known then."""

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
    """The moment of a valuation: a grid date or, on a branch of the path, the close-out `margin_period` later.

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
        """Return whether each payment is still to be made."""
        return payment > self.last_paid

    def of(self, chosen: Integers) -> "ValuationContext":
        """Return the context of some of the things that are valued, if each has its own date."""
        return replace(self, date=self.date[chosen]) if np.ndim(self.date) else self

    def held_over(self, flows: Flows) -> Flows:
        """Return the flows with any payment that is past moved to now, so that it is worth its face value."""
        return replace(flows, payment=np.maximum(flows.payment, self.time))

    def rows(self, rows: Integers) -> LinearForms:
        """Return linear forms that read these Gaussian rows of the state now."""
        return LinearForms.of_cells(self.date * self.layout.rows + self.layout.branch(self.margin_period) + rows)

    def factors(self, currency: str, count: int) -> list[LinearForms]:
        """Return `count` copies of the form that reads each of a currency's rate factors now."""
        return [self.rows(np.full(count, row)) for row in self.layout.factor_rows(currency)]

    def bond_exponent(self, currency: str, loadings: Floats) -> LinearForms:
        """Return the forms -B . x, with x the rate factors now, for loadings B [factor, form]."""
        return dot(self.factors(currency, loadings.shape[1]), -loadings)

    def factors_at(self, currency: str, when: Floats) -> list[LinearForms]:
        """Return the forms of each rate factor at times up to now. Between simulated times they come from a bridge."""
        grid_time = self.times[self.date]
        on_path = rate_factors_at(self.market, currency, np.minimum(when, grid_time), self.times, self.layout)
        if not self.margin_period:
            return on_path
        is_on_branch = when > grid_time + SAME_TIME
        branches = self._branches(currency)
        return [
            factor * ~is_on_branch + span.factor_at(when) * is_on_branch
            for factor, span in zip(on_path, branches, strict=True)
        ]

    def rate_integral(self, currency: str, start: Floats, end: Floats) -> LinearForms:
        """Return the forms of the short rate's integral over periods that end by now, which must be one date."""
        model = self.market.rates[currency]
        total = LinearForms.constant(model.shift_integral(end) - model.shift_integral(start))
        dates = np.arange(max(np.searchsorted(self.times, start.min(), side="right"), 1), self.date + 1)
        if len(dates):
            total += rate_factor_integral(self.market, currency, start, end, dates, self.times, self.layout)
        for span in self._branches(currency) if self.margin_period else []:
            total += span.factor_integral(start, end)
        return total

    def _branches(self, currency: str) -> list[Span]:
        """Return the span from the grid date to the close-out, for each of a currency's rate factors."""
        offset = self.layout.branch(self.margin_period)
        branches = []
        for step in Span.of_rates(self.market, currency, np.array(self.date), self.times, self.layout):
            end_cell = step.end_cell + offset
            cells = step.end_cell, end_cell, end_cell + self.layout.gaussians
            branches.append(Span(step.model, step.row, step.end, np.array(self.time), *cells, 1))
        return branches
