"""The moment from which a book is valued, and the state as seen from there."""

from dataclasses import dataclass, replace

import numpy as np

from xva.arrays import Floats, Integers, Mask
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME, Span, rate_factor_at
from xva.simulation.forms import LinearForms
from xva.simulation.layout import Layout
from xva.trades.flows import Flows


@dataclass(frozen=True)
class Viewpoint:
    """A grid date or, on its branch, the close-out `margin_period` later."""

    market: Market
    times: Floats
    layout: Layout
    date: int
    include_on_date: bool
    margin_period: float = 0.0
    unpaid: bool = False  # flows due in the margin period are still owed, at face value
    by_tenor: bool = False  # terms must give their `rate_deltas`

    @property
    def time(self) -> float:
        return float(self.times[self.date]) + self.margin_period

    def outstanding(self, payment: Floats) -> Mask:
        cutoff = self.times[self.date] if self.unpaid else self.time
        return payment > cutoff + (-SAME_TIME if self.include_on_date else SAME_TIME)

    def held_over(self, flows: Flows) -> Flows:
        return replace(flows, payment=np.maximum(flows.payment, self.time))

    def rows(self, rows: Integers) -> LinearForms:
        """Gaussian rows of the state, now."""
        return LinearForms.of_cells(self.date * self.layout.rows + self.layout.branch(self.margin_period) + rows)

    def factor(self, currency: str, count: int) -> LinearForms:
        return self.rows(np.full(count, self.layout.currencies.index(currency)))

    def factor_at(self, currency: str, when: Floats) -> LinearForms:
        """x at times up to now."""
        grid_time = self.times[self.date]
        on_path = rate_factor_at(self.market, currency, np.minimum(when, grid_time), self.times, self.layout)
        if not self.margin_period:
            return on_path
        later = when > grid_time + SAME_TIME
        return on_path * ~later + self._branch(currency).factor_at(self.market, currency, when) * later

    def rate_integral(self, currency: str, start: Floats, end: Floats) -> LinearForms:
        """int r over periods that end by now."""
        model, row = self.market.rates[currency], self.layout.currencies.index(currency)
        first = max(int(np.searchsorted(self.times, start.min(), side="right")), 1)
        spans = [Span.before(np.array(date), row, self.times, self.layout) for date in range(first, self.date + 1)]
        total = LinearForms.constant(model.shift_integral(end) - model.shift_integral(start))
        for span in spans + ([self._branch(currency)] if self.margin_period else []):
            total += span.factor_integral(self.market, currency, start, end)
        return total

    def _branch(self, currency: str) -> Span:
        cell = np.array(self.date * self.layout.rows + self.layout.currencies.index(currency))
        later = cell + self.layout.branch(self.margin_period)
        return Span(self.times[self.date], np.array(self.time), cell, later, later + self.layout.gaussians, 1)
