"""Code outside `xva/models` asks about intervals, so it stays right when only the model's volatilities vary with time.

The fixture doubles every volatility from `KNOT` on, by patching nothing but the model.
"""

import numpy as np
import pytest

from tests.support import bermudans, books
from xva_cluster._xva.models import factors, gaussian, rates
from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.csa import Csa

KNOT = 0.8
TIMES = [0, 0.5, 1, 1.5, 2]
SHARE = {"equity": "X", "quantity": 1e4, "strike": 100, "position": "long", "expiry": 2, "option_type": "call"}
OPTION = {"product": "swaption", "position": "long", "currency": "USD", "fixed_rate": 0.045}
TRADES = [
    books.swap(1.3, 7.3, currency="USD", fixed_frequency="2Y", float_frequency="2Y"),
    books.swap(1.2, 6.2, **OPTION, expiry=1.2, settlement="physical", float_frequency=1.0),
    bermudans.swaption(1.25, 5.25, currency="USD", fixed_rate=0.045, float_frequency=1.0),
    books.fx_forward(),
    SHARE | {"product": "equity_option"},
    SHARE | {"product": "equity_option", "expiry": 3},
]


@pytest.fixture
def doubled_later(monkeypatch):
    def piecewise(covariance):
        # An integrand depends only on the time left to t1, so the part after the knot is a covariance of its own.
        return lambda x, y, t0, t1: covariance(x, y, t0, t1) + 3 * covariance(x, y, np.clip(KNOT, t0, t1), t1)

    for name in ("level_covariance", "cross_covariance", "integral_covariance"):
        patched = piecewise(getattr(factors, name))
        for module in (factors, rates, gaussian):
            monkeypatch.setattr(module, name, patched, raising=False)

    noise = gaussian.GaussianModel._noise

    def by_step(model, t0, t1, *rest):
        return np.concatenate([noise(model, t0[k : k + 1], t1[k : k + 1], *rest) for k in range(len(t0))])

    monkeypatch.setattr(gaussian.GaussianModel, "_noise", by_step)


@pytest.mark.parametrize("two_factors", [False, True])
def test_values_are_martingales_and_moves_follow_the_volatility(doubled_later, two_factors):
    market = bermudans.foreign_market(two_factors)
    today = present_values(market, bermudans.book_of(TRADES, market).contracts, len(TRADES), True)
    compiled = bermudans.compiled_book_of(TRADES, market, TIMES, include=True, csa=Csa(margin_period=0.1))
    paths = books.simulate(compiled, 2**16)
    books.assert_mean(paths.value[1:] * paths.discount[1:, None], today)

    # The FX rate's moves, over steps and over margin periods, double too. The rates add under 3% to them.
    history = books.history_of(compiled, 2**14)
    row = compiled.layout.log_fx.start
    steps = np.diff(history[:, row], axis=0)[[0, -1]]
    branches = (history[:, compiled.layout.branch(0.1) + row] - history[:, row])[[1, -1]]
    np.testing.assert_allclose(steps.std(axis=1), np.array([0.12, 0.24]) * 0.5**0.5, rtol=0.04)
    np.testing.assert_allclose(branches.std(axis=1), np.array([0.12, 0.24]) * 0.1**0.5, rtol=0.04)
