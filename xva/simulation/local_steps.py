"""Equities under a local volatility.

The kernels step such an equity with a constant volatility, which gives its Brownian motion and the rate that it accrues
their exact joint law with the rest of the market. Each step's Brownian move is then bridged into short ones, over which
the log price takes Euler steps. Every one of those keeps the discounted price a martingale.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import DeviceArray, Floats
from ..kernels.device import Kernels
from ..kernels.tables import Draws
from ..models.local_volatility import LocalVolatility
from ..models.market import Market
from .counters import factor_ids
from .layout import Layout

LONGEST_STEP = 1 / 200  # years


@dataclass(frozen=True)
class _Step:
    """The coefficients of one equity's move from a date to the next date, or to the end of a margin period."""

    length: float
    typical: float  # the volatility that the kernels step with
    quanto: float  # the drift per year that each unit of volatility brings
    # typical * (the Brownian move) = end - start - offset - the rate factors at both ends times their weights
    offset: float
    weights: Floats  # [factor, start or end]
    levels: Floats  # [short step]: the volatility at the lowest node
    slopes: Floats  # [short step, gap between nodes]
    ids: np.ndarray  # [short step]


@dataclass(frozen=True)
class LocalSteps:
    """The Euler steps of one equity that has a local volatility."""

    row: int
    factor_rows: list[int]
    nodes: Floats  # the surface's log prices
    steps: list[_Step]
    branches: dict[int, list[_Step]]  # by the branch's first row; each leaves from its step's end

    @classmethod
    def all_of(cls, market: Market, times: Floats, layout: Layout) -> list["LocalSteps"]:
        """Return the steps of each equity in the market that has a local volatility."""
        equities = market.equities.items()
        return [cls._of(market, name, equity.local, times, layout) for name, equity in equities if equity.local]

    @classmethod
    def _of(cls, market: Market, name: str, local: LocalVolatility, times: Floats, layout: Layout) -> "LocalSteps":
        model = market.model
        currency = market.equities[name].currency
        rates = model.rates[currency]
        row = model.equity_row(name)
        rows = model.factor_rows(currency)

        def steps(noise_name: str, starts: Floats, ends: Floats) -> list[_Step]:
            built = []
            for start, end, means in zip(starts.tolist(), ends.tolist(), model.drift(starts, ends), strict=True):
                length = end - start
                count = math.ceil(length / LONGEST_STEP - 1e-9)
                values = np.array([local.row(start + length * (k + 0.5) / count) for k in range(count)])
                slopes = np.diff(values) / np.diff(local.log_prices)
                volatility = float(model.rms_volatilities(start, end)[row])
                quanto = float(model.quanto_drift(row, start, end)) / (volatility * length)
                # Given both ends, the rate's noise adds half a step of its move.
                at_start = rates.loadings(start, end) - rates.decays(start, end) * length / 2
                weights = np.column_stack([at_start, [length / 2] * len(rows)])
                ids = factor_ids([f"{noise_name}.{k}.{name}" for k in range(count)])
                offset = float(means[row] - means[rows].sum() * length / 2)
                built.append(_Step(length, volatility, quanto, offset, weights, values[:, 0], slopes, ids))
            return built

        branches = {
            layout.branch(period): steps("branch.local", times[1:], times[1:] + period)
            for period in layout.margin_periods
        }
        return cls(row, rows, local.log_prices, steps("local", times[:-1], times[1:]), branches)

    def apply(self, kernels: Kernels, state: DeviceArray, draws: Draws, first: int, last: int) -> None:
        """Replace the equity's log prices in `state` by those under its local volatility.

        Call this after `Kernels.advance`, with the same draws and dates.
        """
        seed, stream, mirrored, first_tile = draws

        def moved(
            step: _Step, date: int, start: DeviceArray, end: DeviceArray, uncorrected: DeviceArray
        ) -> DeviceArray:
            """Return the log price at the step's end.

            The log price in `start` is already corrected, and was `uncorrected` when the kernels drew `end`.
            """
            normals = kernels.normals(seed, stream, date, kernels.xp.asarray(step.ids), first_tile, len(state))
            if mirrored:
                normals[..., 1::2] = -normals[..., ::2]
            rise = end[:, self.row] - uncorrected
            noise = rise - step.offset
            for row, (before, after) in zip(self.factor_rows, step.weights.tolist(), strict=True):
                noise -= before * start[:, row] + after * end[:, row]
            accrual = rise - noise - (step.quanto - step.typical / 2) * step.typical * step.length
            return self._euler(step, start[:, self.row].copy(), accrual, noise / step.typical, normals)

        uncorrected = state[:, first, self.row].copy()
        for date in range(first, last):
            now = state[:, date + 1]
            corrected = moved(self.steps[date], date, state[:, date], now, uncorrected)
            uncorrected = now[:, self.row].copy()
            now[:, self.row] = corrected
            for branch, steps in self.branches.items():
                now[:, branch + self.row] = moved(steps[date], date, now, now[:, branch:], uncorrected)

    def _euler(
        self, step: _Step, log_price: DeviceArray, accrual: DeviceArray, motion: DeviceArray, normals: DeviceArray
    ) -> DeviceArray:
        """Take the short Euler steps that make up a step, updating the log price in place, and return it.

        `accrual` is the integral of the rate less the dividend yield, and `motion` the Brownian move, over the whole
        step. `normals` [tile, short step, TILE] is overwritten.
        """
        count = len(step.levels)
        nodes = self.nodes.tolist()
        length = step.length / count
        accrual = accrual / count
        # Shifting the short moves so that they add up to the whole move makes them a Brownian bridge.
        normals *= math.sqrt(length)
        normals += (motion / count + step.quanto * length - normals.mean(axis=1))[:, None]
        for k, (level, slopes) in enumerate(zip(step.levels.tolist(), step.slopes.tolist(), strict=True)):
            volatility = level - sum(slope * low for slope, low in zip(slopes, nodes, strict=False))
            for slope, low, high in zip(slopes, nodes, nodes[1:], strict=False):
                volatility = volatility + log_price.clip(low, high) * slope
            log_price += (normals[:, k] - volatility * (length / 2)) * volatility + accrual
        return log_price
