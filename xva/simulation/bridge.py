"""The rate factor between grid dates, as a Gaussian bridge.

Each step is halved repeatedly (Levy's construction) into slices of at most `LONGEST_SLICE`. Every midpoint has a
normal of its own, and so has every slice, scaled to complete the variance. The factor at any time then has its
exact joint law with the factor on the grid, whatever other fixings the book holds, at a cost that does not grow
with their number. Two fixings within one slice share that slice's normal. The currencies' normals are mixed, so
that their fixings are as correlated as their rates. Where two mean reversions differ, that correlation is off by
less than a quarter of their difference times the step.
"""

from dataclasses import dataclass

import numpy as np

from xva.arrays import Floats, Integers
from xva.market.market import Market
from xva.market.rates import HullWhite
from xva.simulation.forms import LinearForms
from xva.simulation.layout import Layout

LONGEST_SLICE = 24 / 365
SAME_TIME = 1e-8  # years; times closer than this are one time


def bridge_normals(times: Floats) -> int:
    """Normals that one currency's bridge needs per step."""
    depth = max(0, int(np.ceil(np.log2(np.diff(times).max() / LONGEST_SLICE))))
    return 2 ** (depth + 1) - 1


@dataclass(frozen=True)
class Span:
    """One currency's bridge over a step. Each field is one value, or one for each time asked about."""

    start: Floats
    end: Floats
    start_cell: Integers
    end_cell: Integers
    first_normal: Integers
    normals: int

    @classmethod
    def before(cls, date: Integers, row: int, times: Floats, layout: Layout) -> "Span":
        """The step of the grid that ends at `date`."""
        cell = date * layout.rows
        first_normal, normals = cell + layout.bridge(row), layout.bridge_normals
        return cls(times[date - 1], times[date], cell - layout.rows + row, cell + row, first_normal, normals)

    def factor_at(self, market: Market, currency: str, when: Floats) -> LinearForms:
        """x(when) in terms of the state; without normals, only at the two ends."""
        model, levels = market.rates[currency], max(self.normals.bit_length(), 1)
        when = np.where(
            self.end - when < SAME_TIME, self.end, np.where(when - self.start < SAME_TIME, self.start, when)
        )
        cells = np.empty((len(when), 2 + levels), dtype=np.int64)
        cells[:, 0], cells[:, 1] = self.start_cell, self.end_cell
        left, right = np.zeros((2, *cells.shape))
        left[:, 0] = right[:, 1] = 1
        low, high, node = self.start + 0 * when, self.end + 0 * when, np.zeros(len(when), dtype=np.int64)
        for level in range(levels):
            point = when if level == levels - 1 else (low + high) / 2
            left_weight, right_weight, deviation = _conditional(model, low, point, high)
            form = left_weight[:, None] * left + right_weight[:, None] * right
            form[:, 2 + level], cells[:, 2 + level] = deviation, self.first_normal + node
            later = when > point
            left, right = np.where(later[:, None], form, left), np.where(later[:, None], right, form)
            low, high, node = np.where(later, point, low), np.where(later, high, point), 2 * node + 1 + later
        # The bridge ties together deviations from the mean, which the quanto drift moves away from 0.
        mean = model.loading(when) - form[:, 0] * model.loading(self.start) - form[:, 1] * model.loading(self.end)
        return LinearForms(market.quanto_drift(currency) * mean, cells, form)

    def factor_integral(self, market: Market, currency: str, start: Floats, end: Floats) -> LinearForms:
        """int x over the part of each period that lies in one span, by two midpoints to a slice."""
        low, high = np.clip(start, self.start, self.end), np.clip(end, self.start, self.end)
        count, points = len(low), self.normals + 1
        when = low[:, None] + (high - low)[:, None] * (np.arange(points) + 0.5) / points
        forms = self.factor_at(market, currency, when.ravel()) * np.repeat((high - low) / points, points)
        places = forms.cells - self.first_normal + 2
        places[:, :2] = 0, 1
        coefficients = np.zeros((count, 2 + self.normals))
        np.add.at(coefficients, (np.repeat(np.arange(count), points)[:, None], places), forms.coefficients)
        cells = np.array([self.start_cell, self.end_cell, *(self.first_normal + np.arange(self.normals))])
        return LinearForms(forms.offset.reshape(count, points).sum(axis=1), np.tile(cells, (count, 1)), coefficients)


def rate_factor_at(market: Market, currency: str, when: Floats, times: Floats, layout: Layout) -> LinearForms:
    """x(when) in terms of the state, for times within the grid."""
    after = np.maximum(np.searchsorted(times, when - SAME_TIME), 1)
    return Span.before(after, layout.currencies.index(currency), times, layout).factor_at(market, currency, when)


def _conditional(model: HullWhite, low: Floats, point: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The weights of x(low) and x(high) in the mean of x(point) given both, and its standard deviation."""
    unit = HullWhite(model.curve, model.mean_reversion, 1.0)
    before, after, whole = unit.variance(point - low), unit.variance(high - point), unit.variance(high - low)
    return (
        np.exp(-model.mean_reversion * (point - low)) * after / whole,
        np.exp(-model.mean_reversion * (high - point)) * before / whole,
        model.volatility * np.sqrt(before * after / whole),
    )
