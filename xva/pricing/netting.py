"""Netting: from the cash flows of many trades to the few terms for each date that the value kernel evaluates.

Flows with the same times are merged into distinct unit flows j, of which a column (a netting set, say) holds the amount
a_j. At a date with rate factors x, those that are still to be paid are of two kinds (flow_values.py):

- A fixed flow, or a floating one that is yet to fix, is worth c_j exp(-B_j . x). chebyshev.py moves these onto a few
  nodes B_k, with the weights w_k = sum_j a_j c_j l_k(B_j), where l_k is the node's Lagrange polynomial.
- A running coupon, which has fixed on the path, is worth exp(o_j + L_j), where o_j is a constant and L_j is linear in
  the path's state. It is a term of its own, with the weight u_j = a_j exp(o_j).

With X the currency's FX rate, the column's value in base currency is

    value = X (sum_k w_k expm1(-B_k . x) + sum_j u_j expm1(L_j) + sum_k w_k + sum_j u_j).

The last two sums are one constant, in which the large notionals cancel in float64 before the kernel's float32 meets
them. `NettedFlows.terms` yields the three parts, and table_builder.py packs them. The method is ours; see "Cash flows"
in docs/methods/valuation.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..arrays import Floats, Integers, sums_by
from ..dates.clock import SAME_TIME
from ..models.rates import GaussianRates
from ..simulation.forms import LinearForms
from ..trades.flows import Flows
from .chebyshev import ChebyshevGrid, factor_reaches
from .context import ValuationContext
from .flow_values import is_running, log_unit_values, unit_value
from .step_ends import StepEnd
from .tenors import TENORS, flow_deltas
from .terms import Terms, Weights


def distinct_flows(flows: Flows, *keys: Integers) -> tuple[Flows, Integers]:
    """Return the distinct unit flows, in order of `keys` and payment, and each flow's position among them."""
    from pandas import factorize  # hashing is several times faster than sorting every flow

    times = [np.rint(time * 1e10) for time in (flows.end, flows.start, flows.fixing, flows.payment)]
    columns = [flows.compounded, *times, *keys]
    kind = flows.compounded.astype(np.int64)
    for column in columns[1:]:
        codes, values = factorize(column, use_na_sentinel=False)
        kind = factorize(kind * len(values) + codes)[0]
    # Kinds are numbered as they first appear.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))
    order = np.lexsort([np.nan_to_num(column[first], nan=-1.0) for column in columns])
    return replace(flows[first[order]], amount=np.ones(len(first))), np.argsort(order)[kind]


@dataclass(frozen=True)
class _Bonds:
    """Unit flows seen as zero bonds. Until it fixes or is paid, a flow is a traded asset that is log-linear in x.

    At `until` that bond has `loading` left. At an earlier time t it has B = B(t, until) + exp(-a (until - t)) loading,
    and is worth today's value / P(0, t) times exp(-B . x - `GaussianRates.convexity`). That last term is Var(B . x) / 2
    plus the forward measure's drift, and is not the convexity of a payment lag in flow_values.py.
    """

    until: Floats  # the fixing of a floating flow, or the payment of a fixed one
    loading: Floats  # [factor, flow]
    level: Floats  # the log of today's value

    @classmethod
    def of(cls, model: GaussianRates, flows: Flows) -> Self:
        until = np.fmin(flows.fixing, flows.payment)
        return cls(until, unit_value(model, until, flows)[1], unit_value(model, 0.0, flows)[0])

    def at(self, model: GaussianRates, time: float, chosen: Integers) -> tuple[Floats, Floats]:
        """Return (c, B), with each of the `chosen` flows worth c exp(-B . x) at `time`.

        A payment that is held over stays at its face value.
        """
        until = self.until[chosen]
        loading = model.earlier_loadings(time, np.maximum(until, time), self.loading.take(chosen, axis=1))
        value = np.exp(self.level[chosen] + model.curve.integral(time) - model.convexity(time, loading))
        value[until < time - SAME_TIME] = 1
        return value, loading


class _DueFlows(NamedTuple):
    """Unit flows, valued from one end of their steps. Each is worth factor * exp(exponent) if its gates count it."""

    dates: Integers  # of the steps' starts, rising
    flows: Integers
    factors: Floats
    exponent: LinearForms
    gates: list[tuple[int, LinearForms]]


