"""Bounded least squares over a few named parameters, and what can be said of the result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ..arrays import Floats
from .quoting import OptionQuotes

Values = dict[str, float]
Errors = Callable[[Values], Floats]  # of each quote, in volatility
_NEAR_BOUND = 1e-3  # of a parameter's scale; the solver only ever approaches a bound
_PRECISION = 1e-3  # no quote is taken to be known better than this share of itself


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    scale: float  # a typical size


@dataclass(frozen=True)
class Solution:
    values: Values  # with those held fixed
    misfit: float  # the weighted root mean square error, in volatility
    converged: bool
    jacobian: Floats  # [quote, free parameter], weighted, per unit of scale


@dataclass(frozen=True)
class Problem:
    """Minimise sum(weight * error^2) over the `free` parameters."""

    quotes: OptionQuotes
    free: Mapping[str, Range]

    def price_errors(self, prices: Callable[[Values], Floats]) -> Errors:
        """(model price - quoted price) / quoted vega, which is the error in volatility to first order."""
        quoted = self.quotes.price
        vega = np.where(self.quotes.weight > 0, self.quotes.vega, 1.0)
        return lambda values: (prices(values) - quoted) / vega

    def solve(self, errors: Errors, start: Values, iterations: int, accuracy: float = 1e-10) -> Solution:
        low, high, scale = np.array([(own.low, own.high, own.scale) for own in self.free.values()]).T
        used = self.quotes.weight > 0
        factors = np.sqrt(self.quotes.weight[used] / self.quotes.weight.sum()) / self._level

        def named(point: Floats) -> Values:
            return start | dict(zip(self.free, (point * scale).tolist(), strict=True))

        def residuals(point: Floats) -> Floats:
            # Where the model overflows, a huge error turns the solver back.
            return np.nan_to_num(errors(named(point))[used], nan=1e6).clip(-1e6, 1e6) * factors

        first = np.clip([start[name] for name in self.free], low, high) / scale
        with np.errstate(all="ignore"):
            limits = {"max_nfev": iterations, "ftol": accuracy, "xtol": accuracy, "gtol": accuracy**1.4}
            found = least_squares(residuals, first, bounds=(low / scale, high / scale), **limits)
        misfit = float(np.linalg.norm(found.fun)) * self._level
        return Solution(named(found.x), misfit, found.status > 0, found.jac * self._level)

    def bounds_reached(self, solution: Solution) -> Values:
        return {
            name: bound
            for name, own in self.free.items()
            for bound in (own.low, own.high)
            if abs(solution.values[name] - bound) < _NEAR_BOUND * own.scale
        }

    def undetermined(self, solution: Solution) -> list[str]:
        """The parameters that noise in the quotes, as large as the misfit, would move by half their size."""
        moves = self._moves(solution, max(solution.misfit, _PRECISION * self._level), len(solution.jacobian))
        return [name for name, own in self.free.items() if moves[name] > max(abs(solution.values[name]), own.scale) / 2]

    def standard_errors(self, solution: Solution) -> Values:
        """From s^2 (J'J)^-1, as if the errors were independent noise. There are none without spare quotes."""
        spare = len(solution.jacobian) - len(self.free)
        if not spare or self.bounds_reached(solution) or not solution.converged:
            return {}
        vague = self.undetermined(solution)
        return {name: own for name, own in self._moves(solution, solution.misfit, spare).items() if name not in vague}

    def _moves(self, solution: Solution, noise: float, count: int) -> Values:
        _, sizes, directions = np.linalg.svd(solution.jacobian, full_matrices=False)
        spread = np.linalg.norm(directions / np.maximum(sizes, 1e-30)[:, None], axis=0) * noise / np.sqrt(count)
        return {name: float(move * own.scale) for (name, own), move in zip(self.free.items(), spread, strict=True)}

    @property
    def _level(self) -> float:
        return float(np.average(self.quotes.volatility, weights=self.quotes.weight))
