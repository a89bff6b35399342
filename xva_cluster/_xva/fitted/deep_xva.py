"""The deep XVA solver (Gnoatto, Picarelli and Reisinger 2022): each adjustment of one netting set as a BSDE.

Its driver is f = c - (r + L) Y and it ends at g = 0, with L the intensities of those who must survive. On the run's
grid, the discounted costs c add up to the sums of `_xva.adjustments.credit_loss`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from xva_cluster._xva.adjustments.credit_loss import credit_loss, funding, own_default_gain
from xva_cluster._xva.adjustments.survival import drivers_of
from xva_cluster._xva.arrays import DeviceArray, Floats
from xva_cluster._xva.fitted.bsde_directions import Directions, Equations
from xva_cluster._xva.fitted.bsde_moves import Martingales
from xva_cluster._xva.fitted.bsde_solver import Solution, Solver
from xva_cluster._xva.kernels.tables import TILE
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.model import Arrays
from xva_cluster._xva.learning.tensors import as_tensor
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.simulation.paths import Paths
from xva_cluster._xva.simulation.simulator import Simulator
from xva_cluster._xva.split import even_share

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
        metrics: Sequence[str],
        spreads: Mapping[str, float],
    ) -> None:
        self._simulator, self._position, self.metrics, plan = simulator, position, metrics, simulator.plan
        self._owner = int(plan.parties.counterparty_of_set[position])
        party, bank = plan.parties.counterparties[self._owner], plan.hazards.bank
        names = [*drivers_of(market, [party])[party], *([bank.name] if bank else [])]
        self._martingales = Martingales(plan, market, names, margin_period)
        self._simulated = [k for k, name in enumerate(plan.hazards.simulated) if name in names]
        self._sums: dict[str, Callable[[Paths], DeviceArray]] = {
            "cva": lambda paths: credit_loss(plan, paths),
            "dva": lambda paths: own_default_gain(plan, paths),
            "fca": lambda paths: funding(plan, paths, spreads["fca"], 1),
            "fba": lambda paths: funding(plan, paths, spreads["fba"], -1),
        }

    def solver(self, tiles: int, learner: Learner) -> Solver:
        """On this worker's share of the first `tiles`."""
        group = learner.group
        share = range(tiles)[even_share(tiles, group.rank, group.size)]
        directions = Directions.of(self.samples(share[: -(-_PILOT_TILES // group.size)]), group)
        return Solver(directions, self.samples(share), learner)

    def sums(self, solutions: Sequence[Arrays], tiles: range) -> Floats:
        """[metric, hedged or not, sum or sum of squares] of the targets: less the gains Z . dM, and alone."""
        device = as_tensor(self._simulator.xp.zeros(1)).device
        solved, total = [Solution.from_arrays(arrays, device) for arrays in solutions], np.zeros((len(solutions), 2, 2))
        for sample in self.samples(tiles):
            for k, (solution, target) in enumerate(zip(solved, sample.targets.double(), strict=True)):
                gains = solution.gains(sample).sum(dim=0)
                both = torch.stack([target - gains, target])
                total[k] += torch.stack([both.sum(dim=1), both.square().sum(dim=1)], dim=1).cpu().numpy()
        return total

    def samples(self, tiles: range) -> Iterator[Equations]:
        plan = self._simulator.plan
        size = max(_BLOCK_CELLS // (len(plan.times) * (plan.layout.rows + len(plan.parties.netting_sets)) * TILE), 1)
        return (self._sample(tiles[first : first + size]) for first in range(0, len(tiles), size))

    def _sample(self, tiles: range) -> Equations:
        simulator, plan = self._simulator, self._simulator.plan
        state = simulator.state(tiles.start * TILE, tiles.stop * TILE, Purpose.DEEP_XVA, len(plan.times) - 1)
        paths = simulator.allocate(len(tiles) * TILE)
        simulator.read(state, tiles.start, paths, 0)
        simulator.margined(paths)
        targets = torch.stack([as_tensor(self._sums[metric](paths))[self._position] for metric in self.metrics])
        moves, levels = self._martingales.of(state)
        own, guides = self._value_rows(paths)
        # Y is near to proportional to this weight, which spares the networks a product.
        weight = (-as_tensor(paths.hazard)[:-1, self._simulated].sum(dim=1, keepdim=True)).exp()
        guides = torch.cat([guides, moves[:, self._martingales.credit]], dim=1)
        return Equations(targets, moves.mul_(weight), levels, own, guides)

    def _value_rows(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Features and guides. V's change has a drift and payments in it, so it only shows Z where to look."""
        value = as_tensor(paths.value)[:, self._position]
        own, guides = [value, value.clamp(min=0), as_tensor(paths.discount)], [value.diff(dim=0)]
        for row in np.flatnonzero(self._simulator.plan.collateral.sets == self._position).tolist():
            unsecured = value - as_tensor(paths.collateral)[:, row]
            own.append(unsecured)
            guides.append((as_tensor(paths.exposure)[:, row] - unsecured)[1:])  # the move over the margin period
        return torch.stack(own, dim=1)[:-1], torch.stack(guides, dim=1)
