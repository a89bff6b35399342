"""Partial revaluation: the change in each path's CVA under a bump, from only what the bump moves.

A bump steps again the rows of the state that it changes, values again the pieces of the book that read them, and
rescales those whose FX rate alone has moved. The result is a full rerun's on the same random numbers, to rounding, so
it holds across margin calls and exercise boundaries, where a pathwise derivative would miss the jumps.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from xva_cluster._xva.arrays import DeviceArray
from xva_cluster._xva.kernels.device import kernels_for
from xva_cluster._xva.kernels.tables import DUE_TABLES, TILE, Draws, SamplingTables, StepTables, ValueTables
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.sensitivities.default_weights import Creditors, DefaultWeights
from xva_cluster._xva.sensitivities.parameters import Bump
from xva_cluster._xva.sensitivities.pieces import Piece
from xva_cluster._xva.sensitivities.steps import fixed_shifts, moved_rows, restricted
from xva_cluster._xva.simulation.counters import Purpose, stream
from xva_cluster._xva.simulation.plan import Plan, Tables
from xva_cluster._xva.simulation.sampled_times import sampling_tables
from xva_cluster._xva.simulation.transition import step_tables

Part = tuple[Piece, str]  # with the name of one of its tables, such as `value` or `closeout`
Compiled = Mapping[Part, ValueTables]


@dataclass(frozen=True)
class Move:
    """Some bumps together, ready for the kernels."""

    rows: Sequence[int]  # of the state, that move
    steps: "StepTables | DeviceArray"  # of those rows; or their shifts [row, date, 1], if every path has the same
    revalued: Mapping[Part, Sequence[tuple[ValueTables, int]]]  # with their widest bases; their changes add up
    rescaled: Sequence[Part]
    weights: DefaultWeights | None


class Revaluer:
    """The `plan`'s layout has no intensities, and the `base` tables were compiled for it.

    The accurate rule also needs the run's own tables of these netting sets, for the `timing` of its steps.
    """

    def __init__(self, market: Market, plan: Plan, base: Compiled, timing: Tables, gpu: bool = False) -> None:
        self.market, self.plan, self.kernels = market, plan, kernels_for(gpu)
        self.xp, self._creditors = self.kernels.xp, Creditors(market, plan)
        self.table_names = ["value", "closeout", *(DUE_TABLES if plan.is_accurate else ())]
        if plan.is_accurate:
            self.sampling = SamplingTables(*map(self.xp.asarray, sampling_tables(plan, [timing])))
        self.tables = {part: self._loaded(own) for part, own in base.items()}
        self._reads = {part: set(np.unique(own.cells % plan.layout.rows).tolist()) for part, own in base.items()}
        self.steps = StepTables(*map(self.xp.asarray, plan.steps))
        weights = self._creditors.weights(market, plan.parties.counterparties)
        assert weights
        self.weights = weights.on(self.xp)
        self._buffers: dict[object, DeviceArray] = {}
        self.tile_bytes = 4 * len(plan.times) * len(plan.parties.netting_sets) * TILE
        self.batch_tiles = max(1, min(self.kernels.batch_bytes // 8 // self.tile_bytes, 16 if self.xp is np else 1024))

    def move(self, bumps: Sequence[tuple[Bump, Compiled]]) -> Move:
        """The bumps change different entries of the market. Each comes with the tables that it changes."""
        plan, market = self.plan, reduce(lambda own, pair: pair[0].applied(own), bumps, self.market)
        names = {name for bump, _ in bumps for name in bump.entries.get("credit", ())}
        linked = {
            factor.removeprefix("credit.") for factor in market.correlated_factors if factor.startswith("credit.")
        }
        is_market = any(bump.factor or bump.entries.keys() - {"credit"} for bump, _ in bumps)
        # Correlated names are factorised with the market and with one another, so their normals move with those.
        weights = self._creditors.weights(market, names | linked if is_market or names & linked else names)
        weights = weights and weights.on(self.xp)
        if not is_market:
            return Move([], None, {}, [], weights)

        steps = step_tables(market, plan.times, plan.layout)
        for bump in (bump for bump, _ in bumps if bump.factor):
            steps.initial[list(market.rate_factors).index(bump.factor or "")] = bump.size
        moved = moved_rows(plan.steps, steps)
        rows, revalued, rescaled = steps.out_rows[moved].tolist(), {}, []
        for (piece, name), own in self.tables.items():
            changed = [self._loaded(tables[piece, name]) for _, tables in bumps if (piece, name) in tables]
            fx_row = plan.layout.log_discount + piece.currency
            has_fx_moved = piece.is_local and piece.currency > 0 and fx_row in rows
            if changed or self._reads[piece, name].intersection(rows) or (has_fx_moved and name.startswith("closeout")):
                revalued[piece, name] = changed or [own]
            elif has_fx_moved:
                rescaled.append((piece, name))
        if (shifts := fixed_shifts(plan.steps, steps)) is None:
            return Move(rows, StepTables(*map(self.xp.asarray, restricted(steps, moved))), revalued, rescaled, weights)
        return Move(rows, self.xp.asarray(shifts.T[moved, :, None], dtype=np.float32), revalued, rescaled, weights)

    def advance(self, state: DeviceArray, steps: StepTables, first_tile: int) -> DeviceArray:
        plan = self.plan
        state[:, 0, : len(steps.initial)] = steps.initial[:, None]
        draws = Draws(plan.seed, stream(Purpose.TRAINING), plan.antithetic, first_tile)
        self.kernels.advance(state, steps, draws, 0, len(plan.times) - 1)
        return state

    def buffer(self, name: object, *shape: int) -> DeviceArray:
        """Every batch uses the same memory, as a page fault costs more than the arithmetic on it."""
        if len(self._buffers.get(name, ())) < (size := math.prod(shape)) or name not in self._buffers:
            self._buffers[name] = self.kernels.empty((size,))
        return self._buffers[name][:size].reshape(shape)

    def _loaded(self, tables: ValueTables) -> tuple[ValueTables, int]:
        tables = tables.without_idle_fx()
        return ValueTables(*map(self.xp.asarray, tables)), tables.widest
