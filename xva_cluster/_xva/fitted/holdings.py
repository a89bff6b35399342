"""Adds the fitted options' values to what the kernels found for the rest of the book."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xva_cluster._xva.arrays import DeviceArray
from xva_cluster._xva.fitted.method import method_for
from xva_cluster._xva.fitted.plan import FIT, TODAY, Held
from xva_cluster._xva.kernels.tables import TILE
from xva_cluster._xva.learning.model import Arrays
from xva_cluster._xva.learning.tensors import as_tensor, spans
from xva_cluster._xva.market.gaussian_step import drift
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.simulation.plan import Plan
from xva_cluster._xva.trades.contracts import Payoff

_BATCH_TILES = 32


class FittedValues:
    """`load` gives a model from its name and number."""

    def __init__(self, plan: Plan, load: Callable[[str, int], Arrays], gpu: bool = False) -> None:
        assert plan.fitted
        self._batches = [_Batch(plan, held, load, gpu) for held in plan.fitted.held]

    def add(self, name: str, out: DeviceArray, state: DeviceArray, first: int, first_path: int) -> None:
        """To one of the plan's tables [date, column, path], from the date `first` and the path `first_path` on."""
        values, rows = as_tensor(out)[:, :, first_path:], as_tensor(state)
        for tiles in spans(len(rows), _BATCH_TILES, rows):
            for batch in self._batches:
                batch.add(name, values[:, :, tiles.start * TILE : tiles.stop * TILE], rows[tiles], first)


class _Batch:
    def __init__(self, plan: Plan, held: Held, load: Callable[[str, int], Arrays], gpu: bool) -> None:
        assert plan.fitted
        self._plan, self._fitted, self._held, self._load = plan, plan.fitted, held, load
        layout, market = plan.layout, held.problem.market
        self._currency = layout.currencies.index(market.base_currency)
        shares = [layout.log_equity.start + layout.equities.index(name) for name in market.equity_names]
        # The inputs, and last ln FX where the currency is foreign.
        self._rows = np.array(
            [*shares, *layout.factor_rows(market.base_currency), layout.log_discount + self._currency]
        )
        self._method = method_for(held.problem, gpu)

    @cached_property
    def _arrays(self) -> Arrays:
        return self._load(FIT, self._held.number)

    @cached_property
    def _today(self) -> Tensor:
        return self._method.payoffs.tensor(self._load(TODAY, self._held.number)["values"].mean(axis=1, keepdims=True))

    def add(self, name: str, out: Tensor, state: Tensor, first: int) -> None:
        held, problem, times = self._held, self._held.problem, self._plan.times
        for date in range(first, first + len(out)):
            period = problem.margin_period if date and name.endswith("closeout") else 0.0
            cutoff = times[date] + period * ~held.unpaid + (-SAME_TIME if self._fitted.include_on_date else SAME_TIME)
            if not len(live := np.flatnonzero((problem.expiry > cutoff) & (held.columns[name] >= 0))):
                return
            rows, index = self._state_at(state[:, date], date, period), problem.index(times[date] + period)
            values = self._method.at(self._arrays, index, rows[:-1]) if date else self._today.expand(-1, rows.shape[1])
            values = values[live] * rows.new_tensor(problem.options.quantity[live, None])
            columns = torch.as_tensor(held.columns[name][live], device=out.device)
            out[date - first].index_add_(0, columns, values * rows[-1].exp() if self._currency else values)

    def _state_at(self, state: Tensor, date: int, period: float) -> Tensor:
        """[row, path] a period after the date, or at an expiry inside it: as for an option that has a formula, the
        move up to then is the period's, shrunk to the right variance. A forward's shares are still owed, and move on.
        """
        later = state[:, self._rows + self._plan.layout.branch(period)].transpose(0, 1).flatten(1)
        left = self._held.problem.expiry - self._plan.times[date]
        if not period or left > period - SAME_TIME or self._held.problem.payoff == Payoff.FORWARD:
            return later
        share, now = max(left / period, 0.0), state[:, self._rows].transpose(0, 1).flatten(1)
        trend = drift(self._fitted.market, self._plan.times[date : date + 1], np.array([period]))[0, self._rows, None]
        then = now.lerp(later, math.sqrt(share)) + now.new_tensor((share - math.sqrt(share)) * trend)
        return torch.cat([then[:-1], later[-1:]])  # the payoff is still owed in its own currency
