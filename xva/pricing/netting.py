"""Nets cash flows into the few terms per date that the value kernel evaluates."""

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
    """The distinct unit flows in order of `keys` and payment, and the position among them of each flow."""
    from pandas import factorize  # hashing is several times faster than sorting every flow

    times = [np.rint(own * 1e10) for own in (flows.end, flows.start, flows.fixing, flows.payment)]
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
    """Until it fixes or is paid, a flow is a traded asset that is log-linear in x, and so moves like a zero bond.

    At `until` that bond has `loading` left. At an earlier time t it has B = B(t, until) + exp(-a (until - t)) loading,
    and is worth today's value / P(0, t) times exp(-B . x - the model's convexity).
    """

    until: Floats
    loading: Floats  # [factor, flow]
    level: Floats  # the log of today's value

    @classmethod
    def of(cls, model: GaussianRates, flows: Flows) -> Self:
        until = np.fmin(flows.fixing, flows.payment)
        return cls(until, unit_value(model, until, flows)[1], unit_value(model, 0.0, flows)[0])

    def at(self, model: GaussianRates, time: float, chosen: Integers) -> tuple[Floats, Floats]:
        """(value at x = 0, B). A payment that is held over stays at its face value."""
        until = self.until[chosen]
        loading = model.earlier_loadings(time, np.maximum(until, time), self.loading.take(chosen, axis=1))
        value = np.exp(self.level[chosen] + model.curve.integral(time) - model.convexity(time, loading))
        value[until < time - SAME_TIME] = 1
        return value, loading


class _DueFlows(NamedTuple):
    """Unit flows from one end of their steps: each is worth factor * exp(exponent) where its gates count it."""

    dates: Integers  # of the steps' starts, rising
    flows: Integers
    factors: Floats
    exponent: LinearForms
    gates: list[tuple[int, LinearForms]]


@dataclass(frozen=True)
class NettedFlows:
    """One currency's distinct unit flows in order of payment, and how much of each every column holds."""

    currency: int
    flows: Flows
    bonds: _Bonds
    amounts: sparse.csr_array  # [flow, column]
    tolerance: float  # see Ladder.covering
    reach: float  # the ladder also covers rate factors this large
    due_flows: dict[tuple[float, ...], _DueFlows | None] = field(default_factory=dict)  # kept for every step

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
        distinct, position = distinct_flows(flows)
        # One pass sums the amounts and, as their imaginary part, their sizes.
        both = sparse.csr_array((flows.amount + 1j * np.abs(flows.amount), (position, columns)), (len(distinct), count))
        amounts = both.real.copy()
        amounts.data[np.abs(amounts.data) < 1e-14 * both.data.imag] = 0  # trades that cancel leave no rounding behind
        return cls(currency, distinct, _Bonds.of(model, distinct), amounts, tolerance, reach)

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        currency = context.layout.currencies[self.currency]
        time = context.time
        flows = self.flows
        model = context.market.rates[currency]
        live = context.outstanding(flows.payment)
        running = is_running(flows, time)
        if not live.any():
            return

        # Flows that depend on today's factor alone go onto the ladder.
        open_ = np.flatnonzero(live & ~running)
        value, loading = self.bonds.at(model, time, open_)
        ladders = [
            ChebyshevGrid.covering(factor, max(self.reach, reach), self.tolerance / len(model.factors))
            for factor, reach in zip(model.factors, factor_reaches(context.market.model, currency, time), strict=True)
        ]
        constant = np.zeros(self.amounts.shape[1])
        # A tenor's share of a flow is not smooth in its loading, so each tenor has its own pass.
        for tenor, shares in enumerate(flow_deltas(flows[open_], time).T if context.by_tenor else [1.0]):
            own = np.flatnonzero(value * shares)
            rungs, weights = self._spread(ladders, loading.take(own, axis=1), (value * shares)[own], open_[own])
            constant = constant + weights.sum(axis=1)
            used = weights.any(axis=0) & (rungs.any(axis=0) | context.by_tenor)
            exponent = context.fall(currency, rungs[:, used])
            deltas = (self.currency, np.eye(len(TENORS))[np.full(used.sum(), tenor)]) if context.by_tenor else None
            yield Terms(self.currency, Weights.of_dense(weights[:, used]), exponent, rate_deltas=deltas)

        # A running coupon also depends on the past, so each distinct one is a term of its own.
        coupons = np.flatnonzero(live & running)
        for positions, exponent in log_unit_values(context, currency, flows[coupons]):
            held = Weights.of_rows(self.amounts, coupons[positions], np.exp(exponent.offset))
            constant += sums_by(held.columns, held.amounts, len(constant))
            deltas = (self.currency, flow_deltas(flows[coupons[positions]], time)) if context.by_tenor else None
            yield Terms(self.currency, held, exponent + -exponent.offset, rate_deltas=deltas)
        yield Terms(self.currency, Weights.of_dense(constant[:, None]))

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        due = end.due_among(self.flows.payment)
        if due.start == due.stop:
            return
        # One pass values the flows of every step, but for those that compound along the path.
        kind = end.is_start, end.spike, end.start.margin_period, end.start.unpaid
        if kind not in self.due_flows:
            simple = np.flatnonzero(~self.flows.compounded)
            chosen, ends = end.of_each(self.flows.payment[simple])
            self.due_flows[kind] = self._due(ends, simple[chosen])
        compounded = due.start + np.flatnonzero(self.flows.compounded[due])
        for found in (self.due_flows[kind], self._due(end, compounded)):
            if found is None:
                continue
            rows = slice(*np.searchsorted(found.dates, [end.start.date, end.end.date]))
            for sign, gate in found.gates:
                held = Weights.of_rows(self.amounts, found.flows[rows], sign * found.factors[rows])
                yield Terms(self.currency, held, found.exponent[rows], gate[rows])

    def _due(self, end: StepEnd, flows: Integers) -> _DueFlows | None:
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
        self, ladders: Sequence[ChebyshevGrid], loadings: Floats, values: Floats, flows: Integers
    ) -> tuple[Floats, Floats]:
        """The rungs' loadings [factor, rung], and their weights [column, rung]."""
        if len(ladders) == 1:
            rungs, weights = ladders[0].spread(loadings[0], values, flows, self.amounts)
            return ladders[0].loadings(rungs)[None], weights
        seconds, shares = ladders[1].shares(loadings[1])
        passes = [ladders[0].spread(loadings[0], values * own, flows, self.amounts) for own in shares.T]
        pairs = np.meshgrid(ladders[0].loadings(passes[0][0]), ladders[1].loadings(seconds))
        return np.reshape(pairs, (2, -1)), np.hstack([weights for _, weights in passes])