@dataclass(frozen=True)
class NettedFlows:
    """One currency's distinct unit flows in order of payment, and how much of each every column holds."""

    currency: int  # its position in the market's currencies
    flows: Flows
    bonds: _Bonds
    amounts: sparse.csr_array  # [flow, column]
    tolerance: float  # of the interpolation; see `ChebyshevGrid.covering`
    reach: float  # the Chebyshev grid also covers rate factors this large
    due_flows: dict[tuple[float, ...], _DueFlows | None] = field(default_factory=dict)  # a cache, for all steps

    @classmethod
    def of(
        cls,
        currency: int,
        model: GaussianRates,
        flows: Flows,
        columns: Integers,
        count: int,
        tolerance: float,
        reach: float,
    ) -> Self:
        """Net one currency's flows. `columns` gives each flow's column, of `count` in all."""
        distinct, position = distinct_flows(flows)
        # One pass sums the amounts and, as their imaginary part, their sizes.
        sums = sparse.csr_array((flows.amount + 1j * np.abs(flows.amount), (position, columns)), (len(distinct), count))
        amounts = sums.real.copy()
        amounts.data[np.abs(amounts.data) < 1e-14 * sums.data.imag] = 0  # trades that cancel leave no rounding behind
        return cls(currency, distinct, _Bonds.of(model, distinct), amounts, tolerance, reach)

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        """Yield the terms of the outstanding flows: the Chebyshev nodes, the running coupons, and the constant."""
        currency = context.layout.currencies[self.currency]
        time = context.time
        flows = self.flows
        model = context.market.rates[currency]
        live = context.outstanding(flows.payment)
        running = is_running(flows, time)
        if not live.any():
            return

        # Flows that depend on this date's factors alone are interpolated: sum_k w_k expm1(-B_k . x).
        unfixed = np.flatnonzero(live & ~running)
        value, loading = self.bonds.at(model, time, unfixed)
        grids = [
            ChebyshevGrid.covering(factor, max(self.reach, reach), self.tolerance / len(model.factors))
            for factor, reach in zip(model.factors, factor_reaches(context.market.model, currency, time), strict=True)
        ]
        constant = np.zeros(self.amounts.shape[1])
        # A tenor's share of a flow is not smooth in its loading, so each tenor has its own pass.
        tenor_shares = flow_deltas(flows[unfixed], time).T if context.by_tenor else [1.0]
        for tenor, shares in enumerate(tenor_shares):
            nonzero = np.flatnonzero(value * shares)
            nodes, weights = self._spread(
                grids, loading.take(nonzero, axis=1), (value * shares)[nonzero], unfixed[nonzero]
            )
            constant = constant + weights.sum(axis=1)
            # The node B = 0 has expm1 = 0, and is needed only to carry a delta.
            used = weights.any(axis=0) & (nodes.any(axis=0) | context.by_tenor)
            exponent = context.bond_exponent(currency, nodes[:, used])
            deltas = (self.currency, np.eye(len(TENORS))[np.full(used.sum(), tenor)]) if context.by_tenor else None
            yield Terms(self.currency, Weights.of_dense(weights[:, used]), exponent, rate_deltas=deltas)

        # A running coupon also depends on the past, so each distinct one is a term: sum_j u_j expm1(L_j).
        coupons = np.flatnonzero(live & running)
        for positions, exponent in log_unit_values(context, currency, flows[coupons]):
            held = Weights.of_rows(self.amounts, coupons[positions], np.exp(exponent.offset))
            constant += sums_by(held.columns, held.amounts, len(constant))
            deltas = (self.currency, flow_deltas(flows[coupons[positions]], time)) if context.by_tenor else None
            yield Terms(self.currency, held, exponent + -exponent.offset, rate_deltas=deltas)
        yield Terms(self.currency, Weights.of_dense(constant[:, None]))

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        """Yield the terms of the flows that are due in a step, on the paths where this end of it counts them."""
        due = end.due_among(self.flows.payment)
        if due.start == due.stop:
            return
        # One pass values the flows of every step, but for those that compound along the path.
        cache_key = end.is_start, end.spike, end.start.margin_period, end.start.unpaid
        if cache_key not in self.due_flows:
            simple = np.flatnonzero(~self.flows.compounded)
            chosen, ends = end.of_each(self.flows.payment[simple])
            self.due_flows[cache_key] = self._due(ends, simple[chosen])
        compounded = due.start + np.flatnonzero(self.flows.compounded[due])
        for valued in (self.due_flows[cache_key], self._due(end, compounded)):
            if valued is None:
                continue
            rows = slice(*np.searchsorted(valued.dates, [end.start.date, end.end.date]))
            for sign, gate in valued.gates:
                held = Weights.of_rows(self.amounts, valued.flows[rows], sign * valued.factors[rows])
                yield Terms(self.currency, held, valued.exponent[rows], gate[rows])

    def _due(self, end: StepEnd, flows: Integers) -> _DueFlows | None:
        """Value the unit flows at these positions from one end of their steps. Return None if there are none."""
        if not len(flows):
            return None
        currency = end.context.layout.currencies[self.currency]
        payment = self.flows.payment[flows]
        positions, exponents = zip(*log_unit_values(end.context, currency, self.flows[flows]), strict=True)
        exponent = LinearForms.join(exponents)[np.argsort(np.concatenate(positions))]
        factors = np.exp(exponent.offset) * end.accrual(currency, payment)
        dates = np.broadcast_to(end.start.date, len(flows))
        return _DueFlows(dates, flows, factors, exponent + -exponent.offset, end.gates(payment))

    def _spread(
        self, grids: Sequence[ChebyshevGrid], loadings: Floats, values: Floats, flows: Integers
    ) -> tuple[Floats, Floats]:
        """Return the nodes' loadings [factor, node], and their weights [column, node].

        With two factors, the flows are spread over the first grid once for each node of the second.
        """
        if len(grids) == 1:
            nodes, weights = grids[0].spread(loadings[0], values, flows, self.amounts)
            return grids[0].loadings(nodes)[None], weights
        second_nodes, shares = grids[1].shares(loadings[1])
        passes = [grids[0].spread(loadings[0], values * share, flows, self.amounts) for share in shares.T]
        pairs = np.meshgrid(grids[0].loadings(passes[0][0]), grids[1].loadings(second_nodes))
        return np.reshape(pairs, (2, -1)), np.hstack([weights for _, weights in passes])
