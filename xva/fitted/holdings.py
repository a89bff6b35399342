"""Adds the fitted options' values to what the kernels found for the rest of the book."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..arrays import DeviceArray
from ..dates.clock import SAME_TIME
from ..exposure.compiled_book import CompiledBook, table_kind
from ..kernels.tables import TILE
from ..learning.model import Arrays
from ..learning.tensors import as_tensor, spans
from ..pricing.fitted_options import FIT, TODAY, FittedHolding
from ..trades.contracts import Payoff
from .registry import method_for

_BATCH_TILES = 32


class FittedValues:
    """Values the fitted options of a compiled book on a run's paths. `load` gives a model by name and number."""

    def __init__(self, compiled: CompiledBook, load: Callable[[str, int], Arrays], gpu: bool = False) -> None:
        assert compiled.fitted
        self._batches = [_Batch(compiled, held, load, gpu) for held in compiled.fitted.held]

    def add(self, name: str, out: DeviceArray, state: DeviceArray, first: int, first_path: int) -> None:
        """Add the options' values to `out` [date, column, path], the values of the compiled book's table `name`.

        The first date of `out` is `first`, and the state's paths start at its path `first_path`.
        """
        values = as_tensor(out)[:, :, first_path:]
        rows = as_tensor(state)
        for tiles in spans(len(rows), _BATCH_TILES, rows):
            for batch in self._batches:
                batch.add(name, values[:, :, tiles.start * TILE : tiles.stop * TILE], rows[tiles], first)


class _Batch:
    """The book's positions in the options of one problem, which share a fit."""

    def __init__(
        self, compiled: CompiledBook, held: FittedHolding, load: Callable[[str, int], Arrays], gpu: bool
    ) -> None:
        assert compiled.fitted
        self._compiled = compiled
        self._fitted = compiled.fitted
        self._held = held
        self._load = load
        layout = compiled.layout
        market = held.problem.market
        self._currency = layout.currencies.index(market.base_currency)
        shares = [compiled.fitted.market.model.equity_row(name) for name in market.equity_names]
        # The state's rows of the fit's inputs, and then that of ln FX, which is used only for a foreign currency.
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
        """Add these options' values to `out` [date, column, path], whose first date is `first`.

        `name` may be one of the DUE_TABLES. Those count only the options that pay within a step, and only on the paths
        whose sampled time falls on the right side of the payment.
        """
        kind = table_kind(name)
        table = kind.whole_table
        is_held = self._held.columns[table] >= 0
        margin_period = self._held.problem.margin_period
        for date in range(first, first + len(out)):
            period = margin_period if date and kind.quantity == "closeout" else 0.0
            if kind.part == "whole":
                self._add(table, out[date - first], state, date, period, is_held & self._is_live(date, period))
                continue
            start = date if kind.at_start else date - 1
            if kind.part == "spike":
                is_due = is_held & ~self._held.unpaid & self._is_live(start, 0.0)
                is_due &= ~self._is_live(start + 1, margin_period)
                if is_due.any():
                    is_paid_soon = self._is_paid(state, start, margin_period, is_due)
                    is_spike = is_paid_soon & ~self._is_paid(state, start, 0.0, is_due)
                    self._add(table, out[date - first], state, date, 0.0, is_due, is_spike)
            else:
                is_due = is_held & self._is_live(start, period) & ~self._is_live(start + 1, period)
                if is_due.any():
                    is_paid = self._is_paid(state, start, period, is_due)
                    # A table at the step's start counts the options that are paid, and one at its end those still owed.
                    is_counted = is_paid if start == date else ~is_paid
                    self._add(table, out[date - first], state, date, period, is_due, is_counted)

    def _cutoffs(self, date: int, period: float) -> np.ndarray:
        """Return, for each option, the time up to which payments have been made."""
        return self._compiled.times[date] + period * ~self._held.unpaid

    def _is_live(self, date: int, period: float) -> np.ndarray:
        """Return whether each option is still to be paid, a `period` after the date."""
        tolerance = -SAME_TIME if self._fitted.include_on_date else SAME_TIME
        return self._held.problem.expiry > self._cutoffs(date, period) + tolerance

    def _is_paid(self, state: Tensor, start: int, period: float, is_due: np.ndarray) -> Tensor:
        """Return whether the sampled time of the step from `start` comes after the payment: [due option, path]."""
        length = self._compiled.times[start + 1] - self._compiled.times[start]
        fraction = (self._held.problem.expiry - self._cutoffs(start, period)[is_due, None]) / length
        return state[:, start + 1, self._compiled.layout.clock].flatten() > state.new_tensor(ndtri(fraction.clip(0, 1)))

    def _add(
        self,
        table: str,
        out: Tensor,
        state: Tensor,
        date: int,
        period: float,
        chosen: np.ndarray,
        is_counted: Tensor | int = 1,
    ) -> None:
        """Add the `chosen` options' values in base currency, a `period` after the date, where `is_counted`."""
        live = np.flatnonzero(chosen)
        if not len(live):
            return
        problem = self._held.problem
        rows = self._state_at(state, date, period)
        index = problem.index(self._compiled.times[date] + period)
        values = self._method.at(self._arrays, index, rows[:-1]) if date else self._today.expand(-1, rows.shape[1])
        values = values[live] * rows.new_tensor(problem.options.quantity[live, None]) * is_counted
        columns = torch.as_tensor(self._held.columns[table][live], device=out.device)
        out.index_add_(0, columns, values * rows[-1].exp() if self._currency else values)

    def _state_at(self, state: Tensor, date: int, period: float) -> Tensor:
        """Return the state [row, path] a period after the date, or at the expiry if that is earlier.

        As for an option that has a formula, the move up to the expiry is the period's or the step's, shrunk to the
        right variance. A forward's shares are still owed after its expiry, so they go on moving.
        """

        def rows(date: int, period: float = 0.0) -> Tensor:
            return state[:, date, self._rows + self._compiled.layout.branch(period)].transpose(0, 1).flatten(1)

        times = self._compiled.times
        expiry = self._held.problem.expiry
        after_period = rows(date, period)
        if expiry > times[date] + period - SAME_TIME or self._held.problem.payoff == Payoff.FORWARD:
            return after_period
        start = date
        end = times[date] + period
        at_end = after_period
        if expiry < times[date] - SAME_TIME:
            start = date - 1
            end = times[date]
            at_end = rows(date)
        weights, offsets = self._fitted.market.model.interpolation(self._rows, times[start], expiry, end)
        at_expiry = rows(start).lerp(at_end, at_end.new_tensor(weights[:, None])) + at_end.new_tensor(offsets[:, None])
        return torch.cat([at_expiry[:-1], after_period[-1:]])  # the payoff is still owed in its own currency
