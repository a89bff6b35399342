"""The gross initial margin of the BCBS-IOSCO schedule: a share of each trade's notional."""

from collections.abc import Iterator

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.contracts import Notionals
from xva_cluster._xva.valuation.terms import Terms, Weights
from xva_cluster._xva.valuation.viewpoint import Viewpoint

_TERMS = (2.0, 5.0)  # years left
_SHARES = np.array([[0.01, 0.02, 0.04], [0.06, 0.06, 0.06], [0.15, 0.15, 0.15]])  # rates, FX and equity, by term


def gross_margin(
    notionals: Notionals, last_payments: Floats, columns: Integers, view: Viewpoint, delivered: bool
) -> Iterator[Terms]:
    """`last_payments` and `columns` are by trade; a column of -1 leaves the trade out.

    Either the swaps that expired swaptions may have `delivered`, or all the rest.
    """
    maturities = np.zeros(len(columns))
    np.maximum.at(maturities, notionals.trade, notionals.until)
    is_current = view.outstanding(notionals.until) & ~view.outstanding(notionals.since)
    is_current &= (notionals.exercise < view.time + SAME_TIME) == delivered
    own = notionals[is_current & view.outstanding(last_payments)[notionals.trade] & (columns[notionals.trade] >= 0)]
    term = np.searchsorted(_TERMS, maturities[own.trade] - view.time - SAME_TIME)
    amounts = own.amount * _SHARES[own.asset_class, term]
    for currency in np.unique(own.currency).tolist():
        held = own.currency == currency
        yield Terms(currency, Weights(columns[own.trade[held]], np.zeros(held.sum(), dtype=np.int64), amounts[held]))
