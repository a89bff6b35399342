"""Options, equities and compounded flows along paths: each is today's closed form, and a martingale thereafter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from tests.support import books, oracle
from xva_cluster._xva.models.market import Equity
from xva_cluster._xva.pricing.book import Valuation, present_values
from xva_cluster._xva.trades.book import Book, Parties
from xva_cluster._xva.trades.contracts import CASH, Contracts, ExchangeOptions, RateOptions
from xva_cluster._xva.trades.csa import Csa
from xva_cluster._xva.trades.flows import Flows

EUR, JPY, USD = range(3)
MARKET = replace(
    books.three_currencies(correlations={"equity.X fx.USD": -0.4, "equity.X rates.USD": 0.3}),
    equities={"X": Equity("USD", 120.0, 0.25, 0.02)},
)
NAN = np.nan


def flows(*rows):
    """Return flows from rows of (currency, amount, payment, fixing, start, end, compounded)."""
    return Flows(np.zeros(len(rows), dtype=int), *map(np.array, zip(*rows, strict=True)))


def swaption(expiry, cash, sign=1.0, currency=USD):
    """A payer on three yearly periods."""
    periods = [(expiry + k, expiry + k + 1) for k in range(3)]
    rows = [(currency, 1e6, end, start, start, end, False) for start, end in periods]
    rows += [(currency, -1.045e6, end, NAN, NAN, NAN, False) for _, end in periods]
    option = RateOptions(*(np.array([value]) for value in (0, currency, expiry, sign, cash)))
    return Contracts(options=option, underlyings=flows(*rows))


def exchange(optional, receive, pay, expiry=2.0):
    return Contracts(
        exchange_options=ExchangeOptions(*(np.array([v]) for v in (0, expiry, 1.0, optional, *receive, *pay)))
    )


def compiled_book_of(contracts, times, market=MARKET, csa=None):
    book = Book(Parties(("CP",), ("CP",), np.zeros(1, int)), np.zeros(1, int), contracts, {0: csa} if csa else {})
    return books.compile_book(market, book, np.array(times, dtype=float), 1, Valuation(include_on_date=True))


CONTRACTS = {
    "cash swaption": swaption(2.0, True),
    "physical swaption, written, off the grid": swaption(1.3, False, -1.0),
    "fx option on a cross": exchange(True, (USD, CASH, 1e6), (JPY, CASH, 1.35e8)),
    "equity call": exchange(True, (USD, 0, 1e4), (USD, CASH, 1.25e6)),
    "equity put": exchange(True, (USD, CASH, 1.25e6), (USD, 0, 1e4)),
    "equity forward": exchange(False, (USD, 0, 1e4), (USD, CASH, 1.25e6)),
    "compounded, paid late": Contracts(
        flows((USD, 1e6, 6.0, 0.13, 0.13, 1.62, True), (USD, -1.06e6, 6.0, *[NAN] * 3, False))
    ),
    "term rate, paid late": Contracts(
        flows((USD, 1e6, 9.0, 1.1, 1.2, 4.2, False), (USD, -1.15e6, 9.0, *[NAN] * 3, False))
    ),
}


@pytest.mark.parametrize("contracts", CONTRACTS.values(), ids=CONTRACTS)
def test_the_discounted_value_is_a_martingale_up_to_the_payoff(contracts):
    paths = books.simulate(compiled_book_of(contracts, [0, 0.5, 1, 1.5, 2]), 2**18)
    (today,) = present_values(MARKET, contracts, 1, True)
    assert paths.value[0, 0, 0] == pytest.approx(today, abs=1.0)  # a millionth of the notional
    books.assert_mean(paths.value[1:, 0] * paths.discount[1:], today)


def test_payoffs_at_expiry():
    def at_expiry(name):
        compiled = compiled_book_of(CONTRACTS[name], [0, 1, 2])
        return books.simulate(compiled, 2048).at(2), books.history_of(compiled, 2048)[2]

    paths, _ = at_expiry("fx option on a cross")
    np.testing.assert_allclose(paths.value[0, 0], np.maximum(1e6 * paths.fx[0, 1] - 1.35e8 * paths.fx[0, 0], 0), atol=1)
    paths, _ = at_expiry("equity put")
    np.testing.assert_allclose(
        paths.value[0, 0], paths.fx[0, 1] * np.maximum(1.25e6 - 1e4 * paths.equity[0, 0], 0), atol=2
    )
    paths, state = at_expiry("cash swaption")
    bonds = [oracle.bond(MARKET.rates["USD"], 2, end, state[USD]) for end in (3, 4, 5)]
    swap = 1e6 * (1 - bonds[-1] - 0.045 * sum(bonds))
    np.testing.assert_allclose(paths.value[0, 0], paths.fx[0, 1] * np.maximum(swap, 0), atol=1)


def test_a_physical_swaption_becomes_the_swap_where_that_was_worth_having():
    contracts = swaption(1.0, False)
    times = [0, 1, 2.5, 5]
    held = books.simulate(compiled_book_of(contracts, times), 2048).value[:, 0]
    swap = books.simulate(compiled_book_of(Contracts(contracts.underlyings), times), 2048).value[:, 0]
    np.testing.assert_allclose(held[1:], swap[1:] * (swap[1] > 0), atol=1)
    assert (held[2] < -1000).any()
    assert not books.simulate(compiled_book_of(swaption(1.0, True), times), 256).value[2:].any()


def test_an_equity_call_under_still_rates_is_black_and_scholes():
    market = replace(MARKET, rates={name: replace(model, volatility=0.0) for name, model in MARKET.rates.items()})
    bond = np.exp(-market.rates["USD"].curve.integral(2))
    share = 1.2e6 * np.exp(-0.04)
    deviation = 0.25 * 2**0.5
    d = np.log(share / (1.25e6 * bond)) / deviation + deviation / 2
    expected = 0.92 * (share * norm.cdf(d) - 1.25e6 * bond * norm.cdf(d - deviation))
    assert present_values(market, CONTRACTS["equity call"], 1, True)[0] == pytest.approx(expected, rel=1e-9)


def test_a_compounded_flow_is_the_bank_account():
    paths = books.simulate(
        compiled_book_of(Contracts(flows((EUR, 1e6, 2.0, 0.5, 0.5, 2.0, True))), books.grid(2, 8)), 4096
    )
    account = 1e6 * paths.discount[2] / paths.discount[2:]
    # Between dates the bridge stands in for the path, which moves the integral by about sigma sqrt(dt^2 t / 6).
    gaps = paths.value[2:, 0] - account
    assert gaps[-1].std() < 1e6 * 0.01 * np.sqrt(0.25**2 * 1.5 / 6) * 1.2
    books.assert_mean(gaps, 0.0, bias=1.0)


@pytest.mark.parametrize("contracts", CONTRACTS.values(), ids=CONTRACTS)
def test_the_close_out_value_has_the_law_of_a_grid_date_there(contracts):
    """The margin period holds a fixing and an expiry."""
    never_called = Csa(np.inf, np.inf, margin_period=0.5)
    closed_out = books.simulate(compiled_book_of(contracts, [0, 1], csa=never_called), 2**17).exposure[1, 0]
    on_grid = books.simulate(compiled_book_of(contracts, [0, 0.75, 1.5]), 2**17).value[2, 0]
    for function in (lambda v: v, lambda v: np.abs(v - on_grid.mean())):
        one = function(closed_out)
        other = function(on_grid)
        assert abs(one.mean() - other.mean()) < 4 * np.hypot(one.std(), other.std()) / 2**8.5
