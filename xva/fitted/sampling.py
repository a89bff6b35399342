"""A problem's paths, from the ordinary simulator."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arrays import DeviceArray
from ..exposure.compiled_book import compile_paths
from ..exposure.simulator import Simulator
from ..kernels.tables import TILE
from ..learning.group import Group, even_share
from ..learning.tensors import as_tensor
from ..pricing.book import Valuation
from ..pricing.fitted_options import Problem
from ..simulation.counters import Purpose, factor_ids, stream
from ..trades.book import BookSummary, Parties

_HEAD_START = 0.25  # of the option's life: the starts are spread as that much time would spread them
_BATCH_BYTES = 64 * 2**20
_MOST_TILES = 64
_TODAY, _OUTER, _INNER = range(3)  # replicas of Purpose.PRICING_CHECK


class Sample(NamedTuple):
    """A batch of paths over a problem's times."""

    inputs: Tensor  # [time, input, path]: log prices, then rate factors
    discount: Tensor  # [time, path]: exp(-int r) from the start
    state: DeviceArray  # the kernels' [tile, time, row, TILE], on the sampler's `compiled`


class Sampler:
    """Simulates a problem's paths in batches of whole tiles. They depend on neither the batches nor the workers."""

    def __init__(self, problem: Problem, gpu: bool = False) -> None:
        none = np.zeros(0, dtype=np.int64)
        market = problem.market
        empty = BookSummary(Parties((), (), none), none, np.zeros(0), np.zeros(0))
        self.problem = problem
        self.compiled = compile_paths(market, empty, problem.times, problem.seed, Valuation())
        self.simulator = Simulator(self.compiled, gpu)
        layout = self.compiled.layout
        self.tiles = -(-problem.settings.paths // TILE)
        self.rows = [*range(layout.log_equity.start, layout.log_equity.stop), *range(layout.log_discount)]
        self._batch = min(max(_BATCH_BYTES // (4 * len(problem.times) * layout.rows * TILE), 1), _MOST_TILES)
        spread = market.model.transition(np.zeros(1), np.array([_HEAD_START * problem.expiry])).noise[0]
        spread[layout.log_discount] = 0
        self._spread = self.simulator.xp.asarray(spread, dtype=np.float32)
        self._ids = self.simulator.xp.asarray(factor_ids([f"start.{name}" for name in market.model.rows]))

    def share(self, group: Group) -> range:
        """Return this worker's training tiles."""
        return range(self.tiles)[even_share(self.tiles, group.rank, group.size)]

    def training(self, tiles: range, spread: bool = True) -> Iterator[Sample]:
        """Yield training paths. With `spread` their starts are scattered, to cover a range of states at early times."""
        counter = stream(Purpose.PRICING)
        for batch in self._batches(tiles):
            state = self.simulator.initial_state(len(batch))
            if spread:
                normals = self.simulator.kernels.normals(
                    self.compiled.seed, counter, 0, self._ids, batch.start, len(batch)
                )
                state[:, 0] += self._spread @ normals
            yield self._advanced(state, counter, batch, 0)

    def fresh(self) -> Iterator[Sample]:
        """Yield as many paths again, from today's state and independent of the training paths."""
        for batch in self._batches(range(self.tiles)):
            yield self._advanced(
                self.simulator.initial_state(len(batch)), stream(Purpose.PRICING_CHECK, _TODAY), batch, 0
            )

    def states(self, tiles: int) -> Tensor:
        """Return the inputs [time, input, path] of a third set of paths from today's state, to judge a fit on."""
        counter = stream(Purpose.PRICING_CHECK, _OUTER)
        start = self.simulator.initial_state(tiles)
        return self._advanced(start, counter, range(tiles), 0).inputs

    def onward(self, index: int, inputs: Tensor, tiles: int, purpose: Purpose) -> Iterator[Sample]:
        """Yield continuations from the time `index`, each tile from the same states [input, TILE or 1].

        Earlier times hold today's state.
        """
        for batch in self._batches(range(tiles)):
            state = self.simulator.initial_state(len(batch))
            state[:, 1 : index + 1] = state[:, :1]
            as_tensor(state)[:, index, self.rows] = inputs.float()
            yield self._advanced(state, stream(purpose, _INNER), batch, index)

    def _batches(self, tiles: range) -> Iterator[range]:
        return (tiles[first : first + self._batch] for first in range(0, len(tiles), self._batch))

    def _advanced(self, state: DeviceArray, counter: int, tiles: range, first: int) -> Sample:
        self.simulator.advance(state, counter, tiles.start, first, len(self.compiled.times) - 1)
        rows = as_tensor(state).permute(1, 2, 0, 3)
        return Sample(rows[:, self.rows].flatten(2), rows[:, self.compiled.layout.log_discount].flatten(1).exp(), state)
