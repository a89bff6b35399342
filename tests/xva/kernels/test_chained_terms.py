"""The CUDA kernel walks each chain of terms, where the Numba one reads the earlier term's row."""

import numpy as np

from tests.support.bermudans import compiled_book_of, foreign_market, put, swaption
from xva_cluster._xva.arrays import to_host
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.simulation.counters import Purpose


def test_bermudans_on_one_state(cupy):
    terms = {"currency": "USD", "fixed_rate": 0.045}
    trades = [swaption(**terms), swaption(settlement="cash", **terms), put(expiry=4, exercise_frequency="1Y")]
    compiled = compiled_book_of(trades, foreign_market(), [0, 1.4, 3, 4.2], include=True)
    state = Simulator(compiled).state(0, 512, Purpose.TRAINING, 3)
    for date in range(4):
        expected = Simulator(compiled).values("value", state, date)
        found = to_host(Simulator(compiled, gpu=True).values("value", cupy.asarray(state), date))
        assert (np.abs(found - expected).max(axis=1) <= [3, 3, 1e-3]).all()  # on 1,000,000 and 100
    assert (found[0] == 0).any() and ((found == 0) == (expected == 0)).all()
