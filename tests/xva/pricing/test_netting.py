"""The netted float32 valuation against the trade-by-trade oracle, path by path."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import books
from tests.support.books import vasicek
from tests.support.oracle import Oracle, payments

TOLERANCE = 1e-4  # of the value's standard deviation at each date
ROUNDING = 2e-7  # of the gross notional, where the value hardly varies: today, and on a last payment date
PATHS = 256


def gross_notional(market, trades):
    def size(payment):
        return market.spot(payment.currency) * max(abs(payment.amount), abs(payment.floating_notional))

    return sum(max(map(size, payments(trade))) for trade in trades)


def assert_matches(market, times, trades, include=False):
    compiled = books.compiled_book_of(market, times, trades, include=include)
    expected = Oracle(market, compiled, books.history_of(compiled, PATHS)).values(trades, include)
    actual = books.simulate(compiled, PATHS).value
    allowed = np.maximum(TOLERANCE * expected.std(axis=-1), ROUNDING * gross_notional(market, trades))
    assert (np.abs(actual - expected).max(axis=-1) <= allowed).all()
    assert books.npvs(trades, market, include=include).sum() == pytest.approx(expected[0, :, 0].sum(), rel=1e-6, abs=1)


@st.composite
def markets(draw):
    def model():
        speed = draw(st.sampled_from([-0.01, 0.0, 0.03, 0.3, 2.0]))
        return books.hull_white(draw(st.floats(-0.01, 0.08)), speed, draw(st.sampled_from([0.0, 0.002, 0.007, 0.012])))

    rates = {"EUR": model(), "GBP": model(), "USD": model()}
    fx = {"GBP": (1.2, 0.08), "USD": (0.9, 0.15)}
    credit = {name: books.curve_credit() for name in "AB"}
    return books.market_of(rates, fx, credit, {"rates.USD fx.USD": draw(st.floats(-0.9, 0.9))})


@st.composite
def trades(draw):
    start = draw(st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 3))
    end = start + draw(st.sampled_from([1.0, 5.0, 30.0]) | st.floats(0.05, 12))
    first, second, _ = draw(st.permutations(["EUR", "GBP", "USD"]))
    party = {"counterparty": draw(st.sampled_from("AB"))}
    rate = draw(st.floats(-0.01, 0.08))
    period = draw(st.sampled_from([0.25, 0.37, 0.5, 1.0]))
    product = draw(st.sampled_from(["swap", "swap", "fx_forward", "xccy_swap"]))
    if product == "fx_forward":
        return books.fx_forward(end, buy_currency=first, sell_currency=second, **party)
    if product == "swap":
        terms = {"direction": draw(st.sampled_from(["pay_fixed", "receive_fixed"])), "spread": rate / 10}
        return books.swap(start, end, currency=first, fixed_rate=rate, float_frequency=period, **terms, **party)
    terms = {draw(st.sampled_from(["pay_rate", "pay_spread"])): rate, "receive_frequency": period}
    return books.xccy_swap(start, end, receive_currency=first, pay_currency=second, **terms, **party)


GRIDS = [books.grid(2, 8), books.grid(30, 6), np.array([0, 1 / 365, 0.3, 0.31, 1, 4.9, 11])]


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(markets(), st.sampled_from(GRIDS), st.lists(trades(), min_size=1, max_size=4), st.booleans())
def test_random_books(market, times, book, include):
    assert_matches(market, times, book, include)


@pytest.mark.parametrize("include", [False, True])
def test_every_product_off_the_grid(include):
    assert_matches(books.three_currencies(), books.grid(5, 20), [*books.mixed_trades(), books.swap()], include)


@pytest.mark.parametrize(
    "model",
    [
        books.hull_white(),
        books.hull_white(0.03, 0.0, 0.015),
        books.hull_white(-0.01, -0.02, 0.008),
        books.hull_white(0.1, 0.1, 0.04),
        books.hull_white(0.03, 10.0, 0.05),
        vasicek(0.01, 0.45, 0.03, 0.002),
    ],
    ids=["usual", "no_mean_reversion", "mean_fleeing", "volatile", "fast", "calm_vasicek"],
)
def test_a_thirty_year_horizon(model):
    book = [books.swap(0.1, 30.1), books.swap(0.0, 50.0, direction="receive_fixed", notional=4e5, float_frequency=1.0)]
    assert_matches(books.market_of({"EUR": model}), books.grid(30, 12), book)


@pytest.mark.parametrize("include", [False, True])
@pytest.mark.parametrize("offset", [-1e-7, -5e-9, -1e-15, 1e-15, 5e-9, 1e-7])
def test_fixings_and_payments_a_hair_from_a_grid_date(offset, include):
    assert_matches(books.market_of(), books.grid(3, 6), [books.swap(0.5 + offset, 2.5 + offset)], include)


def test_a_netting_set_is_worth_exactly_nothing_once_it_has_matured_or_if_its_trades_cancel():
    credit = {name: books.curve_credit() for name in ("CANCELS", "MATURES")}
    book = [books.swap(0.1, direction=side, counterparty="CANCELS") for side in ("pay_fixed", "receive_fixed")]
    book.append(books.swap(0.1, 1.9, counterparty="MATURES"))
    value = books.simulate(books.compiled_book_of(books.market_of(credit=credit), books.grid(4, 8), book), PATHS).value
    assert not value[:, 0].any()
    assert value[3, 1].all() and not value[4:, 1].any()


def test_an_off_grid_fixing_keeps_its_quanto_drift():
    """The drift bends within a step, and so escapes the bridge's weights, only under fast mean reversion."""
    rates = {"EUR": books.hull_white(), "USD": books.hull_white(0.03, 1.0, 0.02)}
    market = books.market_of(rates, {"USD": (1.0, 0.3)}, None, {"rates.USD fx.USD": 0.9})
    assert_matches(market, books.grid(2, 1), [books.swap(1.2, 2.2, currency="USD", float_frequency=1.0)])
