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
    """Return today's price of each quote's out-of-the-money option on one foreign unit, at the trial `values`."""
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
    """Return the best fit, and any lower volatility that fits as well.

    The search starts from above the quotes, from the job's value and from near zero, so as to find both minima.
    """
    quotes = problem.quotes
    errors = problem.price_errors(lambda values: fx_prices(market, currency, quotes, values))
    given = market.model.rms_volatilities(0.0, quotes.expiry.max())[market.model.rows[f"fx.{currency}"]]
    starts = 1.5 * quotes.volatility[quotes.weight > 0].max(), given, 0.002
    fits = [problem.solve(errors, {"volatility": float(start)}, iterations) for start in starts]
    least_misfit = min(fit.misfit for fit in fits)
    tied = sorted((fit for fit in fits if fit.misfit < least_misfit + 1e-7), key=lambda fit: fit.values["volatility"])
    lowest = tied[0].values["volatility"]
    highest = tied[-1].values["volatility"]
    return tied[-1], lowest if highest - lowest > 1e-3 else None
