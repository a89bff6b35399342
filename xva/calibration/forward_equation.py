"""European options under a local volatility, by Dupire's forward equation. It shares nothing with the learned pricer.

With k = K / F(T), and c the call's undiscounted price over the forward F(T), rates and dividends only move the surface:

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
    """Black's volatility of each option. Expiries are in years; `log_forward` gives ln F at any times."""
    moneyness = np.log(strikes) - log_forward(expiries)
    ends, which = np.unique(expiries, return_inverse=True)
    # Evenly spaced in asinh(ln k): fine enough for the first expiry, and wide enough for the last.
    fine = surface.typical(math.exp(log_forward(np.zeros(1))[0])) * math.sqrt(ends[0])
    deviation = surface.values.max() * math.sqrt(ends[-1])
    reach = np.abs(moneyness).max() + min(5 * deviation, 20)
    nodes = fine * np.sinh(np.linspace(-1, 1, 2 * _HALF_NODES + 1) * math.asinh(reach / fine))
    values = np.empty(len(expiries))
    for end, solution in enumerate(_time_values(surface, log_forward, ends, nodes)):
        # The time value has a kink at the forward, which the call and the put have not.
        for sign in (1, -1):
            chosen = (which == end) & ((moneyness >= 0) == (sign > 0))
            values[chosen] = CubicSpline(nodes, solution + np.maximum(-sign * np.expm1(nodes), 0))(moneyness[chosen])
    return volatility_of(values, moneyness, expiries)


def volatility_of(values: Floats, moneyness: Floats, expiries: Floats) -> Floats:
    """From undiscounted time values over the forward, and ln(K / F)."""
    return implied_deviation(black, np.ones(len(values)), np.exp(moneyness), values) / np.sqrt(expiries)


def _time_values(
    surface: LocalVolatility, log_forward: Callable[[Floats], Floats], ends: Floats, nodes: Floats
) -> list[Floats]:
    """c - (1 - k)+ at each end, by Crank-Nicolson. Steps grow from tiny ones, so the kink starts no oscillation."""
    marks = [ends[0] * math.exp(-_HEAD_START), *ends]
    pieces = [np.geomspace(a, b, math.ceil(_STEPS * math.log(b / a)) + 1)[1:] for a, b in itertools.pairwise(marks)]
    start = np.linspace(0, marks[0], 5)
    times = np.concatenate([start, *pieces])
    middles = (times[1:] + times[:-1]) / 2
    rows = np.column_stack([np.interp(middles, surface.times, column) for column in surface.values.T])

    strikes = np.exp(nodes)
    inner = nodes[1:-1]
    gaps = np.diff(strikes)
    below, above = (strikes[1:-1] ** 2 / (gaps[1:] + gaps[:-1]) / gap for gap in (gaps[:-1], gaps[1:]))
    kink = np.where(np.arange(len(inner)) == _HALF_NODES - 1, below * gaps[:-1], 0.0)  # the operator on (1 - k)+
    value = np.zeros(len(nodes))
    bands = np.zeros((3, len(inner)))
    found = list[Floats]()
    for step, (length, row, shift) in enumerate(zip(np.diff(times), rows, log_forward(middles), strict=True)):
        variance = np.interp(inner + shift, surface.log_prices, row) ** 2 * length
        implicit = variance * (1.0 if step < len(start) - 1 else 0.5)
        bands[0, 1:] = -(implicit * above)[:-1]
        bands[2, :-1] = -(implicit * below)[1:]
        bands[1] = 1 + implicit * (below + above)
        rises = np.diff(value)
        change = variance * (above * rises[1:] - below * rises[:-1] + kink)
        value[1:-1] += solve_banded((1, 1), bands, change, check_finite=False)
        if times[step + 1] == ends[len(found)]:
            found.append(value.copy())
    return found
