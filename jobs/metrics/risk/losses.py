"""One case's losses under each proxy, their risk measures, and the hedges with their backtests."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.learning.model import Model
from xva_cluster._xva.risk.hedges import BASIS_RISK, least_squares_hedge, shortfall_hedge
from xva_cluster._xva.risk.measures import HEDGE_LEVEL, backtest, proxy_free_backtest, tail_measures, twin_error
from xva_cluster._xva.risk.proxies import Constants, Taylor, fits_for, proxy_features
from xva_cluster._xva.risk.scenarios import Sample, Scenarios
from xva_cluster._xva.risk.sensitivities.instruments import Instruments

from ...stages.context import context_of
from .cases import Arrays, Case


@dataclass(frozen=True)
class Today:
    """This is what the cases take from today's sensitivities and calibration."""

    taylor: Taylor
    constants: Constants
    instruments: Instruments
    slopes: Floats  # [instrument, constant]: the derivatives of the prices in the model constants
    bump_hedge: Floats  # [instrument]


def measure(worker: Worker, case: Case, today: Today) -> Arrays:
    """Return `rows`, which is the JSON of the case's rows by table, and the `positions` [hedge, instrument]."""
    return case.checkpoints(context_of(worker)).load_or_compute(
        "result", 0, lambda: _Losses(worker, case, today).result()
    )


class _Losses:
    """This measures one case. It draws the scenarios again block by block, which costs little beside their labels."""

    def __init__(self, worker: Worker, case: Case, today: Today) -> None:
        self.worker = worker
        self.case = case
        self.today = today
        self.horizon = case.horizon(worker)
        self.proxies = case.settings.chosen("proxies", case.mode)
        self.hedges = case.settings.chosen("hedges", case.mode)
        self.device = self.horizon.centre.realised.device
        checkpoints = case.checkpoints(context_of(worker))
        self.models = {
            name: Model.from_arrays(checkpoints.load(name, 0), self.device) for name in fits_for(self.proxies)
        }
        self.levels = torch.zeros((), device=self.device)
        self.cva = 0.0
        if case.mode == "run_off":
            sums = np.sum([case.labels(worker, block)["sums"] for block in case.blocks], axis=0)
            levels, weights, expected = sums / case.settings.paths
            # The levels' noise is in both CVA_t and CVA_0, so it cancels.
            self.levels = self._tensor(levels[:, None])
            self.cva = float(expected.sum() + levels @ weights)

    def result(self) -> Arrays:
        case = self.case
        spec = self.case.settings.spec
        hedged = self.case.settings.hedged_proxy(self.case.mode)
        positions = self._positions(hedged) if hedged and self.hedges else np.zeros((0, len(self.today.instruments)))
        fresh = self._fresh(case.blocks, positions)
        nested = self._fresh(case.nested_blocks, positions)
        inner = [case.inner(self.worker, block) for block in case.nested_blocks]
        means = np.concatenate([block["mean"] for block in inner])
        variances = np.concatenate([block["variance"] for block in inner])
        means += nested["known"]
        rows: dict[str, list[dict[str, Any]]] = {"risk": [], "hedge_backtest": []}
        for name in self.proxies:
            if name == "nested":
                losses = means
                square_errors = variances
            else:
                losses = fresh[name]
                # Taking off the nested mean's variance leaves an unbiased estimate of the proxy's square error.
                square_errors = (nested[name] - means) ** 2 - variances
            measures = tail_measures(losses, spec.var_level, spec.es_level) | twin_error(square_errors)
            rows["risk"].append({"proxy": name, **measures, "paths": len(losses)})
        if hedged and self.hedges:
            for name, gains, nested_gains in zip(["none", *self.hedges], fresh["gains"], nested["gains"], strict=False):
                measures = backtest(fresh[hedged], fresh[hedged] - gains)
                measures |= proxy_free_backtest(means, means - nested_gains, variances)
                rows["hedge_backtest"].append({"hedge": name, "proxy": hedged, **measures})
        return {"rows": np.array(json.dumps(rows)), "positions": positions}

    def _positions(self, proxy: str) -> Floats:
        """Return the positions [hedge, instrument], fitted to this proxy's loss on the training scenarios."""
        if self.hedges == ["bump"]:
            return self.today.bump_hedge[None]
        gains = torch.empty(len(self.today.instruments), self.case.settings.paths, device=self.device)
        learned, simulated = np.empty((2, self.case.settings.paths))
        for scenarios, moves, known in self._drawn(self.case.blocks, Sample.TRAINING):
            paths = slice(scenarios.block.start, scenarios.block.stop)
            gains[:, paths] = self._tensor(self._gains(scenarios, moves))
            learned[paths] = known + self._change(proxy, scenarios)
            if "ls" in self.hedges:
                simulated[paths] = known + self.case.labels(self.worker, scenarios.block)["labels"].sum(
                    axis=0, dtype=float
                )
        fits = {
            "bump": lambda: self._tensor(self.today.bump_hedge),
            "ple": lambda: least_squares_hedge(gains, self._tensor(learned), SoloGroup(), BASIS_RISK),
            "ec": lambda: shortfall_hedge(gains, self._tensor(learned), SoloGroup(), HEDGE_LEVEL, BASIS_RISK),
            "ls": lambda: least_squares_hedge(gains, self._tensor(simulated), SoloGroup(), BASIS_RISK),
        }
        return np.stack([fits[name]().cpu().numpy() for name in self.hedges])

    def _fresh(self, blocks: Sequence[range], positions: Floats) -> dict[str, Floats]:
        """Return the losses [path] on these blocks of fresh scenarios, by proxy.

        There are also `known`, the part of them that needs no proxy, and the `gains` [hedge, path] of no hedge and then
        of each hedge.
        """
        by_block = []
        for scenarios, moves, known in self._drawn(blocks, Sample.FRESH):
            losses = {name: known + self._change(name, scenarios) for name in self.proxies if name != "nested"}
            gains = np.zeros((1 + len(positions), len(known)))
            if len(positions):
                gains[1:] = positions @ self._gains(scenarios, moves)
            by_block.append(losses | {"known": known, "gains": gains})
        return {name: np.concatenate([block[name] for block in by_block], axis=-1) for name in by_block[0]}

    def _drawn(self, blocks: Sequence[range], sample: Sample) -> Iterator[tuple[Scenarios, Floats, Floats]]:
        """Yield each block's scenarios, the moves of the model constants, and the loss that needs no proxy."""
        for block in blocks:
            scenarios = self.horizon.scenarios(block, sample)
            moves = self.today.constants.moves(self.horizon.simulator, self.case.time, block, sample)
            known = (scenarios.weighed(self.levels) + scenarios.realised).cpu().numpy() - self.cva
            yield scenarios, moves, known + self.today.constants.deltas @ moves

    def _change(self, proxy: str, scenarios: Scenarios) -> Floats:
        """Return the proxy's estimate [path] of the change in CVA."""
        if proxy == "taylor":
            return self.today.taylor.change(self.horizon, scenarios)
        changes = self.models[proxy].predict(proxy_features(proxy, self.horizon, scenarios, self.models))
        return scenarios.weighed(changes[:, 0, 0]).cpu().numpy()

    def _gains(self, scenarios: Scenarios, moves: Floats) -> Floats:
        """Return the gain [instrument, path] on one unit of each instrument."""
        return self.horizon.gains(self.today.instruments, scenarios) + self.today.slopes @ moves

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)
