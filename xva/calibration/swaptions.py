"""Fits Hull-White or G2++ to European swaptions.

The engine's own prices are what is fitted. Starting points are searched with a formula that is a hundred times as
cheap: the swap's value at expiry, taken to be linear in the factors, gives the normal volatility

    sqrt(Var(L . x(T)) / T) / annuity,    L = sum over the swap's bonds of (value today) * B(T, maturity).

The search is described under Calibration in docs/methods/valuation.md.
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

# G2++ starts from each of these pairs of mean reversions, with each of the correlations.
_MEAN_REVERSIONS = [(0.15, 0.01), (0.6, 0.05), (2.5, 0.02), (2.5, 0.3)]
_CORRELATIONS = [-0.7, 0.3]
_ROUGH_ITERATIONS = 60
_ROUGH_ACCURACY = 1e-6
_SWAPPED = str.maketrans("12", "21")  # turns the name of one factor's parameter into the other's


@dataclass(frozen=True)
class Swaptions:
    """The quoted swaptions, out of the money and on a notional of 1, in a `market` of their currency alone."""

    market: Market
    contracts: Contracts
    quotes: SwaptionQuotes

    def market_at(self, values: Values) -> Market:
        return replace(self.market, rates={self.market.base_currency: self._model(values)})

    def prices(self, values: Values) -> Floats:
        """Return the engine's price of each swaption at these parameters, or NaN if it cannot price them."""
        try:
            with np.errstate(all="ignore"):
                return present_values(self.market_at(values), self.contracts, len(self.quotes), False)
        except TradeError:  # parameters so wild that rounding decides the exercise
            return np.full(len(self.quotes), np.nan)

    def rough_volatilities(self, values: Values) -> Floats:
        """Return each swaption's normal volatility by the cheap formula in the module's docstring."""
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
        """Return the option, the maturity and today's value of each zero-coupon bond in the swaps.

        A floating flow moves as P(payment) P(start) / P(end), so it counts as three bonds.
        """
        flows = self.contracts.underlyings
        value = flow_values(self.market, self.contracts)
        floating = flows[flows.floating]
        option = np.concatenate([flows.trade, floating.trade, floating.trade])
        maturity = np.concatenate([flows.payment, floating.start, floating.end])
        keys, bond = np.unique(np.stack([option, maturity]), axis=1, return_inverse=True)
        values = np.concatenate([value, value[flows.floating], -value[flows.floating]])
        return keys[0].astype(np.int64), keys[1], sums_by(bond.ravel(), values)


def flow_values(market: Market, contracts: Contracts) -> Floats:
    """Return today's value of each flow of the swaps that the options are on."""
    flows = contracts.underlyings
    return flows.amount * np.exp(unit_value(market.rates[market.base_currency], 0.0, flows)[0])


def fit_swaptions(swaptions: Swaptions, problem: Problem, start: Values, iterations: int) -> Solution:
    """Fit the rate model to the engine's prices, starting from the best minimum of the cheap formula.

    The formula's own error may rank its minima wrongly. So it is corrected by its error at the first solution, and they
    are compared again.
    """
    errors = problem.price_errors(swaptions.prices)

    def search(target: Floats, starts: list[Values]) -> list[Solution]:
        """Return the distinct minima of the cheap formula's error against `target`, the best first."""

        def rough_errors(values: Values) -> Floats:
            return swaptions.rough_volatilities(values) - target

        fits = [problem.solve(rough_errors, point, _ROUGH_ITERATIONS, _ROUGH_ACCURACY) for point in starts]
        distinct = {f"{fit.misfit:.2e}": fit for fit in fits}
        return sorted(distinct.values(), key=lambda fit: fit.misfit)

    minima = [fit.values for fit in search(swaptions.quotes.volatility, [start, *_other_starts(start, problem)])]
    best = problem.solve(errors, _faster_first(minima[0], problem), iterations)
    rival = search(swaptions.rough_volatilities(best.values) - errors(best.values), minima)[0]
    if rival.misfit < 0.99 * best.misfit - 1e-9:
        refined = problem.solve(errors, _faster_first(rival.values, problem), iterations)
        best = min(best, refined, key=lambda fit: fit.misfit)
    ordered = _faster_first(best.values, problem)
    return best if ordered == best.values else problem.solve(errors, ordered, iterations)


def _other_starts(start: Values, problem: Problem) -> list[Values]:
    """Return the starting points to try besides the job's. Only the free parameters differ from `start`."""
    level = float(np.median(problem.quotes.volatility[problem.quotes.weight > 0]))
    if "correlation" not in start:
        tried = [{"mean_reversion": speed, "volatility": level} for speed in (0.02, 0.5)]
    else:
        speeds = (
            _MEAN_REVERSIONS if _is_symmetric(problem) else _MEAN_REVERSIONS + [pair[::-1] for pair in _MEAN_REVERSIONS]
        )
        tried = [
            {"mean_reversion_1": first, "mean_reversion_2": second, "correlation": rho}
            | {"volatility_1": level, "volatility_2": level}
            for (first, second), rho in itertools.product(speeds, _CORRELATIONS)
        ]
    distinct = dict.fromkeys(tuple(point[name] for name in problem.free) for point in tried)
    return [start | dict(zip(problem.free, point, strict=True)) for point in distinct]


def _is_symmetric(problem: Problem) -> bool:
    """Return whether the model has two factors that can be swapped, because neither has a parameter held fixed."""
    return {"mean_reversion_1", "volatility_1", "mean_reversion_2", "volatility_2"} <= problem.free.keys()


def _faster_first(values: Values, problem: Problem) -> Values:
    """Return the parameters with the faster-reverting factor first, if the factors can be swapped."""
    if _is_symmetric(problem) and values["mean_reversion_1"] < values["mean_reversion_2"]:
        return {name: values[name.translate(_SWAPPED)] for name in values}
    return values
