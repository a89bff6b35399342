import numpy as np

from xva_cluster._xva.trades import notionals
from xva_cluster._xva.trades.contracts import FX, RATES
from xva_cluster._xva.trades.flows import Flows


def test_payments_count_as_fx_only_in_two_currencies_and_until_the_last():
    # An FX forward, and a bond that is bought forward.
    trade = np.array([0, 0, 1, 1])
    currency = np.array([1, 0, 1, 1])
    found = notionals.of_payments(
        Flows.fixed(trade, currency, np.array([10.0, -9, -80, 100]), np.array([3.0, 3, 2, 7]))
    )
    assert found.asset_class.tolist() == [FX, RATES]
    assert (found.currency.tolist(), found.amount.tolist(), found.until.tolist()) == ([0, 1], [9, 100], [3, 7])
