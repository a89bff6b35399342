"""European options on cash flows under Hull-White, by Jamshidian's decomposition."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xva.arrays import Floats, Integers, sums_by
from xva.errors import TradeError
from xva.market.rates import HullWhite
from xva.simulation.bridge import SAME_TIME
from xva.trades.contracts import RateOptions
from xva.trades.flows import Flows
from xva.valuation.flow_values import log_unit_values, unit_value
from xva.valuation.netting import distinct_flows
from xva.valuation.tenors import bond_deltas, flow_deltas, term_of
from xva.valuation.terms import SHARPEST_GATE, Terms
from xva.valuation.viewpoint import Viewpoint

_DEVIATIONS = 9  # the exercise boundary is sought this far out
_NEVER = 1e3  # a boundary that no factor reaches


@dataclass(frozen=True)
class _Payoffs:
    """At expiry an option's underlying is worth the sum of amount * exp(-loading x) over its entries."""

    option: Integers
    amount: Floats
    loading: Floats

    def at(self, factor: Floats) -> Floats:
        return sums_by(self.option, self.amount * np.exp(-self.loading * factor[self.option]), len(factor))


@dataclass(frozen=True)
class HeldOptions:
    """One currency's options. Each is exercised where side * (x at expiry - boundary) > 0."""

    currency: int
    options: RateOptions
    columns: Integers
    underlyings: Flows
    payoffs: _Payoffs
    side: Floats
    boundary: Floats

    @classmethod
    def of(cls, currency: int, model: HullWhite, options: RateOptions, underlyings: Flows, columns: Integers) -> Self:
        distinct, position = distinct_flows(underlyings, underlyings.trade)
        flows = replace(distinct, amount=sums_by(position, underlyings.amount))
        level, loading = unit_value(model, options.expiry[flows.trade], flows)
        # Consecutive floating coupons cancel on one curve, so merging equal loadings leaves few entries.
        keys, entry = np.unique(np.stack([flows.trade, loading.round(11)]), axis=1, return_inverse=True)
        values = flows.amount * np.exp(level)
        amount, gross = sums_by(entry.ravel(), values), sums_by(entry.ravel(), np.abs(values))
        kept = np.abs(amount) > 1e-12 * gross
        payoffs = _Payoffs(keys[0, kept].astype(np.int64), amount[kept], keys[1, kept])
        reach = np.maximum(_DEVIATIONS * np.sqrt(model.variance(options.expiry)), 0.1)
        return cls(currency, options, columns, flows, payoffs, *_exercise(payoffs, reach, options.trade))

    def terms(self, view: Viewpoint) -> Iterator[Terms]:
        currency, options, payoffs = view.layout.currencies[self.currency], self.options, self.payoffs
        model, unexpired = view.market.rates[currency], options.expiry > view.time + SAME_TIME

        # Under the expiry's forward measure, x there is normal with this mean and variance.
        if len(
            entries := np.flatnonzero((unexpired | (options.cash & view.outstanding(options.expiry)))[payoffs.option])
        ):
            option, loading = payoffs.option[entries], payoffs.loading[entries]
            expiry = options.expiry[option]
            left = np.maximum(expiry - view.time, 0)
            known = view.factor_at(currency, np.minimum(expiry, view.time))
            mean = known * np.exp(-model.mean_reversion * left) + -((model.volatility * model.loading(left)) ** 2) / 2
            variance, (bond_level, bond_loading) = model.variance(left), model.bond(view.time, view.time + left)
            exponent = mean * -loading + known * -bond_loading + (bond_level + loading**2 * variance / 2)
            sharpness = self.side[option] / np.maximum(np.sqrt(variance), SHARPEST_GATE)
            gate = (mean + -(loading * variance + self.boundary[option])) * sharpness
            amounts = options.sign[option] * payoffs.amount[entries]
            deltas = (self.currency, bond_deltas(left + term_of(model, loading))) if view.by_tenor else None
            yield Terms.gated(self.currency, self.columns[option], amounts, exponent, gate, deltas)

        delivered = (~unexpired & ~options.cash)[self.underlyings.trade] & view.outstanding(self.underlyings.payment)
        flows = self.underlyings[delivered]
        for positions, exponent in log_unit_values(view, currency, flows):
            option = flows.trade[positions]
            then = view.factor_at(currency, np.minimum(options.expiry[option], view.time))
            gate = (then + -self.boundary[option]) * (self.side[option] / SHARPEST_GATE)
            amounts = options.sign[option] * flows.amount[positions]
            deltas = (self.currency, flow_deltas(flows[positions], view.time)) if view.by_tenor else None
            yield Terms.gated(self.currency, self.columns[option], amounts, exponent, gate, deltas)


def _exercise(payoffs: _Payoffs, reach: Floats, trades: Integers) -> tuple[Floats, Floats]:
    """(side, boundary), by bisection."""
    exercised = np.stack([payoffs.at(reach * point) > 0 for point in np.linspace(-1, 1, 19)])
    crossings = (exercised[1:] != exercised[:-1]).sum(axis=0)
    if (crossings > 1).any():
        raise TradeError(
            "the option is exercised on more than one range of rates, which is not supported; split it or remove it",
            int(trades[crossings > 1][0]),
        )
    side, low, high = np.where(exercised[-1], 1.0, -1.0), -reach, reach
    for _ in range(45):
        middle = (low + high) / 2
        above = (payoffs.at(middle) > 0) == exercised[-1]
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return side, np.where(crossings == 0, -_NEVER, (low + high) / 2)
