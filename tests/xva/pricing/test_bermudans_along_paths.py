"""Bermudan options along paths: exercised once, a martingale with what they pay, and then nothing or the swap."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import books
from tests.support.bermudans import book_of, compiled_book_of, foreign_market, put, swaption
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.rates import HullWhite
from xva_cluster._xva.pricing.book import Valuation, tenor_tables
from xva_cluster._xva.pricing.derivatives import differentiated
from xva_cluster._xva.pricing.tenors import TENORS
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.trades.csa import Csa

TERMS = {"currency": "USD", "fixed_rate": 0.045}
CASH = swaption(settlement="cash", **TERMS)
PHYSICAL = swaption(**TERMS)
PUT = put(expiry=4, exercise_frequency="1Y", quantity=1e4)
SWAPS = [books.swap(start, 5, **TERMS) for start in (1, 2, 3, 4)]
TIMES = [0, 0.5, 1, 2, 2.7, 3, 4, 4.2]
EXERCISES = [2, 3, 5, 6]  # of those dates


@pytest.fixture(scope="module", params=[False, True], ids=["hull_white", "g2pp"])
def case(request):
    """The market, the paths, and what the first three trades pay at each date."""
    market = foreign_market(request.param)
    trades = [CASH, PUT, PHYSICAL | {"position": "short"}, *SWAPS]
    paths, before = (
        books.simulate(compiled_book_of(trades, market, TIMES, include), 2**15) for include in (False, True)
    )
    return market, paths, (before.value - paths.value)[:, :2]


def test_the_discounted_value_and_the_cash_paid_are_a_martingale(case):
    market, paths, paid = case
    discount = paths.discount[:, None]
    today = books.npvs([CASH, PUT], market)
    assert paths.value[0, :2, 0] == pytest.approx(today, rel=1e-4)
    books.assert_mean((paths.value[:, :2] * discount + np.cumsum(paid * discount, axis=0))[1:], today)
    assert (paths.value[:, :2].min(axis=(0, 2)) > -1e-3 * today).all()


def test_cash_exercise_pays_the_exercise_value_once_and_leaves_nothing(case):
    _, paths, paid = case
    stops = paid != 0
    assert stops.sum(axis=0).max() == 1 and (stops[EXERCISES].mean(axis=-1) > 0.02).all()
    assert not paths.value[:, :2][np.cumsum(stops, axis=0) > 0].any()
    for k, date in enumerate(EXERCISES):
        values = [paths.value[date, 3 + k], paths.fx[date, 0] * 1e4 * (100 - paths.equity[date, 0])]
        np.testing.assert_allclose(paid[date], values * stops[date], atol=5)


def test_physical_exercise_leaves_the_swap_from_that_date(case):
    _, paths, paid = case
    expected = paths.value[:, 0].copy()
    for k, date in enumerate(EXERCISES):
        expected[date:] += paths.value[date:, 3 + k] * (paid[date, 0] != 0)
    np.testing.assert_allclose(-paths.value[:, 2], expected, atol=5)
    assert (expected < -1000).any() and not paths.value[-1, 2, ~paid[:, 0].any(axis=0)].any()


def test_exercise_between_grid_dates_has_the_same_law(case):
    market, paths, _ = case
    coarse = books.simulate(compiled_book_of([CASH, PUT, PHYSICAL], market, [0, 1.3, 2.7]), 2**15)
    one, other = (run.value[date, :3] * run.discount[date] for run, date in ((paths, 4), (coarse, 2)))
    books.assert_mean(np.abs(one) - np.abs(other), 0)


def test_an_exercise_inside_the_margin_period_is_owed_or_paid(case):
    market = case[0]
    trades = [CASH, PUT, PHYSICAL]
    times = [0, 1, 1.97]
    found = {}
    for unpaid in (True, False):
        compiled = compiled_book_of(
            trades, market, times, csa=Csa(np.inf, np.inf, margin_period=0.05, flows_unpaid=unpaid)
        )
        paths = books.simulate(compiled, 2**14)
        row = compiled.layout.branch(0.05) + compiled.layout.log_discount
        found[unpaid] = paths.exposure[2] * np.exp(books.history_of(compiled, 2**14)[2, row])
    today = paths.value[2] * paths.discount[2]
    books.assert_mean(found[True] - today, 0, bias=1e-3 * today.mean(axis=1))  # what is owed earns no interest
    stopped = (found[False][:2] == 0) & (found[True][:2] > 0)
    assert (stopped.mean(axis=1) > 0.05).all()
    np.testing.assert_allclose(found[False][:2][~stopped], found[True][:2][~stopped], atol=5)


def values_of(compiled, tables, state, date):
    return Simulator(replace(compiled, values=[{"probe": tables}])).values("probe", state, date).astype(float)


def test_derivatives_of_chained_terms_are_finite_differences(case):
    compiled = compiled_book_of([PHYSICAL, PUT], case[0], [0, 1, 2, 2.7])
    tables = compiled.values[0]["value"]
    layout = compiled.layout
    state = Simulator(compiled).state(0, 512, Purpose.TRAINING, 3)
    derived, owners, rows = differentiated(tables, 4, layout.rows, slice(0, layout.gaussians))
    assert {layout.log_fx.start, *layout.factor_rows("USD")} == set(rows[owners == 0])
    for found, owner, row in zip(values_of(compiled, derived, state, 3), owners, rows, strict=True):
        size = 5e-4 if row < layout.log_discount else 1e-2
        up = state.copy()
        down = state.copy()
        up[:, 3, row] += size
        down[:, 3, row] -= size
        expected = (values_of(compiled, tables, up, 3) - values_of(compiled, tables, down, 3))[owner] / (2 * size)
        assert np.abs(found - expected).mean() < 0.02 * np.abs(expected).mean()


def test_tenor_deltas_add_up_to_a_parallel_shift_and_become_the_swaps():
    def market(shift):
        usd = HullWhite(StepCurve.flat(0.04 + shift), 0.02, 0.01)
        return replace(foreign_market(), rates=foreign_market().rates | {"USD": usd})

    trades = [PHYSICAL, PUT, SWAPS[0], CASH]
    times = np.array([0, 1, 2.7])
    compiled = compiled_book_of(trades, market(0), times)
    contracts = book_of(trades, market(0)).contracts
    tables = tenor_tables(market(0), contracts, np.arange(4), times, compiled.layout, Valuation())
    state = Simulator(compiled).state(0, 256, Purpose.TRAINING, 2)
    today, later = (values_of(compiled, tables, state, date).reshape(4, 2, len(TENORS), -1)[:, 1] for date in (0, 2))
    shifted = (books.npvs(trades, market(1e-4)) - books.npvs(trades, market(-1e-4))) / 2
    assert today[..., 0].sum(axis=1) == pytest.approx(shifted, rel=0.03)
    stopped = Simulator(compiled).values("value", state, 1)[3] == 0
    assert stopped.any()
    np.testing.assert_allclose(later[0][:, stopped], later[2][:, stopped], atol=0.01)
