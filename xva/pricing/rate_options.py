"""European options on cash flows, such as swaptions and caplets, by Jamshidian's decomposition.

At its expiry T, an option's underlying is worth sum_i a_i exp(-B_i . x), and it is exercised on one side of a boundary
n . x = b. Under the T-forward measure, x(T) is normal with a mean m that is linear in x(t), and a covariance C. So

    value = P(t, T) sum_i a_i exp(-B_i . m + B_i' C B_i / 2) N(d_i),
    d_i   = side (n . m - n' C B_i - b) / sqrt(n' C n).

After a physical exercise, each flow of the underlying counts on the paths where x(T) was beyond the boundary.

With two factors the exercise boundary is a slightly bent line. It is replaced by its tangent at the likeliest point,
which is exact for a caplet, and lowers a swaption's value only to second order in the bend.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Floats, Integers, Mask, sums_by
from ..dates.clock import SAME_TIME
from ..errors import TradeError
from ..models.rates import GaussianRates, dot
from ..trades.contracts import RateOptions
from ..trades.flows import Flows
from .context import ValuationContext
from .flow_values import log_unit_values, unit_value
from .netting import distinct_flows
from .step_ends import StepEnd
from .tenors import bond_deltas, flow_deltas
from .terms import LEAST_DEVIATION, Terms

_DEVIATIONS = 9  # the exercise boundary is sought this far out
_TANGENT_ROUNDS = 3
_NEVER = 1e3  # a boundary that no factor reaches


@dataclass(frozen=True)
class Payoffs:
    """The options' underlyings at expiry. Each is worth the sum of amount * exp(-loading . x) over its entries."""

    option: Integers
    amount: Floats
    loading: Floats  # [factor, entry]

    @classmethod
    def of(cls, model: GaussianRates, options: RateOptions, underlyings: Flows) -> tuple[Flows, Self]:
        """Return each option's distinct flows, and their values at its expiry."""
        distinct, position = distinct_flows(underlyings, underlyings.trade)
        flows = replace(distinct, amount=sums_by(position, underlyings.amount))
        level, loading = unit_value(model, options.expiry[flows.trade], flows)
        # Consecutive floating coupons cancel on one curve, so merging equal loadings leaves few entries.
        keys, entry = np.unique(np.vstack([flows.trade, loading.round(11)]), axis=1, return_inverse=True)
        values = flows.amount * np.exp(level)
        amount = sums_by(entry.ravel(), values)
        gross = sums_by(entry.ravel(), np.abs(values))
        is_nonzero = np.abs(amount) > 1e-12 * gross
        return flows, cls(keys[0, is_nonzero].astype(np.int64), amount[is_nonzero], keys[1:, is_nonzero])  # pyright: ignore[reportArgumentType]

    def __getitem__(self, chosen: Mask) -> "Payoffs":
        return Payoffs(self.option[chosen], self.amount[chosen], self.loading[:, chosen])

    def __len__(self) -> int:
        return len(self.option)

    def at(self, factors: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return each underlying's value in the states [factor, option], with its entries scaled by `weights`."""
        values = weights * self.amount * np.exp(-dot(self.loading, factors[:, self.option]))
        return sums_by(self.option, values, factors.shape[1])

    def normal(self, factors: Floats) -> Floats:
        """Return the direction [factor, option] of each payoff's gradient in these states.

        It points towards higher rates, and its absolute values sum to 1.
        """
        slopes = np.array([self.at(factors, loading) for loading in self.loading])
        slopes = np.where(slopes.any(axis=0), slopes, 1.0)
        return slopes * np.where(slopes.sum(axis=0) < 0, -1, 1) / np.abs(slopes).sum(axis=0)


@dataclass(frozen=True)
class HeldOptions:
    """One currency's options. Each is exercised where side * (normal . x at expiry - boundary) > 0."""

    currency: int
    options: RateOptions
    columns: Integers
    underlyings: Flows
    payoffs: Payoffs
    normal: Floats  # [factor, option]
    side: Floats
    boundary: Floats

    @classmethod
    def of(
        cls, currency: int, model: GaussianRates, options: RateOptions, underlyings: Flows, columns: Integers
    ) -> Self:
        flows, payoffs = Payoffs.of(model, options, underlyings)
        return cls(currency, options, columns, flows, payoffs, *_tangent(model, payoffs, options))

    def terms(self, context: ValuationContext) -> Iterator[Terms]:
        options = self.options
        unexpired = options.expiry > context.time + SAME_TIME
        is_unsettled = unexpired | (options.cash & context.outstanding(options.expiry))
        if len(payoffs := self.payoffs[is_unsettled[self.payoffs.option]]):
            yield self._unsettled(context, payoffs)
        may_have_delivered = ~unexpired & ~options.cash
        is_delivered = may_have_delivered[self.underlyings.trade] & context.outstanding(self.underlyings.payment)
        yield from (terms for terms, _ in self._delivered(context, self.underlyings[is_delivered]))

    def due_terms(self, end: StepEnd) -> Iterator[Terms]:
        context = end.context
        options = self.options
        currency = context.layout.currencies[self.currency]
        if len(payoffs := self.payoffs[(options.cash & end.is_due(options.expiry))[self.payoffs.option]]):
            yield from end.gated(self._unsettled(context, payoffs), options.expiry[payoffs.option])

        due = self.underlyings[~options.cash[self.underlyings.trade] & end.is_due(self.underlyings.payment)]
        unexpired = options.expiry[due.trade] > context.time + SAME_TIME
        if len(flows := due[unexpired]):
            level, loading = unit_value(context.market.rates[currency], options.expiry[flows.trade], flows)
            payoffs = Payoffs(flows.trade, flows.amount * np.exp(level), loading)
            yield from end.gated(self._unsettled(context, payoffs), flows.payment)
        flows = due[~unexpired]
        flows = replace(flows, amount=flows.amount * end.accrual(currency, flows.payment))
        for terms, payment in self._delivered(context, flows):
            yield from end.gated(terms, payment)

    def _unsettled(self, context: ValuationContext, payoffs: Payoffs) -> Terms:
        """Return a term of Jamshidian's sum for each of these entries, whose options have not yet settled."""
        currency = context.layout.currencies[self.currency]
        model = context.market.rates[currency]
        option = payoffs.option
        loading = payoffs.loading
        normal = self.normal[:, option]
        expiry = self.options.expiry[option]
        now = context.time
        end = np.maximum(expiry, now)

        # Under the expiry's forward measure, x there is normal with this mean and variance.
        known = context.factors_at(currency, np.minimum(expiry, now))
        decays = model.decays(now, end)
        drifts = model.forward_measure_drift(now, end)
        mean = [x * decay + -drift for x, decay, drift in zip(known, decays, drifts, strict=True)]
        bond_level, bond_loading = model.log_bond(now, end)
        exponent = dot(known, -loading * decays - bond_loading) + dot(loading, drifts)
        exponent += bond_level + model.covariance(now, end, loading, loading) / 2
        deviation = np.maximum(np.sqrt(np.abs(model.covariance(now, end, normal, normal))), LEAST_DEVIATION)
        distance = dot(mean, normal) + -(model.covariance(now, end, normal, loading) + self.boundary[option])
        gate = distance * (self.side[option] / deviation)
        amounts = self.options.sign[option] * payoffs.amount
        deltas = (self.currency, bond_deltas(end - now + model.term_of(loading))) if context.by_tenor else None
        return Terms.gated(self.currency, self.columns[option], amounts, exponent, gate, deltas)

    def _delivered(self, context: ValuationContext, flows: Flows) -> Iterator[tuple[Terms, Floats]]:
        """Yield the terms of these flows of expired options, where exercised, with each term's payment time."""
        currency = context.layout.currencies[self.currency]
        for positions, exponent in log_unit_values(context, currency, flows):
            option = flows.trade[positions]
            expiry = np.minimum(self.options.expiry[option], context.time)
            at_expiry = dot(context.factors_at(currency, expiry), self.normal[:, option])
            gate = (at_expiry + -self.boundary[option]) * (self.side[option] / LEAST_DEVIATION)
            amounts = self.options.sign[option] * flows.amount[positions]
            deltas = (self.currency, flow_deltas(flows[positions], context.time)) if context.by_tenor else None
            terms = Terms.gated(self.currency, self.columns[option], amounts, exponent, gate, deltas)
            yield terms, flows.payment[positions]


def _tangent(model: GaussianRates, payoffs: Payoffs, options: RateOptions) -> tuple[Floats, Floats, Floats]:
    """Return (normal, side, boundary) of the tangent to each option's exercise boundary.

    Each round seeks the boundary in the direction of the likeliest point on the last round's tangent.
    """
    count = len(model.factors)

    def seek(point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return one round's normal, side and boundary, and the point that the next round starts from."""
        normal = payoffs.normal(point)
        variance = model.covariance(0.0, options.expiry, normal, normal)
        direction = np.array([model.covariance(0.0, options.expiry, normal, axis) for axis in np.eye(count)])
        direction += (1e-3 * variance + 1e-16) * normal  # for factors that do not move, or that cancel
        direction /= dot(direction, normal)
        side, boundary = _exercise(payoffs, direction, np.maximum(_DEVIATIONS * np.sqrt(variance), 0.1), options.trade)
        return normal, side, boundary, direction * np.where(boundary == -_NEVER, 0, boundary)

    normal, side, boundary, point = seek(np.zeros((count, len(options))))
    for _ in range(0 if count == 1 else _TANGENT_ROUNDS - 1):
        normal, side, boundary, point = seek(point)
    return normal, side, boundary


def _exercise(payoffs: Payoffs, direction: Floats, reach: Floats, trades: Integers) -> tuple[Floats, Floats]:
    """Return (side, boundary), found by bisection along `direction` within `reach` of x = 0."""
    exercised = np.stack([payoffs.at(direction * reach * point) > 0 for point in np.linspace(-1, 1, 19)])
    crossings = (exercised[1:] != exercised[:-1]).sum(axis=0)
    if (crossings > 1).any():
        raise TradeError(
            "the option is exercised on more than one range of rates, which is not supported; split it or remove it",
            int(trades[crossings > 1][0]),
        )
    side = np.where(exercised[-1], 1.0, -1.0)
    low = -reach
    high = reach
    for _ in range(45):
        middle = (low + high) / 2
        above = (payoffs.at(direction * middle) > 0) == exercised[-1]
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    return side, np.where(crossings == 0, -_NEVER, (low + high) / 2)
