"""Fits Hull-White or G2++ to European swaptions.

The engine's own prices are what is fitted. Starting points are searched with a formula that is a hundred times as
cheap: the swap's value at expiry, taken to be linear in the factors, gives the normal volatility

    sqrt(Var(L . x(T)) / T) / annuity,    L = sum over the swap's bonds of (value today) * B(T, maturity).
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Integers, sums_by
from ..errors import TradeError
from ..models.market import Market
from ..models.rates import GaussianRates
from ..pricing.book import present_values
from ..pricing.flow_values import unit_value
from ..trades.contracts import Contracts
from .least_squares import Problem, Solution, Values
from .quoting import SwaptionQuotes

_SPEEDS = [(0.15, 0.01), (0.6, 0.05), (2.5, 0.02), (2.5, 0.3)]
_CORRELATIONS = [-0.7, 0.3]
_ROUGH_ITERATIONS = 60
_ROUGH_ACCURACY = 1e-6
_SWAPPED = str.maketrans("12", "21")


@dataclass(frozen=True)
class Swaptions:
    """One for each quote, out of the money and on a notional of 1, in a `market` of their currency alone."""

    market: Market
    contracts: Contracts
    quotes: SwaptionQuotes

    def market_at(self, values: Values) -> Market:
        return replace(self.market, rates={self.market.base_currency: self._model(values)})

    def prices(self, values: Values) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return present_values(self.market_at(values), self.contracts, len(self.quotes), False)
        except TradeError:  # parameters so wild that rounding decides the exercise
            return np.full(len(self.quotes), np.nan)

    def rough_volatilities(self, values: Values) -> Floats:
        model = self._model(values)
        option, maturity, value = self._bonds
        quotes = self.quotes
        loadings = model.loadings(quotes.expiry[option], maturity)
        slopes = np.array([sums_by(option, value * loading, len(quotes)) for loading in loadings])
        return np.sqrt(np.abs(model.covariance(0.0, quotes.expiry, slopes, slopes)) / quotes.expiry) / quotes.discount

    def _model(self, values: Values) -> GaussianRates:
        return replace(self.market.rates[self.market.base_currency], **values)  # type: ignore[type-var]

    @cached_property
    def _bonds(self) -> tuple[Integers, Floats, Floats]:
        """Each bond's option, maturity and value today. A floating flow moves as P(payment) P(start) / P(end)."""
        flows = self.contracts.underlyings
        value = flow_values(self.market, self.contracts)
        floating = flows[flows.floating]
        option = np.concatenate([flows.trade, floating.trade, floating.trade])
        maturity = np.concatenate([flows.payment, floating.start, floating.end])
        keys, bond = np.unique(np.stack([option, maturity]), axis=1, return_inverse=True)
        values = np.concatenate([value, value[flows.floating], -value[flows.floating]])
        return keys[0].astype(np.int64), keys[1], sums_by(bond.ravel(), values)


def flow_values(market: Market, contracts: Contracts) -> Floats:
    """Today's, of each flow that the options are on."""
    flows = contracts.underlyings
    return flows.amount * np.exp(unit_value(market.rates[market.base_currency], 0.0, flows)[0])


def fit_swaptions(swaptions: Swaptions, problem: Problem, start: Values, iterations: int) -> Solution:
    """The cheap formula's minima are compared again once it is corrected by its error at the first solution."""
    errors = problem.price_errors(swaptions.prices)

    def search(target: Floats, starts: list[Values]) -> list[Solution]:
        """The distinct minima, the best first."""

        def rough_errors(values: Values) -> Floats:
            return swaptions.rough_volatilities(values) - target

        found = [problem.solve(rough_errors, own, _ROUGH_ITERATIONS, _ROUGH_ACCURACY) for own in starts]
        return sorted({f"{own.misfit:.2e}": own for own in found}.values(), key=lambda own: own.misfit)

    minima = [own.values for own in search(swaptions.quotes.volatility, [start, *_other_starts(start, problem)])]
    best = problem.solve(errors, _in_order(minima[0], problem), iterations)
    rival = search(swaptions.rough_volatilities(best.values) - errors(best.values), minima)[0]
    if rival.misfit < 0.99 * best.misfit - 1e-9:
        best = min(
            best, problem.solve(errors, _in_order(rival.values, problem), iterations), key=lambda own: own.misfit
        )
    ordered = _in_order(best.values, problem)
    return best if ordered == best.values else problem.solve(errors, ordered, iterations)


def _other_starts(start: Values, problem: Problem) -> list[Values]:
    level = float(np.median(problem.quotes.volatility[problem.quotes.weight > 0]))
    if "correlation" not in start:
        tried = [{"mean_reversion": speed, "volatility": level} for speed in (0.02, 0.5)]
    else:
        speeds = _SPEEDS if _is_symmetric(problem) else _SPEEDS + [own[::-1] for own in _SPEEDS]
        tried = [
            {"mean_reversion_1": first, "mean_reversion_2": second, "correlation": rho}
            | {"volatility_1": level, "volatility_2": level}
            for (first, second), rho in itertools.product(speeds, _CORRELATIONS)
        ]
    distinct = dict.fromkeys(tuple(own[name] for name in problem.free) for own in tried)
    return [start | dict(zip(problem.free, own, strict=True)) for own in distinct]


def _is_symmetric(problem: Problem) -> bool:
    """Whether there are two factors that nothing held fixed tells apart."""
    return {"mean_reversion_1", "volatility_1", "mean_reversion_2", "volatility_2"} <= problem.free.keys()


def _in_order(values: Values, problem: Problem) -> Values:
    """The factor that reverts faster comes first."""
    if _is_symmetric(problem) and values["mean_reversion_1"] < values["mean_reversion_2"]:
        return {name: values[name.translate(_SWAPPED)] for name in values}
    return values
