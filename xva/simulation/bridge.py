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
from xva.simulation.layout import Layout

LONGEST_SLICE = 24 / 365
SAME_TIME = 1e-8  # years; times closer than this are one time


@dataclass(frozen=True)
class LinearForms:
    """offset[n] + sum_k coefficients[n, k] state[cells[n, k]], where a cell is date * rows + row."""

    offset: Floats
    cells: Integers
    coefficients: Floats


def bridge_normals(times: Floats) -> int:
    """Normals that one currency's bridge needs per step."""
    depth = max(0, int(np.ceil(np.log2(np.diff(times).max() / LONGEST_SLICE))))
    return 2 ** (depth + 1) - 1


def rate_factor_at(market: Market, currency: str, when: Floats, times: Floats, layout: Layout) -> LinearForms:
    """x(when) in terms of the state, for times within the grid; on it, if the layout has no bridge."""
    model, drift, row = market.rates[currency], market.quanto_drift(currency), layout.currencies.index(currency)
    after = np.maximum(np.searchsorted(times, when - SAME_TIME), 1)
    start, end = times[after - 1], times[after]
    when = np.where(end - when < SAME_TIME, end, np.where(when - start < SAME_TIME, start, when))
    levels = max(layout.bridge_normals.bit_length(), 1)

    cells = np.empty((len(when), 2 + levels), dtype=np.int64)
    cells[:, 0], cells[:, 1] = (after - 1) * layout.rows + row, after * layout.rows + row
    left, right = np.zeros((2, *cells.shape))
    left[:, 0] = right[:, 1] = 1
    low, high, node = start, end, np.zeros(len(when), dtype=np.int64)
    for level in range(levels):
        point = when if level == levels - 1 else (low + high) / 2
        left_weight, right_weight, deviation = _conditional(model, low, point, high)
        form = left_weight[:, None] * left + right_weight[:, None] * right
        form[:, 2 + level] = deviation
        cells[:, 2 + level] = after * layout.rows + layout.bridge(0) + node
        later = when > point
        left, right = np.where(later[:, None], form, left), np.where(later[:, None], right, form)
        low, high, node = np.where(later, point, low), np.where(later, high, point), 2 * node + 1 + later
    # The bridge ties together deviations from the mean, which the quanto drift moves away from 0.
    offset = drift * (model.loading(when) - form[:, 0] * model.loading(start) - form[:, 1] * model.loading(end))
    mixing = market.rate_mixing[row]
    sources = np.flatnonzero(mixing)
    return LinearForms(
        offset,
        np.hstack([cells[:, :2], *(cells[:, 2:] + source * layout.bridge_normals for source in sources)]),
        np.hstack([form[:, :2], *(form[:, 2:] * mixing[source] for source in sources)]),
    )


def _conditional(model: HullWhite, low: Floats, point: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The weights of x(low) and x(high) in the mean of x(point) given both, and its standard deviation."""
    unit = HullWhite(model.curve, model.mean_reversion, 1.0)
    before, after, whole = unit.variance(point - low), unit.variance(high - point), unit.variance(high - low)
    return (
        np.exp(-model.mean_reversion * (point - low)) * after / whole,
        np.exp(-model.mean_reversion * (high - point)) * before / whole,
        model.volatility * np.sqrt(before * after / whole),
    )
