"""The martingale moves dM of the simulated state, each with a mean of 0 given the step's start.

They stand for the Brownian increments of Mekkaoui 2024, eq. (5.22). See "The deep BSDE solver" in
docs/methods/learning.md.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arrays import DeviceArray
from ...exposure.compiled_book import CompiledBook
from ...learning.tensors import as_tensor
from ...models.market import Market


class Moves(NamedTuple):
    """The moves and levels, each [step, row, path]. A margin period's moves follow the others, and have no levels."""

    moves: Tensor
    levels: Tensor  # of the same factors, at the step's start


class Martingales:
    """Extracts the martingale moves from simulated states.

    Rate factors, ln FX and CIR intensities move by their next value less its conditional mean in the step tables. An
    equity moves by the change in its gain D FX S exp(q t), which is a martingale under a local volatility too. A factor
    with no volatility is left out: its move would be rounding alone, the same on every path, and so a bias.
    """

    def __init__(
        self, compiled: CompiledBook, market: Market, names: Collection[str] = (), margin_period: float = 0.0
    ) -> None:
        """Include the intensities of `names` only. With a margin period, the moves over it are added."""
        layout = compiled.layout
        steps = compiled.steps
        self._layout = layout
        self._times = compiled.times
        self._period = margin_period
        entry_rows = np.repeat(np.arange(len(steps.starts) - 1), np.diff(steps.starts.astype(int)))
        is_noise = steps.columns >= layout.gaussians
        width = layout.log_fx.stop
        self._linear = [row for row in range(width) if row != layout.log_discount and row in entry_rows[is_noise]]
        self._means = {}
        for first in {0, layout.branch(margin_period)}:
            rows = np.searchsorted(steps.out_rows, first + np.array(self._linear, dtype=int))
            carry = np.zeros((len(steps.drift), len(rows), width), dtype=np.float32)
            entries = np.flatnonzero(np.isin(entry_rows, rows) & ~is_noise)
            places = np.searchsorted(rows, entry_rows[entries])
            carry[:, places, steps.columns[entries]] = steps.coefficients[:, entries]
            self._means[first] = steps.drift[:, rows, None], carry

        shares = enumerate((market.equities[name] for name in layout.equities), layout.log_equity.start)
        volatilities = market.model.rms_volatilities(0.0, compiled.times[-1])
        moving = {row: share for row, share in shares if volatilities[row] or share.local}
        self._equities = list(moving)
        self._yields = np.array([share.dividend_yield for share in moving.values()])
        self._currencies = [layout.currencies.index(share.currency) for share in moving.values()]
        cir = [k for k, name in enumerate(layout.intensities) if name in names and steps.cir[:, k, 2:4].any()]
        self._intensities = [layout.intensity.start + k for k in cir]
        self._cir_means = steps.cir[:, cir, :2]

    @property
    def credit(self) -> slice:
        """Return the rows of the moves that belong to intensities."""
        first = len(self._linear) + len(self._equities)
        return slice(first, first + len(self._intensities))

    def of(self, state: DeviceArray) -> Moves:
        """Return the moves of the kernels' state [tile, date, row, TILE], over as many dates as it has."""
        rows = as_tensor(state).permute(1, 2, 0, 3)
        market = rows[:, : self._layout.gaussians].flatten(2)
        credit = rows[:, self._intensities].flatten(2)
        innovation = self._innovation(0, market[:-1], market[1:])
        gains = self._gains(market, 0.0)
        intercept, decay = market.new_tensor(self._cir_means[: len(rows) - 1, :, :, None]).unbind(2)
        moves = [innovation, gains.diff(dim=0), credit[1:] - intercept - decay * credit[:-1]]
        if first := self._layout.branch(self._period):
            branch = rows[:, first : first + self._layout.gaussians].flatten(2)
            branch_innovation = self._innovation(first, market[:-1], branch[1:])
            moves += [branch_innovation - innovation, self._gains(branch, self._period)[1:] - gains[1:]]
        levels = [market[:-1, self._linear + self._equities], credit[:-1]]
        return Moves(torch.cat(moves, dim=1), torch.cat(levels, dim=1))

    def _innovation(self, first: int, before: Tensor, after: Tensor) -> Tensor:
        """Return the linear factors less their conditional means, for the market whose rows start at `first`."""
        drift, carry = (before.new_tensor(table[: len(before)]) for table in self._means[first])
        return after[:, self._linear] - torch.baddbmm(drift, carry, before[:, : carry.shape[2]])

    def _gains(self, market: Tensor, period: float) -> Tensor:
        """Return the gains D FX S exp(q t) [date, equity, path], from the Gaussian rows a `period` after each date."""
        deflators = market[:, self._layout.log_discount : self._layout.log_fx.stop].clone()  # by currency
        deflators[:, 1:] += deflators[:, :1]
        paid = market.new_tensor(np.outer(self._times[: len(market)] + period, self._yields)[:, :, None])
        return deflators[:, self._currencies].add_(paid).add_(market[:, self._equities]).exp_()
