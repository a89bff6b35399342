"""The convexity of a floating flow that is not paid at the end of its period."""

import numpy as np
import pytest

from tests.support import books, oracle
from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.flows import Flows


@pytest.mark.parametrize("payment", [8.0, 9.0, 11.0, 16.0])
def test_a_floating_flow_is_worth_its_expectation_under_the_forward_measure(payment):
    """Under the measure of the bond that matures at the fixing, the short rate then has today's forward as its mean."""
    model = books.hull_white(0.03, 0.05, 0.02)
    fixing = 8.0
    start = 9.0
    end = 11.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    factor = model.curve.rate(fixing) - model.shift(fixing) + 0.02 * np.sqrt(-np.expm1(-0.1 * fixing) / 0.1) * nodes
    to_start, to_end, to_payment = (oracle.bond(model, fixing, time, factor) for time in (start, end, payment))
    expected = np.exp(-model.curve.integral(fixing)) * np.average(to_start / to_end * to_payment, weights=weights)
    flows = Flows(*(np.array([value]) for value in (0, 0, 1.0, payment, fixing, start, end, False)))
    assert present_values(books.market_of({"EUR": model}), Contracts(flows), 1, False)[0] == pytest.approx(
        expected, rel=1e-12
    )
