"""A rate factor, or an equity's log, between grid dates, as a Gaussian bridge.

Each step is halved repeatedly (Levy's construction) into slices of at most `LONGEST_SLICE`. Every midpoint has a
normal of its own, and so has every slice, scaled to complete the variance. The factor at any time then has its
exact joint law with the factor on the grid, whatever other fixings the book holds, at a cost that does not grow
with their number. Two fixings within one slice share that slice's normal. The factors' normals are mixed, so
that their fixings are as correlated as they are. Where two mean reversions differ, that correlation is off by
less than a quarter of their difference times the step. See "Cash flows" in docs/methods/valuation.md.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..arrays import Floats, Integers, sums_by
from ..dates.clock import SAME_TIME
from ..models.gaussian import GaussianModel
from ..models.market import Market
from .forms import LinearForms
from .layout import Layout

LONGEST_SLICE = 24 / 365
_BY_TIME = ("start", "end", "start_cell", "end_cell", "first_normal")  # the fields of `Span` that may be arrays


def bridge_name(factor: str) -> str:
    """Return the name by which the normals of a factor's bridge are drawn."""
    return f"bridge.{factor.removeprefix('rates.')}"


def bridge_normals(times: Floats) -> int:
    """Return the number of normals that one bridge needs in each step of this grid."""
    depth = max(0, int(np.ceil(np.log2(np.diff(times).max() / LONGEST_SLICE))))
    return 2 ** (depth + 1) - 1


@dataclass(frozen=True)
class Span:
    """One factor's bridge over a step. Each array has one value, or one for each time asked about."""

    model: GaussianModel
    row: int
    start: Floats
    end: Floats
    start_cell: Integers
    end_cell: Integers
    first_normal: Integers
    normals: int

    @classmethod
    def of_rates(cls, market: Market, currency: str, date: Integers, times: Floats, layout: Layout) -> list["Span"]:
        """Return each factor's bridge over the step of the grid that ends at `date`."""
        return [cls._before(market.model, row, row, date, times, layout) for row in market.model.factor_rows(currency)]

    @classmethod
    def of_equity(cls, market: Market, name: str, date: Integers, times: Floats, layout: Layout) -> "Span":
        """Return the bridge of an equity's log price over the step of the grid that ends at `date`."""
        place = layout.log_discount + (layout.bridged_equities.index(name) if layout.bridge_normals else 0)
        return cls._before(market.model, market.model.equity_row(name), place, date, times, layout)

    @classmethod
    def _before(
        cls, model: GaussianModel, row: int, place: int, date: Integers, times: Floats, layout: Layout
    ) -> "Span":
        """Return a row's bridge over the step that ends at `date`. `place` is its position among the bridges."""
        cell = date * layout.rows
        return cls(
            model,
            row,
            start=times[date - 1],
            end=times[date],
            start_cell=cell - layout.rows + row,
            end_cell=cell + row,
            first_normal=cell + layout.bridge(place),
            normals=layout.bridge_normals,
        )

    def factor_at(self, when: Floats) -> LinearForms:
        """Return x(when) as linear forms of the state. A bridge without normals is right only at its two ends."""
        levels = max(self.normals.bit_length(), 1)
        is_at_start = when - self.start < SAME_TIME
        is_at_end = self.end - when < SAME_TIME
        when = np.where(is_at_end, self.end, np.where(is_at_start, self.start, when))
        cells = np.empty((len(when), 2 + levels), dtype=np.int64)
        cells[:, 0] = self.start_cell
        cells[:, 1] = self.end_cell
        left, right = np.zeros((2, *cells.shape))
        left[:, 0] = right[:, 1] = 1
        low = self.start + 0 * when
        high = self.end + 0 * when
        node = np.zeros(len(when), dtype=np.int64)
        form = left  # until the first level, which there always is
        # Each level keeps the half of (low, high) that holds the time. `left` and `right` are the forms of its ends.
        for level in range(levels):
            point = when if level == levels - 1 else (low + high) / 2
            left_weight, right_weight, deviation = self.model.bridge(self.row, low, point, high)
            form = left_weight[:, None] * left + right_weight[:, None] * right
            form[:, 2 + level] = deviation
            cells[:, 2 + level] = self.first_normal + node
            is_later = when > point
            left = np.where(is_later[:, None], form, left)
            right = np.where(is_later[:, None], right, form)
            low = np.where(is_later, point, low)
            high = np.where(is_later, high, point)
            node = 2 * node + 1 + is_later
        # The bridge ties together deviations from the mean, which the quanto drift moves away from 0.
        mean, at_start, at_end = (self.model.quanto_drift(self.row, 0.0, time) for time in (when, self.start, self.end))
        return LinearForms(mean - form[:, 0] * at_start - form[:, 1] * at_end, cells, form)

    def factor_integral(self, start: Floats, end: Floats) -> LinearForms:
        """Return int x over the part of each period that lies in its span, by two midpoints for each slice."""
        low = np.clip(start, self.start, self.end)
        high = np.clip(end, self.start, self.end)
        count = len(low)
        points = self.normals + 1
        when = low[:, None] + (high - low)[:, None] * (np.arange(points) + 0.5) / points
        fields = {name: np.broadcast_to(getattr(self, name), count) for name in _BY_TIME}
        repeated: dict[str, Any] = {name: np.repeat(values, points) for name, values in fields.items()}
        spans = replace(self, **repeated)
        forms = spans.factor_at(when.ravel()) * np.repeat((high - low) / points, points)
        places = forms.cells - spans.first_normal[:, None] + 2
        places[:, :2] = 0, 1
        places += np.repeat(np.arange(count) * (2 + self.normals), points)[:, None]
        coefficients = sums_by(places.ravel(), forms.coefficients.ravel(), count * (2 + self.normals))
        cells = np.empty((count, 2 + self.normals), dtype=np.int64)
        cells[:, 0] = self.start_cell
        cells[:, 1] = self.end_cell
        cells[:, 2:] = np.reshape(self.first_normal, (-1, 1)) + np.arange(self.normals)
        return LinearForms(forms.offset.reshape(count, points).sum(axis=1), cells, coefficients.reshape(count, -1))


