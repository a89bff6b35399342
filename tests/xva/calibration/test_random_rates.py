"""What random rates add to implied volatilities, against a simulation of the share and the rate together."""

import numpy as np
import pytest

from tests.support import books
from tests.support.local_volatility_cases import KNOWN, SPOT, log_forward
from xva_cluster._xva.calibration.quoting import black, implied_deviation
from xva_cluster._xva.calibration.random_rates import RandomRates
from xva_cluster._xva.models.market import Equity, Market

EXPIRY = 5.0
SPEED = 0.03
STEPS = 50
PAIRS = 30_000
STRIKES = np.exp(np.array([-2, -1, 0, 1, 1.5]) * 0.2 * EXPIRY**0.5)  # over the forward


def simulated_volatilities(rate_volatility, correlation):
    """Under the steep smile KNOWN and Hull-White, by Euler steps on the same random numbers."""
    rng = np.random.default_rng(1)
    step = EXPIRY / STEPS
    nodes = np.log(KNOWN["prices"])
    factor, growth, own = np.zeros((3, 2 * PAIRS))  # x, int r less the curve's, and the share's log martingale
    for time in np.arange(STEPS) * step:
        first, second = np.kron(rng.standard_normal((2, PAIRS)), [1, -1]) * step**0.5
        row = [np.interp(time + step / 2, KNOWN["times"], column) for column in np.transpose(KNOWN["volatilities"])]
        volatility = np.interp(log_forward(time) + own + growth, nodes, row)
        own += volatility * first - volatility**2 * step / 2
        move = rate_volatility * (correlation * first + (1 - correlation**2) ** 0.5 * second) - SPEED * factor * step
        convexity = (rate_volatility * np.expm1(-SPEED * (time + step / 2)) / SPEED) ** 2 / 2
        growth += (factor + move / 2 + convexity) * step
        factor += move
    share, discount = (np.exp(logs) / np.exp(logs).mean() for logs in (own, -growth))
    prices = np.maximum((share - STRIKES[:, None] * discount) * np.where(STRIKES < 1, -1, 1)[:, None], 0).mean(axis=1)
    return implied_deviation(black, np.ones(len(STRIKES)), STRIKES, prices) / EXPIRY**0.5


@pytest.mark.parametrize("correlation", [-0.3, 0.3])
def test_the_formula_has_most_of_the_rates_effect_under_a_steep_smile(correlation):
    market = Market(
        "EUR",
        {"EUR": books.hull_white(0.02, SPEED, 0.01)},
        correlations={frozenset(("rates.EUR", "equity.X")): correlation},
        equities={"X": Equity("EUR", SPOT, 0.2)},
    )
    rates = RandomRates.of(market, "X", np.full(len(STRIKES), EXPIRY))
    fixed = simulated_volatilities(0, 0)
    random = simulated_volatilities(0.01, correlation)
    assert np.abs(random - fixed).min() > 0.0045
    assert rates.added(fixed) == pytest.approx(random, abs=0.0015)
    assert rates.removed(rates.added(fixed)) == pytest.approx(fixed)
