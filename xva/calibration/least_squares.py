"""Bounded least squares over a few named parameters, with their standard errors.

The method is described under Calibration in docs/methods/valuation.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ..arrays import Floats
from .quoting import OptionQuotes

Values = dict[str, float]  # a model's parameters, by name
Errors = Callable[[Values], Floats]  # gives each quote's error, in volatility
_NEAR_BOUND = 1e-3  # of a parameter's scale; the solver only ever approaches a bound
_PRECISION = 1e-3  # no quote is taken to be known better than this share of itself


@dataclass(frozen=True)
class Range:
    """The bounds of a free parameter, and the scale in which the solver measures it."""

    low: float
    high: float
    scale: float  # a typical size


@dataclass(frozen=True)
class Solution:
    """The point at which the solver stopped."""

    values: Values  # every parameter, including those held fixed
    misfit: float  # the weighted root mean square error, in volatility
    converged: bool
    jacobian: Floats  # [quote, free parameter], weighted, per unit of scale


@dataclass(frozen=True)
class Problem:
    """The problem of minimising sum(weight * error^2) over the `free` parameters."""

    quotes: OptionQuotes
    free: Mapping[str, Range]

    def price_errors(self, prices: Callable[[Values], Floats]) -> Errors:
        """Return the function (model price - quoted price) / quoted vega, the error in volatility to first order."""
        quoted = self.quotes.price
        vega = np.where(self.quotes.weight > 0, self.quotes.vega, 1.0)
        return lambda values: (prices(values) - quoted) / vega

    def solve(self, errors: Errors, start: Values, iterations: int, accuracy: float = 1e-10) -> Solution:
        """Minimise from `start` by SciPy's trust-region method. Parameters that are not free keep their values."""
        low, high, scale = np.array([(allowed.low, allowed.high, allowed.scale) for allowed in self.free.values()]).T
        used = self.quotes.weight > 0
        factors = np.sqrt(self.quotes.weight[used] / self.quotes.weight.sum()) / self._mean_volatility

        def named(point: Floats) -> Values:
            return start | dict(zip(self.free, (point * scale).tolist(), strict=True))

        def residuals(point: Floats) -> Floats:
            # Where the model overflows, a huge error turns the solver back.
            return np.nan_to_num(errors(named(point))[used], nan=1e6).clip(-1e6, 1e6) * factors

        first = np.clip([start[name] for name in self.free], low, high) / scale
        with np.errstate(all="ignore"):
            result = least_squares(
                residuals,
                first,
                bounds=(low / scale, high / scale),
                max_nfev=iterations,
                ftol=accuracy,
                xtol=accuracy,
                gtol=accuracy**1.4,
            )
        misfit = float(np.linalg.norm(result.fun)) * self._mean_volatility
        return Solution(named(result.x), misfit, result.status > 0, result.jac * self._mean_volatility)

    def bounds_reached(self, solution: Solution) -> Values:
        """Return the bound of each free parameter that ended on one."""
        return {
            name: bound
            for name, allowed in self.free.items()
            for bound in (allowed.low, allowed.high)
            if abs(solution.values[name] - bound) < _NEAR_BOUND * allowed.scale
        }

    def undetermined(self, solution: Solution) -> list[str]:
        """Return the parameters that noise in the quotes, as large as the misfit, would move by half their size."""
        deviations = self._deviations(
            solution, max(solution.misfit, _PRECISION * self._mean_volatility), len(solution.jacobian)
        )
        return [
            name
            for name, allowed in self.free.items()
            if deviations[name] > max(abs(solution.values[name]), allowed.scale) / 2
        ]

    def standard_errors(self, solution: Solution) -> Values:
        """Return the standard errors from s^2 (J'J)^-1, as if the quotes' errors were independent noise.

        There are none unless the fit converged inside its bounds, with more quotes than free parameters. An
        undetermined parameter is left out.
        """
        degrees_of_freedom = len(solution.jacobian) - len(self.free)
        if not degrees_of_freedom or self.bounds_reached(solution) or not solution.converged:
            return {}
        undetermined = self.undetermined(solution)
        return {
            name: error
            for name, error in self._deviations(solution, solution.misfit, degrees_of_freedom).items()
            if name not in undetermined
        }

    def _deviations(self, solution: Solution, noise: float, count: int) -> Values:
        """Return each free parameter's standard deviation: the root of the diagonal of noise^2 / count * (J'J)^-1."""
        _, singular_values, directions = np.linalg.svd(solution.jacobian, full_matrices=False)
        spread = (
            np.linalg.norm(directions / np.maximum(singular_values, 1e-30)[:, None], axis=0) * noise / np.sqrt(count)
        )
        return {
            name: float(move * allowed.scale) for (name, allowed), move in zip(self.free.items(), spread, strict=True)
        }

    @property
    def _mean_volatility(self) -> float:
        return float(np.average(self.quotes.volatility, weights=self.quotes.weight))