def rate_factor_integral(
    market: Market, currency: str, start: Floats, end: Floats, dates: Integers, times: Floats, layout: Layout
) -> LinearForms:
    """Return the integral of the sum of a currency's rate factors, as linear forms of the state.

    It runs over the part of each period from `start` to `end` that lies in the steps that end at `dates`.
    """
    low, high = (np.clip(edge[:, None], times[dates - 1], times[dates]) for edge in (start, end))
    # Most periods cover the whole of a step or none of it, and the parts that are alike are worked out once.
    # A complex number holds both ends of a part, so that `np.unique` compares them together.
    parts, position = np.unique(np.where(low < high, low + 1j * high, 0), return_inverse=True)
    spans = Span.of_rates(market, currency, _date_after(np.imag(parts), times), times, layout)
    forms = reduce(add, (span.factor_integral(np.real(parts), np.imag(parts)) for span in spans))[position.ravel()]
    shape = len(start), -1
    offset = forms.offset.reshape(shape).sum(axis=1)
    return LinearForms(offset, forms.cells.reshape(shape), forms.coefficients.reshape(shape))


def rate_factors_at(market: Market, currency: str, when: Floats, times: Floats, layout: Layout) -> list[LinearForms]:
    """Return each of a currency's rate factors at these times within the grid, as linear forms of the state."""
    return [span.factor_at(when) for span in Span.of_rates(market, currency, _date_after(when, times), times, layout)]


def log_share_at(market: Market, name: str, when: Floats, times: Floats, layout: Layout) -> LinearForms:
    """Return a bridged equity's log price, in its currency, at these times within the grid, as linear forms."""
    return Span.of_equity(market, name, _date_after(when, times), times, layout).factor_at(when)


def _date_after(when: Floats, times: Floats) -> Integers:
    """Return the date that ends the step in which each time lies."""
    return np.maximum(np.searchsorted(times, when - SAME_TIME), 1)
