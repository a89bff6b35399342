"""Nets cash flows into the few terms per date that the value kernel evaluates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from xva.arrays import Floats, Integers
from xva.trades.flows import Flows
from xva.valuation.flow_values import is_running, log_unit_values, unit_value
from xva.valuation.ladder import DEVIATIONS, Ladder
from xva.valuation.terms import Terms
from xva.valuation.viewpoint import Viewpoint


def distinct_flows(flows: Flows, *keys: Integers) -> tuple[Flows, Integers]:
    """The distinct unit flows in order of `keys` and payment, and the position among them of each flow."""
    times = np.nan_to_num([flows.end, flows.start, flows.fixing, flows.payment], nan=-1.0).round(10)
    columns = np.vstack([flows.compounded, times, *keys])
    order = np.lexsort(columns)
    new = np.diff(columns[:, order], prepend=-np.inf).any(axis=0)
    position = np.empty(len(flows), dtype=np.int64)
    position[order] = np.cumsum(new) - 1
    return replace(flows[order[new]], amount=np.ones(new.sum())), position


@dataclass(frozen=True)
class NettedFlows:
    """One currency's distinct unit flows, and how much of each every column holds."""

    currency: int
    flows: Flows
    amounts: sparse.csr_array  # [column, flow]
    tolerance: float  # see Ladder.covering
    reach: float  # the ladder also covers rate factors this large

    @classmethod
    def of(cls, currency: int, flows: Flows, columns: Integers, count: int, tolerance: float, reach: float) -> Self:
        distinct, position = distinct_flows(flows)
        amounts, gross = (
            sparse.csr_array((values, (columns, position)), shape=(count, len(distinct)))
            for values in (flows.amount, np.abs(flows.amount))
        )
        amounts.data[np.abs(amounts.data) < 1e-14 * gross.data] = 0  # trades that cancel leave no rounding behind
        return cls(currency, distinct, amounts, tolerance, reach)

    def terms(self, view: Viewpoint) -> Iterator[Terms]:
        currency, time, flows = view.layout.currencies[self.currency], view.time, self.flows
        model, live, running = view.market.rates[currency], view.outstanding(flows.payment), is_running(flows, time)
        if not live.any():
            return
        open_, unit = np.flatnonzero(live & ~running), np.zeros(len(flows))

        # Flows that depend on today's factor alone go onto the ladder.
        level, loading = unit_value(model, time, view.held_over(flows[open_]))
        unit[open_] = np.exp(level)
        drifted = abs(view.market.quanto_drift(currency)) * model.loading(time)
        reach = max(self.reach, float(drifted + DEVIATIONS * model.variance(time) ** 0.5))
        ladder = Ladder.covering(model, reach, self.tolerance)
        rungs, shares = ladder.spread(loading)
        moving = (rungs != 0) & (shares != 0)
        used, columns = np.unique(rungs[moving], return_inverse=True)
        rows = np.broadcast_to(open_[:, None], rungs.shape)[moving]
        weights = self._weights(unit[rows] * shares[moving], rows, columns, len(used))
        yield Terms(self.currency, weights, view.factor(currency, len(used)) * -ladder.loadings(used))

        # A running coupon also depends on the past, so each distinct one is a term of its own.
        coupons = np.flatnonzero(live & running)
        for positions, exponent in log_unit_values(view, currency, flows[coupons]):
            rows = coupons[positions]
            unit[rows] = np.exp(exponent.offset)
            weights = self._weights(unit[rows], rows, np.arange(len(rows)), len(rows))
            yield Terms(self.currency, weights, exponent + -exponent.offset)
        yield Terms(self.currency, sparse.csr_array((self.amounts @ unit)[:, None]))

    def _weights(self, values: Floats, rows: Integers, columns: Integers, count: int) -> sparse.csr_array:
        """[column, term], from the weights of flows (`rows`, in order) on terms (`columns`)."""
        starts = np.searchsorted(rows, np.arange(len(self.flows) + 1))
        return self.amounts @ sparse.csr_array((values, columns, starts), shape=(len(self.flows), count))
