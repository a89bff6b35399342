"""The margin-period P&L at one date: each netting set's value, its deltas, and its moves over the margin period d.

The move is M = V(t + d) + the flows paid in the period - V(t), and the margin is the positive part of its quantile
given the state (Sanglier 2025, eq. (24), with the flows added back). To first order, M is `drift` plus `deviation`
times a standard normal, and the fitted methods learn only what that leaves.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..arrays import DeviceArray
from ..learning.tensors import as_tensor
from ..simulation.counters import Purpose, stream
from .book import MarginBook

_COPY_BYTES = 32 * 2**20  # few paths are copied side by side, to value many moves in one call
_LEAST_RISK = 1e-5  # of the value
_ROUNDING = 2e-7  # of the value with every term's weight made positive: a few times float32's precision


class MarginPeriodPnl:
    """The distribution of every margined set's move from one date, on whole tiles of paths from `first_tile` on.

    Results are [set, path] in base currency, unless stated. The branches of the state are overwritten.
    """

    def __init__(self, book: MarginBook, state: DeviceArray, date: int, first_tile: int) -> None:
        self.book = book
        self.date = date
        self._state = state
        self._first_tile = first_tile
        self._gaussians = as_tensor(state)[:, date, : book.margin.layout.gaussians]
        self._expected = book.carry[date] @ self._gaussians + book.drift[date, :, None]
        self._noise = book.noise[date]

    def first_tile(self) -> "MarginPeriodPnl":
        """Return the same P&L on the first tile of these paths alone."""
        return MarginPeriodPnl(self.book, self._state[:1], self.date, self._first_tile)

    def table(self, name: str) -> Tensor:
        """Evaluate one of the book's tables at this date, as [column, path]."""
        return as_tensor(self.book.simulator.values(name, self._state, self.date))

    @cached_property
    def market(self) -> Tensor:
        """Return the rate factors and the logs of the prices, as [feature, path]."""
        rows = self._gaussians.transpose(0, 1).flatten(1)
        skipped = self.book.margin.layout.log_discount
        return torch.cat([rows[:skipped], rows[skipped + 1 :]])

    @cached_property
    def value(self) -> Tensor:
        return self.table("margin_value")

    @cached_property
    def drift(self) -> Tensor:
        """Return the move that results if the market follows its mean."""
        return self._after_period("margin_end") - self.value

    @cached_property
    def deviation(self) -> Tensor:
        """Return the move's standard deviation to first order, sqrt(delta' covariance delta)."""
        variance = torch.zeros_like(self.value)
        for sets, columns, places, is_real in self.book.groups:
            covariance = self.book.covariance[self.date].take(places) * is_real
            deltas = self._deltas.index_select(0, columns.flatten()).unflatten(0, columns.shape)
            variance[sets] = (covariance @ deltas).mul_(deltas).sum(dim=1)
        return variance.clamp_(min=0).sqrt_()

    @property
    def has_risk(self) -> Tensor:
        """Return whether the move is more than rounding error, which for offsetting trades follows their gross size."""
        size = self.table("margin_size").abs_()
        size = size.maximum(size.mean(dim=1, keepdim=True))  # terms have either sign, so on some paths they cancel
        return self.deviation > torch.maximum(_ROUNDING * size, _LEAST_RISK * self.value.abs())

    def moves(self, purpose: Purpose, count: int, replica: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield `count` moves from each path, in batches.

        A batch is the moves [set, draw, path] and the normals [draw, tile, noise, TILE] that drove them.
        """
        book = self.book
        simulator = self.book.simulator
        tiles = len(self._state)
        copies = min(count, max(1, _COPY_BYTES // self._state.nbytes))
        state = self._state
        if copies > 1:
            state = simulator.kernels.empty((copies * tiles, *state.shape[1:]))
            history = as_tensor(self._state)[:, : self.date + 1]
            as_tensor(state).unflatten(0, (copies, tiles))[:, :, : self.date + 1] = history
        for done in range(0, count, copies):
            draws = np.arange(done, min(done + copies, count), dtype=np.uint64)
            ids = simulator.xp.asarray((book.margin.noise_ids + draws[:, None]).ravel() % np.uint64(2**48))
            normals = simulator.kernels.normals(
                simulator.compiled.seed, stream(purpose, replica), self.date, ids, self._first_tile, tiles
            )
            normals = as_tensor(normals).unflatten(1, (len(draws), -1)).transpose(0, 1)
            used = state[: len(draws) * tiles]
            as_tensor(used)[:, self.date, book.branches] = (self._expected + self._noise @ normals).flatten(0, 1)
            ends = as_tensor(simulator.values("margin_end", used, self.date)).unflatten(1, (len(draws), -1))
            yield ends.sub_(self.value[:, None]), normals

    def sample(self, sets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the training moves and the standard normal of each one's first-order part, both [set, draw, path]."""
        draws = list(self.moves(Purpose.MARGIN_MOVES, self.book.margin.settings.draws))
        moves = torch.cat([batch_moves for batch_moves, _ in draws], dim=1)
        normals = torch.cat([batch_normals for _, batch_normals in draws])
        normals = normals.permute(2, 0, 1, 3).flatten(2)  # [noise, draw, path]
        shocks = torch.tensordot(self._noise, normals, dims=1)
        deviations = self._noise.norm(dim=1)
        linear = torch.zeros_like(moves)
        sizes = torch.zeros_like(self.value)
        for row, owners, columns in self.book.by_row:
            deltas = self._deltas.index_select(0, columns)
            linear.index_add_(0, owners, deltas[:, None] * shocks[row])
            sizes.index_add_(0, owners, deltas.abs_(), alpha=float(deviations[row]))
        # Where the deltas vanish or cancel, their rounding is no guide, and any standard normal serves.
        deviation = self.deviation[:, None]
        return moves[sets], torch.where(deviation > 1e-2 * sizes[:, None], linear.div_(deviation), normals[0])[sets]

    def extremes(self, sets: Tensor, purpose: Purpose, count: int, kept: int, replica: int = 0) -> Tensor:
        """Return the `kept` largest of `count` draws of M and of -M, in falling order: [set, side, path, rank]."""
        pieces: list[Tensor] = []
        for moves, _ in self.moves(purpose, count, replica):
            pieces.append(moves[sets].mT)
            if sum(piece.shape[2] for piece in pieces) >= 4 * kept + 192:
                ordered = _sorted(torch.cat(pieces, dim=2))
                pieces = [ordered[..., :kept], ordered[..., -kept:]]
        ordered = _sorted(torch.cat(pieces, dim=2))
        return torch.stack([ordered[..., -kept:].flip(2), -ordered[..., :kept]], dim=1)

    @cached_property
    def _deltas(self) -> Tensor:
        """Return the deltas [column, path]. Each is the derivative of a set's value by one row of the branches."""
        return self._after_period("margin_deltas")

    def _after_period(self, name: str) -> Tensor:
        """Evaluate a table with the market a margin period later at its conditional mean."""
        as_tensor(self._state)[:, self.date, self.book.branches] = self._expected
        return self.table(name)


def _sorted(values: Tensor) -> Tensor:
    """Sort along the last axis. On a CPU this is done in place by NumPy, which is ten times as fast."""
    if values.is_cuda:
        return values.sort().values
    values.numpy().sort()
    return values
