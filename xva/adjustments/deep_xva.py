"""The deep XVA solver (Gnoatto, Picarelli and Reisinger 2022): each adjustment of one netting set as a BSDE.

The driver is f = c - (r + L) Y and the terminal value is 0. Here c is the running cost, r the short rate, and L the sum
of the intensities of those who must survive. On the run's grid, the discounted costs add up to the sums of `path_sums`.
See "The deep BSDE solver" in docs/methods/learning.md.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats
from ..exposure.paths import Paths
from ..exposure.simulator import Simulator
from ..fitted.bsde.directions import Directions, Equations
from ..fitted.bsde.martingales import Martingales
from ..fitted.bsde.solver import Solution, Solver
from ..kernels.tables import TILE
from ..learning.group import even_share
from ..learning.learner import Learner
from ..learning.model import Arrays
from ..learning.tensors import as_tensor
from ..models.market import Market
from ..models.survival import drivers_of
from ..simulation.counters import Purpose
from .path_sums import PathSum

_PILOT_TILES = 64  # over all workers, for the directions
_BLOCK_CELLS = 2**22  # of the state and the values, simulated at once


class SetEquations:
    """The BSDEs of the netting set at `position` in the compiled book. Paths are counted in tiles of `TILE`."""

    def __init__(
        self,
        simulator: Simulator,
        market: Market,
        position: int,
        margin_period: float,
        path_sums: Sequence[PathSum],
    ) -> None:
        self._simulator = simulator
        self._position = position
        self._path_sums = path_sums
        compiled = simulator.compiled
        self._owner = int(compiled.parties.counterparty_of_set[position])
        party = compiled.parties.counterparties[self._owner]
        bank = compiled.hazards.bank
        names = [*drivers_of(market, [party])[party], *([bank.name] if bank else [])]
        self._martingales = Martingales(compiled, market, names, margin_period)
        self._simulated = [k for k, name in enumerate(compiled.hazards.simulated) if name in names]

    def solver(self, tiles: int, learner: Learner) -> Solver:
        """Return a solver that trains on this worker's share of the first `tiles` tiles."""
        group = learner.group
        share = range(tiles)[even_share(tiles, group.rank, group.size)]
        pilot = share[: math.ceil(_PILOT_TILES / group.size)]
        directions = Directions.of(self.samples(pilot), group)
        return Solver(directions, self.samples(share), learner)

    def sums(self, solutions: Sequence[Arrays], tiles: range) -> Floats:
        """Return the sums from which each adjustment and its standard error follow.

        The shape is [metric, hedged then unhedged, sum then sum of squares]. A hedged sample is the discounted payments
        less the gains Z . dM, and an unhedged one is the payments alone.
        """
        device = as_tensor(self._simulator.xp.zeros(1)).device
        solved = [Solution.from_arrays(arrays, device) for arrays in solutions]
        total = np.zeros((len(solutions), 2, 2))
        for sample in self.samples(tiles):
            for k, (solution, target) in enumerate(zip(solved, sample.targets.double(), strict=True)):
                gains = solution.gains(sample).sum(dim=0)
                both = torch.stack([target - gains, target])
                total[k] += torch.stack([both.sum(dim=1), both.square().sum(dim=1)], dim=1).cpu().numpy()
        return total

    def samples(self, tiles: range) -> Iterator[Equations]:
        """Simulate these tiles lazily, in blocks of bounded memory."""
        compiled = self._simulator.compiled
        cells_per_tile = len(compiled.times) * (compiled.layout.rows + len(compiled.parties.netting_sets)) * TILE
        size = max(_BLOCK_CELLS // cells_per_tile, 1)
        return (self._sample(tiles[first : first + size]) for first in range(0, len(tiles), size))

    def _sample(self, tiles: range) -> Equations:
        simulator = self._simulator
        compiled = self._simulator.compiled
        state = simulator.state(tiles.start * TILE, tiles.stop * TILE, Purpose.DEEP_XVA, len(compiled.times) - 1)
        paths = simulator.allocate(len(tiles) * TILE)
        simulator.read(state, tiles.start, paths, 0)
        simulator.margined(paths)
        sums = [as_tensor(path_sum.along_paths(compiled, paths)) for path_sum in self._path_sums]
        targets = torch.stack([by_set[self._position] for by_set in sums])
        moves, levels = self._martingales.of(state)
        features, guides = self._value_rows(paths)
        # Y is nearly proportional to the survival, so scaling the moves by it spares the networks a product.
        survival = (-as_tensor(paths.hazard)[:-1, self._simulated].sum(dim=1, keepdim=True)).exp()
        guides = torch.cat([guides, moves[:, self._martingales.credit]], dim=1)
        return Equations(targets, moves.mul_(survival), levels, features, guides)

    def _value_rows(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Return the features and the guides that come from the set's value, each [step, row, path].

        The value's change has a drift and payments in it, so it is no martingale move. It only guides the choice of the
        directions in which Z acts.
        """
        value = as_tensor(paths.value)[:, self._position]
        features = [value, value.clamp(min=0), as_tensor(paths.discount)]
        guides = [value.diff(dim=0)]
        for row in np.flatnonzero(self._simulator.compiled.collateral.sets == self._position).tolist():
            unsecured = value - as_tensor(paths.collateral)[:, row]
            features.append(unsecured)
            guides.append((as_tensor(paths.exposure)[:, row] - unsecured)[1:])  # the move over the margin period
        return torch.stack(features, dim=1)[:-1], torch.stack(guides, dim=1)
