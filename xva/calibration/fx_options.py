"""Fits the volatility of an FX spot rate to European options, given both currencies' rates and the correlations.

An option's Black variance is that of the forward: sigma^2 T, plus the two bonds' variances and their covariances with
each other and with the spot. It is quadratic in sigma, so two volatilities may fit the same quotes.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..models.market import Fx, Market
from ..pricing.book import present_values
from ..trades.contracts import CASH, Assets, Contracts, exchange_options
from .least_squares import Problem, Solution, Values
from .quoting import OptionQuotes


def fx_prices(market: Market, currency: str, quotes: OptionQuotes, values: Values) -> Floats:
    """Of the options that are out of the money, on one foreign unit."""
    ones = np.ones(len(quotes), dtype=np.int64)
    foreign = Assets(ones, CASH * ones, np.ones(len(ones)))
    base = Assets(0 * ones, CASH * ones, quotes.strike)
    options = exchange_options(
        np.arange(len(ones)), quotes.expiry, ones, foreign, base, quotes.strike >= quotes.forward, True
    )
    rates = {name: market.rates[name] for name in (market.base_currency, currency)}
    pair = replace(market, rates=rates, fx={currency: Fx(market.spot(currency), **values)}, credit={}, equities={})
    return present_values(pair, Contracts(exchange_options=options), len(ones), False)


def fit_fx(market: Market, currency: str, problem: Problem, iterations: int) -> tuple[Solution, float | None]:
    """The best fit, and any lower volatility that fits as well."""
    quotes = problem.quotes
    errors = problem.price_errors(lambda values: fx_prices(market, currency, quotes, values))
    given = market.model.rms_volatilities(0.0, quotes.expiry.max())[market.model.rows[f"fx.{currency}"]]
    starts = 1.5 * quotes.volatility[quotes.weight > 0].max(), given, 0.002
    found = [problem.solve(errors, {"volatility": float(own)}, iterations) for own in starts]
    least = min(own.misfit for own in found)
    tied = sorted((own for own in found if own.misfit < least + 1e-7), key=lambda own: own.values["volatility"])
    lowest, highest = (tied[end].values["volatility"] for end in (0, -1))
    return tied[-1], lowest if highest - lowest > 1e-3 else None
