"""Curves and bond prices against QuantLib and quadrature."""

import itertools

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad

from tests.support import books, oracle
from tests.support.books import vasicek
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.rates import HullWhite

DAYS = np.array([200, 1000, 4000, 11000])
ZERO_RATES = np.array([-0.004, 0.012, 0.031, 0.027])
CURVE = StepCurve.from_zero_rates(DAYS / 365, ZERO_RATES)
BONDS = list(itertools.product([0.0, 0.3, 4.0, 29.0], [0.0, 0.01, 1.0, 25.0], [-0.02, 0.07]))  # time, term, short rate


def quantlib_curve():
    today = ql.Date(15, 1, 2025)
    discounts = np.exp(-ZERO_RATES * DAYS / 365)
    curve = ql.DiscountCurve([today + int(day) for day in (0, *DAYS)], [1.0, *discounts], ql.Actual365Fixed())
    curve.enableExtrapolation()
    return curve


def price(model, time, term, short_rate):
    level, (loading,) = model.log_bond(time, time + term)
    return np.exp(level - loading * (short_rate - model.shift(time)))


def test_the_curve_is_log_linear_and_extrapolates_its_last_forward():
    times = np.concatenate([np.linspace(0, 50, 101), DAYS / 365])
    expected = quantlib_curve()
    np.testing.assert_allclose(np.exp(-CURVE.integral(times)), [expected.discount(t) for t in times], rtol=1e-12)


@pytest.mark.parametrize("curve", [CURVE, vasicek(0.01, 0.5, 0.04, 0.02).curve, vasicek(0.01, 0.0, 0.04, 0.02).curve])
def test_the_rate_is_the_slope_of_the_integral_from_the_right(curve):
    times = np.array([0.0, 0.1, 7.0, 45.0, *DAYS / 365])
    slope = (curve.integral(times + 1e-6) - curve.integral(times)) / 1e-6
    np.testing.assert_allclose(curve.rate(times), slope, atol=5e-8)


@pytest.mark.parametrize(("speed", "volatility"), [(0.001, 0.005), (0.03, 0.01), (1.5, 0.03)])
def test_hull_white_bonds_match_quantlib(speed, volatility):
    model = HullWhite(CURVE, speed, volatility)
    expected = ql.HullWhite(ql.YieldTermStructureHandle(quantlib_curve()), speed, volatility)
    for time, term, rate in BONDS:
        assert price(model, time, term, rate) == pytest.approx(expected.discountBond(time, time + term, rate), rel=1e-9)


@pytest.mark.parametrize(("speed", "volatility"), [(0.01, 0.005), (0.5, 0.02), (10.0, 0.05)])
def test_vasicek_bonds_match_quantlib(speed, volatility):
    model = vasicek(-0.005, speed, 0.035, volatility)
    expected = ql.Vasicek(-0.005, speed, 0.035, volatility)
    assert model.shift(0.0) == pytest.approx(-0.005)
    for time, term, rate in BONDS:
        assert price(model, time, term, rate) == pytest.approx(expected.discountBond(time, time + term, rate), rel=1e-9)


@pytest.mark.parametrize("speed", [-0.02, -1e-9, 0.0, 1e-9, 0.2])
def test_bonds_match_the_oracle_where_quantlib_needs_a_positive_mean_reversion(speed):
    model = books.hull_white(mean_reversion=speed)
    for time, term, factor in BONDS:
        level, (loading,) = model.log_bond(time, time + term)
        assert np.exp(level - loading * factor) == pytest.approx(
            oracle.bond(model, time, time + term, factor), rel=1e-11
        )


@pytest.mark.parametrize("speed", [-0.1, -0.00501, -0.00499, 1e-12, 1e-5, 0.00499, 0.00501, 10.0])
def test_the_series_and_the_closed_form_of_the_bond_variance_meet(speed):
    expected, _ = quad(lambda u: (np.expm1(-speed * u) / speed) ** 2, 0, 2, epsabs=0, epsrel=1e-13)
    assert HullWhite(CURVE, speed, 1.0).integral_variance(1.0, 3.0) == pytest.approx(expected, rel=1e-10)
