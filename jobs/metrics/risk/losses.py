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
    """What the cases take from the sensitivities and the calibration."""

    taylor: Taylor
    constants: Constants
    instruments: Instruments
    slopes: Floats  # [instrument, constant]
    bump_hedge: Floats  # [instrument]


def measure(worker: Worker, case: Case, today: Today) -> Arrays:
    """`rows`, the JSON of the case's rows by table, and the `positions` [hedge, instrument]."""
    return case.shelf(context_of(worker)).kept("result", 0, lambda: _Losses(worker, case, today).result())


class _Losses:
    """Scenarios are drawn again a block at a time, which costs little beside their labels."""

    def __init__(self, worker: Worker, case: Case, today: Today) -> None:
        self.worker = worker
        self.case = case
        self.today = today
        self.horizon = case.horizon(worker)
        self.proxies, self.hedges = (case.settings.chosen(key, case.mode) for key in ("proxies", "hedges"))
        self.device = self.horizon.centre.realised.device
        shelf = case.shelf(context_of(worker))
        self.models = {n: Model.from_arrays(shelf.load(n, 0), self.device) for n in fits_for(self.proxies)}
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
        means, variances = (np.concatenate([own[name] for own in inner]) for name in ("mean", "variance"))
        means += nested["known"]
        rows: dict[str, list[dict[str, Any]]] = {"risk": [], "hedge_backtest": []}
        for name in self.proxies:
            losses, errors = (
                (means, variances) if name == "nested" else (fresh[name], (nested[name] - means) ** 2 - variances)
            )
            measures = tail_measures(losses, spec.var_level, spec.es_level) | twin_error(errors)
            rows["risk"].append({"proxy": name, **measures, "paths": len(losses)})
        for name, gains, nested_gains in zip(["none", *self.hedges], fresh["gains"], nested["gains"], strict=False):
            if hedged and self.hedges:
                measures = backtest(fresh[hedged], fresh[hedged] - gains)
                measures |= proxy_free_backtest(means, means - nested_gains, variances)
                rows["hedge_backtest"].append({"hedge": name, "proxy": hedged, **measures})
        return {"rows": np.array(json.dumps(rows)), "positions": positions}

    def _positions(self, proxy: str) -> Floats:
        if self.hedges == ["bump"]:
            return self.today.bump_hedge[None]
        gains = torch.empty(len(self.today.instruments), self.case.settings.paths, device=self.device)
        learned, raw = np.empty((2, self.case.settings.paths))
        for scenarios, moves, known in self._drawn(self.case.blocks, Sample.TRAINING):
            own = slice(scenarios.block.start, scenarios.block.stop)
            gains[:, own] = self._tensor(self._gains(scenarios, moves))
            learned[own] = known + self._change(proxy, scenarios)
            if "ls" in self.hedges:
                raw[own] = known + self.case.labels(self.worker, scenarios.block)["labels"].sum(axis=0, dtype=float)
        fits = {
            "bump": lambda: self._tensor(self.today.bump_hedge),
            "ple": lambda: least_squares_hedge(gains, self._tensor(learned), SoloGroup(), BASIS_RISK),
            "ec": lambda: shortfall_hedge(gains, self._tensor(learned), SoloGroup(), HEDGE_LEVEL, BASIS_RISK),
            "ls": lambda: least_squares_hedge(gains, self._tensor(raw), SoloGroup(), BASIS_RISK),
        }
        return np.stack([fits[name]().cpu().numpy() for name in self.hedges])

    def _fresh(self, blocks: Sequence[range], positions: Floats) -> dict[str, Floats]:
        """Each proxy's losses, their `known` part, and the `gains` [hedge, path] of no hedge and then of each."""
        found = []
        for scenarios, moves, known in self._drawn(blocks, Sample.FRESH):
            own = {name: known + self._change(name, scenarios) for name in self.proxies if name != "nested"}
            gains = np.zeros((1 + len(positions), len(known)))
            if len(positions):
                gains[1:] = positions @ self._gains(scenarios, moves)
            found.append(own | {"known": known, "gains": gains})
        return {name: np.concatenate([own[name] for own in found], axis=-1) for name in found[0]}

    def _drawn(self, blocks: Sequence[range], sample: Sample) -> Iterator[tuple[Scenarios, Floats, Floats]]:
        """With the constants' moves, and the part of the loss that needs no proxy."""
        for block in blocks:
            scenarios = self.horizon.scenarios(block, sample)
            moves = self.today.constants.moves(self.horizon.simulator, self.case.time, block, sample)
            known = (scenarios.weighed(self.levels) + scenarios.realised).cpu().numpy() - self.cva
            yield scenarios, moves, known + self.today.constants.deltas @ moves

    def _change(self, proxy: str, scenarios: Scenarios) -> Floats:
        if proxy == "taylor":
            return self.today.taylor.change(self.horizon, scenarios)
        changes = self.models[proxy].predict(proxy_features(proxy, self.horizon, scenarios, self.models))
        return scenarios.weighed(changes[:, 0, 0]).cpu().numpy()

    def _gains(self, scenarios: Scenarios, moves: Floats) -> Floats:
        return self.horizon.gains(self.today.instruments, scenarios) + self.today.slopes @ moves

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)
