"""Adds the fitted options' values to what the kernels found for the rest of the book."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..arrays import DeviceArray
from ..dates.clock import SAME_TIME
from ..exposure.compiled_book import CompiledBook
from ..kernels.tables import DUE_TABLES, TILE
from ..learning.model import Arrays
from ..learning.tensors import as_tensor, spans
from ..pricing.fitted_options import FIT, TODAY, Held
from ..trades.contracts import Payoff
from .registry import method_for

_BATCH_TILES = 32


class FittedValues:
    """`load` gives a model from its name and number."""

    def __init__(self, compiled: CompiledBook, load: Callable[[str, int], Arrays], gpu: bool = False) -> None:
        assert compiled.fitted
        self._batches = [_Batch(compiled, held, load, gpu) for held in compiled.fitted.held]

    def add(self, name: str, out: DeviceArray, state: DeviceArray, first: int, first_path: int) -> None:
        """To one of the plan's tables [date, column, path], from the date `first` and the path `first_path` on."""
        values = as_tensor(out)[:, :, first_path:]
        rows = as_tensor(state)
        for tiles in spans(len(rows), _BATCH_TILES, rows):
            for batch in self._batches:
                batch.add(name, values[:, :, tiles.start * TILE : tiles.stop * TILE], rows[tiles], first)


class _Batch:
    def __init__(self, compiled: CompiledBook, held: Held, load: Callable[[str, int], Arrays], gpu: bool) -> None:
        assert compiled.fitted
        self._compiled = compiled
        self._fitted = compiled.fitted
        self._held = held
        self._load = load
        layout = compiled.layout
        market = held.problem.market
        self._currency = layout.currencies.index(market.base_currency)
        shares = [compiled.fitted.market.model.equity_row(name) for name in market.equity_names]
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
        """`name` may be that of a table of a step's payments, which counts the options behind the clock's gates."""
        table = next(known for known in self._held.columns if name.startswith(known))
        is_held = self._held.columns[table] >= 0
        margin_period = self._held.problem.margin_period
        for date in range(first, first + len(out)):
            period = margin_period if date and table.endswith("closeout") else 0.0
            if name == table:
                self._add(table, out[date - first], state, date, period, is_held & self._is_live(date, period))
                continue
            start = date if DUE_TABLES[name.removeprefix("trade_")] else date - 1
            if "spike" in name:
                is_due = is_held & ~self._held.unpaid & self._is_live(start, 0.0)
                is_due &= ~self._is_live(start + 1, margin_period)
                if is_due.any():
                    is_paid_soon = self._is_paid(state, start, margin_period, is_due)
                    is_spike = is_paid_soon & ~self._is_paid(state, start, 0.0, is_due)
                    self._add(table, out[date - first], state, date, 0.0, is_due, is_spike)
            elif (is_due := is_held & self._is_live(start, period) & ~self._is_live(start + 1, period)).any():
                is_paid = self._is_paid(state, start, period, is_due)
                self._add(table, out[date - first], state, date, period, is_due, is_paid == (start == date))

    def _cutoffs(self, date: int, period: float) -> np.ndarray:
        """For each option, the time up to which payments have been made."""
        return self._compiled.times[date] + period * ~self._held.unpaid

    def _is_live(self, date: int, period: float) -> np.ndarray:
        tolerance = -SAME_TIME if self._fitted.include_on_date else SAME_TIME
        return self._held.problem.expiry > self._cutoffs(date, period) + tolerance

    def _is_paid(self, state: Tensor, start: int, period: float, is_due: np.ndarray) -> Tensor:
        """[due option, path]: whether the sampled time of the step from `start` comes after the payment."""
        length = self._compiled.times[start + 1] - self._compiled.times[start]
        share = (self._held.problem.expiry - self._cutoffs(start, period)[is_due, None]) / length
        return state[:, start + 1, self._compiled.layout.clock].flatten() > state.new_tensor(ndtri(share.clip(0, 1)))

    def _add(
        self,
        table: str,
        out: Tensor,
        state: Tensor,
        date: int,
        period: float,
        chosen: np.ndarray,
        gate: Tensor | int = 1,
    ) -> None:
        if not len(live := np.flatnonzero(chosen)):
            return
        problem = self._held.problem
        rows = self._state_at(state, date, period)
        index = problem.index(self._compiled.times[date] + period)
        values = self._method.at(self._arrays, index, rows[:-1]) if date else self._today.expand(-1, rows.shape[1])
        values = values[live] * rows.new_tensor(problem.options.quantity[live, None]) * gate
        columns = torch.as_tensor(self._held.columns[table][live], device=out.device)
        out.index_add_(0, columns, values * rows[-1].exp() if self._currency else values)

    def _state_at(self, state: Tensor, date: int, period: float) -> Tensor:
        """[row, path] a period after the date, or at an earlier expiry: as for an option that has a formula, the move
        up to then is the period's or the step's, shrunk to the right variance. A forward's shares are still owed, and
        move on.
        """

        def rows(date: int, period: float = 0.0) -> Tensor:
            return state[:, date, self._rows + self._compiled.layout.branch(period)].transpose(0, 1).flatten(1)

        times = self._compiled.times
        expiry = self._held.problem.expiry
        later = rows(date, period)
        if expiry > times[date] + period - SAME_TIME or self._held.problem.payoff == Payoff.FORWARD:
            return later
        start = date
        end = times[date] + period
        last = later
        if expiry < times[date] - SAME_TIME:
            start = date - 1
            end = times[date]
            last = rows(date)
        weights, offsets = self._fitted.market.model.interpolation(self._rows, times[start], expiry, end)
        then = rows(start).lerp(last, later.new_tensor(weights[:, None])) + later.new_tensor(offsets[:, None])
        return torch.cat([then[:-1], later[-1:]])  # the payoff is still owed in its own currency
