"""A block of paths with the learned CVA on it, and how that CVA moves with each name's CIR drivers."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...adjustments.snapshot import Snapshot
from ...adjustments.sweep import Sweep
from ...exposure.simulator import Simulator
from ...learning.regressions import Regressions
from ...learning.tensors import as_tensor
from ...models.market import Market
from ...simulation.counters import Purpose
from .contracts import CdsContracts, CdsValuation


class HedgedPaths:
    """One block of paths, with what the hedge reads on them as float64 tensors.

    `block` must start at the edge of a tile.
    """

    def __init__(
        self,
        simulator: Simulator,
        market: Market,
        cds: CdsContracts,
        models: Regressions,
        block: range,
        purpose: Purpose,
    ) -> None:
        self.simulator = simulator
        self.compiled = simulator.compiled
        self.cds = cds
        self.block = block
        self._sweep = Sweep(self.compiled.times, models)
        layout = self.compiled.layout
        self._state = simulator.state(block.start, block.stop, purpose, len(self.compiled.times) - 1)
        paths = simulator.allocate(len(block))
        simulator.read(self._state, block.start // self._state.shape[-1], paths, 0)
        self._paths = simulator.margined(paths.take(0, len(block)))
        self.tensor = as_tensor(self._paths.discount[0]).double().new_tensor
        self._model = market.model
        correlations = self._model.credit_correlations(layout.intensities)
        uncorrelated = np.zeros(len(self._model.driven_rows))
        by_slot = np.array([*(correlations.get(name, uncorrelated) for name in layout.intensities), uncorrelated])[
            cds.drivers.rows
        ]
        # For each market factor that is correlated with a driver: its place, its row and correlations [name, slot].
        self._linked = [
            (place, row, self.tensor(by_slot[..., place, None]))
            for place, row in enumerate(self._model.driven_rows.values())
            if by_slot[..., place].any()
        ]

    def snapshot(self, date: int) -> Snapshot:
        return Snapshot.of(self.compiled, self._paths, date)

    def cva(self, now: Snapshot) -> Tensor:
        """Return the learned CVA, [name, path]."""
        return self._sweep.names(replace(now, posted=None), None).cva.double()

    def quote(self, date: int) -> CdsValuation:
        rows = self.compiled.layout.factor_rows(self.compiled.layout.currencies[0])
        factors = as_tensor(self.compiled.rate_factors(self._paths.at(date))[0])[rows].double()
        return self.cds.quote(date, factors, self._intensities(date))

    def volatilities(self, date: int) -> Tensor:
        """Return the drivers' absolute volatilities, [name, slot, path]."""
        per_root = self.tensor(self.cds.survival.cir.diffusion(1.0)[..., None])
        return self._intensities(date).clamp_(min=0).sqrt_() * per_root

    def loadings(self, now: Snapshot) -> Tensor:
        """Return d<CVA, W> / dt for each driver's Brownian motion W, [name, slot, path], at a date after the first.

        The differences span one step's deviation to either side, which is the move that the hedge must meet.
        """
        volatilities = self.volatilities(now.date)
        if not volatilities.any() or now.date == len(self.compiled.times) - 1:
            return torch.zeros_like(volatilities)
        start, end = self.compiled.times[now.date : now.date + 2]
        sqrt_dt = float(np.sqrt(end - start))
        move = (volatilities.square().sum(dim=1).sqrt_() * sqrt_dt).float()
        up = now.intensity + move
        down = (now.intensity - move).clamp_(min=0)
        rise = self.cva(replace(now, intensity=up)) - self.cva(replace(now, intensity=down))
        loadings = volatilities * (rise / (up - down).clamp_(min=1e-12))[:, None]
        deviations = (self._model.rms_volatilities(start, end) * sqrt_dt).tolist()
        for place, row, correlations in self._linked:
            if deviations[row]:
                up, down = (self.cva(self._shifted(now.date, place, sign * deviations[row])) for sign in (1, -1))
                loadings.addcmul_(correlations, (up - down)[:, None], value=1 / (2 * sqrt_dt))
        return loadings

    def _intensities(self, date: int) -> Tensor:
        """Return the CIR drivers, [name, slot, path], with 0 in the empty slots."""
        rows = self.tensor(self.cds.drivers.rows).long()
        return as_tensor(self._paths.intensity[date])[rows].double() * (rows >= 0)[..., None]

    def _shifted(self, date: int, place: int, move: float) -> Snapshot:
        """Return the snapshot with one rate factor or log price moved.

        The book is valued again and collateral is called again, but initial margin stays as it is.
        """
        compiled = self.compiled
        xp = self.simulator.xp
        now = self._paths.at(date)
        rate_count = compiled.layout.log_discount
        cell = self._state[:, date, place + (place >= rate_count)]  # the discount factor's row follows the rates
        unshifted = cell.copy()
        cell += move
        value = self.simulator.values("value", self._state, date)[None, :, : len(self.block)]
        cell[...] = unshifted
        if len(compiled.collateral.sets):
            held = xp.empty_like(self._paths.collateral[:2])
            compiled.collateral.fill(held, xp.concatenate([value, value]), date - 1, self._paths.collateral[date - 1])
            now = replace(now, collateral=held[1:])
        moved = Snapshot.of(compiled, replace(now, value=value), date)
        if place < rate_count:
            moved.market[place] = moved.market[place] + move
        else:
            moved.market[place] = moved.market[place] * np.exp(move)
        second = place - len(compiled.layout.currencies)
        if second >= 0 and place < rate_count:  # a second factor is also a part of its currency's short rate
            moved.market[compiled.layout.currencies.index(compiled.layout.two_factor_currencies[second])] += move
        return moved
