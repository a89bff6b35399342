"""European options under a local volatility, by Dupire's forward equation. It shares nothing with the learned pricer.

Let F(T) be the forward, k = K / F(T), and c the call's undiscounted price divided by F(T). Rates and dividends then
enter only through the point at which the surface is read:

    dc/dT = sigma(T, k F(T))^2 k^2 / 2 * d2c/dk2,    c(0, k) = (1 - k)+
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from ..arrays import Floats
from ..models.local_volatility import LocalVolatility
from .quoting import black, implied_deviation

_HALF_NODES = 200  # on each side of the forward
_STEPS = 40  # for each unit of ln T
_HEAD_START = 4.0  # in ln T, from the first step to the first expiry


def implied_volatilities(
    surface: LocalVolatility, log_forward: Callable[[Floats], Floats], expiries: Floats, strikes: Floats
) -> Floats:
    """Return Black's volatility of each option. Expiries are in years, and `log_forward` gives ln F at any times."""
    moneyness = np.log(strikes) - log_forward(expiries)
    distinct_expiries, expiry_index = np.unique(expiries, return_inverse=True)
    # Nodes that are even in asinh(ln k) are fine enough for the first expiry, and wide enough for the last.
    first_deviation = surface.typical(math.exp(log_forward(np.zeros(1))[0])) * math.sqrt(distinct_expiries[0])
    last_deviation = surface.values.max() * math.sqrt(distinct_expiries[-1])
    reach = np.abs(moneyness).max() + min(5 * last_deviation, 20)
    nodes = first_deviation * np.sinh(np.linspace(-1, 1, 2 * _HALF_NODES + 1) * math.asinh(reach / first_deviation))
    values = np.empty(len(expiries))
    for index, solution in enumerate(_time_values(surface, log_forward, distinct_expiries, nodes)):
        # The time value has a kink at the forward, so the smooth price of the call or the put is interpolated.
        for sign in (1, -1):
            chosen = (expiry_index == index) & ((moneyness >= 0) == (sign > 0))
            values[chosen] = CubicSpline(nodes, solution + np.maximum(-sign * np.expm1(nodes), 0))(moneyness[chosen])
    return volatility_of(values, moneyness, expiries)


def volatility_of(values: Floats, moneyness: Floats, expiries: Floats) -> Floats:
    """Return Black's volatilities, given undiscounted time values divided by the forward, and ln(K / F)."""
    return implied_deviation(black, np.ones(len(values)), np.exp(moneyness), values) / np.sqrt(expiries)


def _time_values(
    surface: LocalVolatility, log_forward: Callable[[Floats], Floats], expiries: Floats, nodes: Floats
) -> list[Floats]:
    """Return the time value c - (1 - k)+ at each of the rising `expiries`, on `nodes` of ln k.

    The scheme is Crank-Nicolson's. Its first four steps are tiny and fully implicit, and the rest grow geometrically,
    so the payoff's kink starts no oscillation.
    """
    marks = [expiries[0] * math.exp(-_HEAD_START), *expiries]
    pieces = [np.geomspace(a, b, math.ceil(_STEPS * math.log(b / a)) + 1)[1:] for a, b in itertools.pairwise(marks)]
    implicit_times = np.linspace(0, marks[0], 5)
    times = np.concatenate([implicit_times, *pieces])
    middles = (times[1:] + times[:-1]) / 2
    rows = np.column_stack([np.interp(middles, surface.times, column) for column in surface.values.T])

    strikes = np.exp(nodes)
    inner = nodes[1:-1]
    gaps = np.diff(strikes)
    # These are the weights of a node's two neighbours in k^2 / 2 * d2c/dk2.
    below, above = (strikes[1:-1] ** 2 / (gaps[1:] + gaps[:-1]) / gap for gap in (gaps[:-1], gaps[1:]))
    kink = np.where(np.arange(len(inner)) == _HALF_NODES - 1, below * gaps[:-1], 0.0)  # the operator on (1 - k)+
    value = np.zeros(len(nodes))
    bands = np.zeros((3, len(inner)))
    solutions = list[Floats]()
    for step, (length, row, log_forward_now) in enumerate(zip(np.diff(times), rows, log_forward(middles), strict=True)):
        variance = np.interp(inner + log_forward_now, surface.log_prices, row) ** 2 * length
        implicit = variance * (1.0 if step < len(implicit_times) - 1 else 0.5)
        bands[0, 1:] = -(implicit * above)[:-1]
        bands[2, :-1] = -(implicit * below)[1:]
        bands[1] = 1 + implicit * (below + above)
        rises = np.diff(value)
        change = variance * (above * rises[1:] - below * rises[:-1] + kink)
        value[1:-1] += solve_banded((1, 1), bands, change, check_finite=False)
        if times[step + 1] == expiries[len(solutions)]:
            solutions.append(value.copy())
    return solutions
