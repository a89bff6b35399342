"""Local volatility paths against closed forms and QuantLib's finite differences."""

import numpy as np
import pytest
import QuantLib as ql

from xva_cluster._xva.exposure.compiled_book import compile_paths
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.models.credit import Credit
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.local_volatility import LocalVolatility
from xva_cluster._xva.models.market import Equity, Fx, Market
from xva_cluster._xva.models.rates import HullWhite
from xva_cluster._xva.pricing.book import Valuation
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.trades.book import BookSummary, Parties
from xva_cluster._xva.trades.csa import Csa

SKEW = LocalVolatility(np.array([0.1, 1.0]), np.log([50, 100, 160]), np.array([[0.6, 0.25, 0.2], [0.45, 0.2, 0.12]]))
PERIOD = 0.1


def simulator(local, currency="EUR", rate_volatility=0.0, links=None):
    rates = {
        name: HullWhite(StepCurve.flat(rate), 0.1, rate_volatility) for name, rate in (("EUR", 0.03), ("USD", 0.05))
    }
    equities = {"X": Equity(currency, 100.0, 0.15, 0.01, local)}
    credit = {"A": Credit(StepCurve.flat(0.01), 0.4)}
    correlations = {frozenset(pair): rho for pair, rho in (links or {}).items()}
    market = Market("EUR", rates, {"USD": Fx(0.9, 0.2)}, credit, correlations, equities)
    one = np.zeros(1, dtype=int)
    book = BookSummary(Parties(("A",), ("A",), one), one, np.ones(1), np.zeros(0), {0: Csa(margin_period=PERIOD)})
    return Simulator(compile_paths(market, book, np.array([0, 0.45, 0.9]), 3, Valuation()))


def rows(simulator, paths, branch=False):
    """Discount, FX and the share at the last date, or a margin period after it."""
    layout = simulator.compiled.layout
    state = simulator.state(0, paths, Purpose.TRAINING, 2)
    own = [
        layout.branch(PERIOD * branch) + row
        for row in (layout.log_discount, layout.log_fx.start, layout.log_equity.start)
    ]
    return np.exp(state[:, 2, own].transpose(1, 0, 2).reshape(3, -1).astype(float))


def test_calls_match_finite_differences():
    today = ql.Date(1, 1, 2025)
    count = ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    times = np.linspace(0.001, 1.1, 100)
    prices = np.geomspace(10, 600, 200)
    values = [[float(np.interp(np.log(price), SKEW.log_prices, SKEW.row(time))) for time in times] for price in prices]
    surface = ql.FixedLocalVolSurface(today, times.tolist(), prices.tolist(), ql.Matrix(values), count)
    dividend, rate = (ql.YieldTermStructureHandle(ql.FlatForward(today, own, count)) for own in (0.01, 0.03))
    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, count))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.GeneralizedBlackScholesProcess(spot, dividend, rate, black, ql.LocalVolTermStructureHandle(surface))
    discount, _, share = rows(simulator(SKEW), 65536, branch=True)
    for strike, side in ((70, -1), (100, 1), (130, 1)):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 100, 400, 0, ql.FdmSchemeDesc.Douglas(), True))
        payoffs = discount * np.maximum(side * (share - strike), 0)
        assert abs(payoffs.mean() - option.NPV()) < 4 * payoffs.std() / 256


@pytest.mark.parametrize("branch", [False, True])
def test_a_flat_surface_is_the_constant_volatility_on_the_same_brownian_motion(branch):
    links = {("equity.X", "fx.USD"): -0.6, ("equity.X", "rates.USD"): 0.5}
    flat = LocalVolatility(np.ones(1), np.log([100.0]), np.array([[0.15]]))
    plain, local = (rows(simulator(own, "USD", 0.02, links), 512, branch) for own in (None, flat))
    np.testing.assert_allclose(local, plain, rtol=3e-5)


def test_a_foreign_share_is_a_martingale_under_stochastic_rates():
    links = {("equity.X", "fx.USD"): -0.7, ("equity.X", "rates.USD"): 0.5}
    held = rows(simulator(SKEW, "USD", 0.03, links), 65536).prod(axis=0) * np.exp(0.01 * 0.9)
    assert abs(held.mean() - 90) < 4 * held.std() / 256
