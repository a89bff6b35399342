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
from .contracts import Contracts, Quote


class HedgedPaths:
    """`block` starts on a tile's edge. Results are float64 tensors."""

    def __init__(
        self, simulator: Simulator, market: Market, cds: Contracts, models: Regressions, block: range, purpose: Purpose
    ) -> None:
        self.simulator = simulator
        self.compiled = simulator.compiled
        self.cds = cds
        self.block = block
        self._sweep, layout = Sweep(self.compiled.times, models), self.compiled.layout
        self._state = simulator.state(block.start, block.stop, purpose, len(self.compiled.times) - 1)
        paths = simulator.allocate(len(block))
        simulator.read(self._state, block.start // self._state.shape[-1], paths, 0)
        self._paths = simulator.margined(paths.take(0, len(block)))
        self.tensor = as_tensor(self._paths.discount[0]).double().new_tensor
        self._model = market.model
        found = self._model.credit_correlations(layout.intensities)
        none = np.zeros(len(self._model.driven_rows))
        by_slot = np.array([*(found.get(name, none) for name in layout.intensities), none])[cds.drivers.rows]
        # For each market factor that is correlated with a driver: its place, its row and correlations [name, slot].
        self._linked = [
            (place, row, self.tensor(by_slot[..., place, None]))
            for place, row in enumerate(self._model.driven_rows.values())
            if by_slot[..., place].any()
        ]

    def snapshot(self, date: int) -> Snapshot:
        return Snapshot.of(self.compiled, self._paths, date)

    def cva(self, now: Snapshot) -> Tensor:
        """[name, path]."""
        return self._sweep.names(replace(now, posted=None), None).cva.double()

    def quote(self, date: int) -> Quote:
        rows = self.compiled.layout.factor_rows(self.compiled.layout.currencies[0])
        factors = as_tensor(self.compiled.rate_factors(self._paths.at(date))[0])[rows].double()
        return self.cds.quote(date, factors, self._intensities(date))

    def volatilities(self, date: int) -> Tensor:
        """[name, slot, path]: the drivers' absolute volatilities."""
        per_root = self.tensor(self.cds.survival.cir.diffusion(1.0)[..., None])
        return self._intensities(date).clamp_(min=0).sqrt_() * per_root

    def loadings(self, now: Snapshot) -> Tensor:
        """[name, slot, path]: d<CVA, W> / dt for each driver's Brownian motion W, at a date after the first.

        The differences span one step's deviation to either side, which is the move that the hedge must meet.
        """
        volatilities = self.volatilities(now.date)
        if not volatilities.any() or now.date == len(self.compiled.times) - 1:
            return torch.zeros_like(volatilities)
        start, end = self.compiled.times[now.date : now.date + 2]
        root = float(np.sqrt(end - start))
        move = (volatilities.square().sum(dim=1).sqrt_() * root).float()
        up = now.intensity + move
        down = (now.intensity - move).clamp_(min=0)
        rise = self.cva(replace(now, intensity=up)) - self.cva(replace(now, intensity=down))
        loadings = volatilities * (rise / (up - down).clamp_(min=1e-12))[:, None]
        deviations = (self._model.rms_volatilities(start, end) * root).tolist()
        for place, row, correlations in self._linked:
            if deviations[row]:
                up, down = (self.cva(self._shifted(now.date, place, sign * deviations[row])) for sign in (1, -1))
                loadings.addcmul_(correlations, (up - down)[:, None], value=1 / (2 * root))
        return loadings

    def _intensities(self, date: int) -> Tensor:
        rows = self.tensor(self.cds.drivers.rows).long()
        return as_tensor(self._paths.intensity[date])[rows].double() * (rows >= 0)[..., None]

    def _shifted(self, date: int, place: int, move: float) -> Snapshot:
        """With one rate factor or log price moved, the book revalued and collateral called. Initial margin stays."""
        compiled = self.compiled
        xp = self.simulator.xp
        now = self._paths.at(date)
        rates = compiled.layout.log_discount
        cell = self._state[:, date, place + (place >= rates)]  # the discount factor's row follows the rates
        kept = cell.copy()
        cell += move
        value = self.simulator.values("value", self._state, date)[None, :, : len(self.block)]
        cell[...] = kept
        if len(compiled.collateral.sets):
            held = xp.empty_like(self._paths.collateral[:2])
            compiled.collateral.fill(held, xp.concatenate([value, value]), date - 1, self._paths.collateral[date - 1])
            now = replace(now, collateral=held[1:])
        moved = Snapshot.of(compiled, replace(now, value=value), date)
        moved.market[place] = moved.market[place] + move if place < rates else moved.market[place] * np.exp(move)
        if (second := place - len(compiled.layout.currencies)) >= 0 and place < rates:  # it is a part of a short rate
            moved.market[compiled.layout.currencies.index(compiled.layout.two_factor_currencies[second])] += move
        return moved
