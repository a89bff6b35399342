"""The deep XVA solver (Gnoatto, Picarelli and Reisinger 2022): each adjustment of one netting set as a BSDE.

Its driver is f = c - (r + L) Y and it ends at g = 0, with L the intensities of those who must survive. On the run's
grid, the discounted costs c add up to the sums of `path_sums`.
"""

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
    """The equations of the netting set at `position` in the simulator's plan. Paths are counted in tiles."""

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
        """On this worker's share of the first `tiles`."""
        group = learner.group
        share = range(tiles)[even_share(tiles, group.rank, group.size)]
        directions = Directions.of(self.samples(share[: -(-_PILOT_TILES // group.size)]), group)
        return Solver(directions, self.samples(share), learner)

    def sums(self, solutions: Sequence[Arrays], tiles: range) -> Floats:
        """[metric, hedged or not, sum or sum of squares] of the targets: less the gains Z . dM, and alone."""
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
        compiled = self._simulator.compiled
        size = max(
            _BLOCK_CELLS // (len(compiled.times) * (compiled.layout.rows + len(compiled.parties.netting_sets)) * TILE),
            1,
        )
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
        own, guides = self._value_rows(paths)
        # Y is near to proportional to this weight, which spares the networks a product.
        weight = (-as_tensor(paths.hazard)[:-1, self._simulated].sum(dim=1, keepdim=True)).exp()
        guides = torch.cat([guides, moves[:, self._martingales.credit]], dim=1)
        return Equations(targets, moves.mul_(weight), levels, own, guides)

    def _value_rows(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Features and guides. V's change has a drift and payments in it, so it only shows Z where to look."""
        value = as_tensor(paths.value)[:, self._position]
        own = [value, value.clamp(min=0), as_tensor(paths.discount)]
        guides = [value.diff(dim=0)]
        for row in np.flatnonzero(self._simulator.compiled.collateral.sets == self._position).tolist():
            unsecured = value - as_tensor(paths.collateral)[:, row]
            own.append(unsecured)
            guides.append((as_tensor(paths.exposure)[:, row] - unsecured)[1:])  # the move over the margin period
        return torch.stack(own, dim=1)[:-1], torch.stack(guides, dim=1)
