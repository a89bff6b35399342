"""Default losses along paths, for names on curves and simulated names alike."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import books
from xva_cluster._xva.adjustments.path_sums import cva_by_path
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.models.credit import Credit
from xva_cluster._xva.models.curves import StepCurve

CREDIT = {
    "A": Credit(StepCurve(np.array([1.0, 2.0]), np.array([0.01, 0.2])), 0.25),
    "B": books.cir_credit(),
    "C": books.curve_credit(1e-6),
    "D": books.curve_credit(4.0),
}
OWNERS = {"A1": "A", "A2": "A", "B1": "B", "C1": "C", "D1": "D"}


@pytest.mark.parametrize("first", [0, 9])
@pytest.mark.parametrize("sets", [["A1", "A2"], ["B1"], ["A1", "B1", "C1"], list(OWNERS)], ids="+".join)
def test_credit_loss_is_the_plain_float64_sum(sets, first):
    times = books.grid(5, 60)
    trades = [books.swap(counterparty=OWNERS[name], netting_set=name, notional=1e6 + k) for k, name in enumerate(sets)]
    compiled = books.compiled_book_of(books.market_of(credit=CREDIT), times, trades)
    whole = Simulator(compiled).paths(0, 300)
    paths = replace(whole.map(lambda array: array[first:]), first_date=first)
    exact = paths.map(lambda array: array.astype(float))
    later = times[first:, None]
    hazards = {"A": 0.01 * later + 0.19 * np.maximum(later - 1, 0), "C": 1e-6 * later, "D": 4 * later}
    for row, name in enumerate(sets):
        hazard = exact.hazard[:, 0] if OWNERS[name] == "B" else hazards[OWNERS[name]]
        defaults = -np.diff(np.exp(hazard[0] - hazard), axis=0)
        exposure = np.maximum(exact.value[1:, row], 0) * exact.discount[1:] / exact.discount[0]
        expected = (1 - CREDIT[OWNERS[name]].recovery) * (defaults * exposure).sum(axis=0)
        np.testing.assert_allclose(cva_by_path(compiled, paths)[row], expected, rtol=2e-5, atol=1e-6 * expected.mean())
