"""Values at states that the caller chooses."""

import numpy as np
import pytest

from tests.support import books
from tests.support.oracle import Oracle
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.exposure.states import paths_through

MARKET = books.three_currencies({"CP": books.cir_credit()})
TIMES = books.grid(4, 8)
FX = np.array([[0.004, 0.006, 0.009], [1.3, 0.9, 0.5]])
INTENSITY = np.array([[0.0, 0.02, 0.4]])


def through(trades, date, short_rate):
    shift = np.array([MARKET.rates[currency].shift(TIMES[date]) for currency in MARKET.currencies])
    factors = short_rate - shift[:, None]
    compiled = books.compiled_book_of(MARKET, TIMES, trades, reach=np.abs(factors).max())
    history = np.zeros((len(TIMES), compiled.layout.rows, 3))
    history[date, compiled.layout.rates] = factors
    history[date, compiled.layout.log_fx] = np.log(FX)
    return paths_through(Simulator(compiled), MARKET, date, short_rate, FX, INTENSITY), Oracle(
        MARKET, compiled, history
    )


@pytest.mark.parametrize("date", [0, 2])
@pytest.mark.parametrize("size", [0.01, 0.1, 0.3])
def test_the_value_matches_the_oracle_however_far_out_the_state_is(date, size):
    trades = [books.swap(0.0, 30.0), books.xccy_swap(0.0, 20.0), books.fx_forward(7.0, buy_currency="JPY")]
    short_rate = 0.03 + size * np.array([[-0.3, 0.2, 1], [1, -0.3, 0.4], [0.1, 1, -0.3]])
    paths, oracle = through(trades, date, short_rate)
    np.testing.assert_allclose(paths.short_rate[0], short_rate, atol=1e-7)
    np.testing.assert_allclose(paths.fx[0], FX, rtol=1e-6)
    np.testing.assert_allclose(paths.intensity[0], INTENSITY, rtol=1e-6)
    expected = oracle.values(trades)[date]
    np.testing.assert_allclose(paths.value[0], expected, rtol=0, atol=1e-4 * expected.std())


def test_a_running_coupon_fixes_at_its_expected_rate_given_the_state():
    """The value is then, but for convexity, the regression of simulated values on the state."""
    trades = [books.swap(0.7, 1.7, currency="USD", float_frequency=1.0)]
    simulated = books.simulate(books.compiled_book_of(MARKET, TIMES, trades), 2**13).at(3)
    states = (simulated.short_rate[0], simulated.fx[0], simulated.intensity[0])
    chosen = paths_through(Simulator(books.compiled_book_of(MARKET, TIMES, trades)), MARKET, 3, *states)
    residual = (simulated.value[0, 0] - chosen.value[0, 0]) / simulated.fx[0, 1]
    rate = simulated.short_rate[0, 2]
    books.assert_mean(np.stack([residual, residual * (rate - rate.mean())]), 0.0)
