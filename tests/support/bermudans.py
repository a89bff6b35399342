"""Bermudan options, and markets for them in which everything moves together."""

from dataclasses import replace

import numpy as np

from tests.support import books
from xva_cluster._xva.exposure.compiled_book import compile_paths, compile_tables
from xva_cluster._xva.models.market import Equity
from xva_cluster._xva.models.rates import G2pp
from xva_cluster._xva.pricing.book import Valuation


def swaption(start=1, maturity=5, **columns):
    terms = {"product": "swaption", "expiry": start, "exercise_frequency": "1Y", "position": "long"}
    return books.swap(start, maturity, **terms | {"settlement": "physical"} | columns)


def put(**columns):
    terms = {"product": "equity_option", "equity": "X", "quantity": 1, "strike": 100, "position": "long"}
    return terms | {"option_type": "put", "expiry": 1, "exercise_frequency": "1M"} | columns


def foreign_market(two_factors=False):
    """The trades are in USD."""
    usd = books.hull_white(0.04, 0.1, 0.014)
    usd = G2pp(usd.curve, 0.5, 0.012, 0.04, 0.009, -0.7) if two_factors else usd
    links = {"rates.USD fx.USD": 0.3, "equity.X fx.USD": -0.4, "equity.X rates.USD": 0.3}
    market = books.market_of({"EUR": books.hull_white(), "USD": usd}, {"USD": (0.9, 0.12)}, correlations=links)
    return replace(market, equities={"X": Equity("USD", 100.0, 0.25, 0.01)})


def book_of(trades, market, csa=None):
    """Each trade has a netting set of its own."""
    book = books.book_of([own | {"netting_set": f"S{k:02}"} for k, own in enumerate(trades)], market)
    return replace(book, csas=dict.fromkeys(range(len(trades)), csa) if csa else {})


def compiled_book_of(trades, market, times, include=False, csa=None):
    book = book_of(trades, market, csa)
    valuation = Valuation(include_on_date=include)
    compiled = compile_paths(market, book.book_summary(market.equity_names), np.array(times, dtype=float), 1, valuation)
    return replace(compiled, values=[compile_tables(market, book, compiled, valuation)])
