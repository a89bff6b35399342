"""Deltas to the zero rates at SIMM's tenors, as seen from the date of valuation. Rates are linear between tenors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..trades.flows import Flows
from .flow_values import is_running
from .terms import EXPM1, Terms, Weights

TENORS = {"2W": 14 / 365, "1M": 1 / 12, "3M": 0.25, "6M": 0.5} | {
    f"{k}Y": float(k) for k in (1, 2, 3, 5, 10, 15, 20, 30)
}


def bond_deltas(years_left: Floats) -> Floats:
    """Return the relative change [bond, tenor], for +1 bp at each tenor, of zero bonds with so many years left."""
    years_left = np.maximum(years_left, 0)
    knots = list(TENORS.values())
    return np.stack([-1e-4 * years_left * np.interp(years_left, knots, hat) for hat in np.eye(len(knots))], axis=1)


def flow_deltas(flows: Flows, time: float) -> Floats:
    """Return the relative change [flow, tenor] of each flow's value, for +1 bp at each tenor.

    What is still to accrue on a floating flow moves as P(start) / P(end).
    """
    deltas = bond_deltas(flows.payment - time)
    accrues = flows.compounded | flows.floating & ~is_running(flows, time)
    deltas[accrues] += bond_deltas(flows.start[accrues] - time) - bond_deltas(flows.end[accrues] - time)
    return deltas


def by_tenor(terms: Terms, currencies: int) -> Iterator[Terms]:
    """Yield the terms' rate deltas, as the same terms with a column for each old column, currency and tenor."""
    if terms.rate_deltas is None:
        return
    currency, deltas = terms.rate_deltas
    columns, term, amounts = terms.weights
    entry, tenor = np.nonzero(deltas[term])
    term = term[entry]
    columns = (columns[entry] * currencies + np.broadcast_to(currency, len(deltas))[term]) * len(TENORS) + tenor
    amounts = amounts[entry] * deltas[term, tenor]
    weights = Weights(columns.astype(np.int64), term, amounts)
    # A delta is in proportion to exp, so the 1 that expm1 leaves out is added back. In a chain, that is the parent.
    if terms.gate is not None and terms.parents is not None:
        is_expm1 = terms.gate.offset[term] == EXPM1
        on_parents = Weights(columns[is_expm1], terms.parents[term[is_expm1]], amounts[is_expm1])
        weights = Weights.join([weights, on_parents])
    yield replace(terms, weights=weights, rate_deltas=None)
    if terms.gate is None:  # every term is an expm1
        yield Terms(terms.currency, Weights(columns, np.zeros_like(term), amounts))
