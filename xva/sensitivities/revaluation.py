"""Partial revaluation: the change in each path's CVA under a bump, from only what the bump moves.

A bump steps again the rows of the state that it changes, values again the pieces of the book that read them, and
rescales those whose FX rate alone has moved. The result is a full rerun's on the same random numbers, to rounding, so
it holds across margin calls and exercise boundaries, where a pathwise derivative would miss the jumps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import ModuleType

import numpy as np

from xva.arrays import DeviceArray, to_host
from xva.kernels.device import expm1, kernels_for, weighted_excess
from xva.kernels.tables import TILE, StepTables, ValueTables
from xva.market.market import Market
from xva.sensitivities.parameters import REPLICATES, Bump
from xva.sensitivities.pieces import Piece
from xva.sensitivities.steps import moved_rows, restricted
from xva.sensitivities.survival import Creditors, DefaultWeights
from xva.simulation.counters import Purpose, stream
from xva.simulation.plan import Plan
from xva.simulation.transition import step_tables

Part = tuple[Piece, str]  # with the name of one of its tables, `value` or `closeout`
Compiled = Mapping[Part, ValueTables]
_KEPT_BYTES = 384 * 2**20  # of the pieces' values on a batch


@dataclass(frozen=True)
class Move:
    """Some bumps together, ready for the kernels."""

    steps: StepTables | None  # of the rows that move
    rows: Sequence[int]
    revalued: Mapping[Part, Sequence[tuple[ValueTables, int]]]  # with their widest bases; their changes add up
    rescaled: Sequence[Part]
    weights: DefaultWeights | None


class Revaluer:
    """The `plan`'s layout has no intensities, and the `base` tables were compiled for it."""

    def __init__(self, market: Market, plan: Plan, base: Compiled, gpu: bool = False) -> None:
        self.market, self.plan, self.kernels = market, plan, kernels_for(gpu)
        self.xp, self._creditors = self.kernels.xp, Creditors(market, plan)
        self.tables = {part: self._loaded(own) for part, own in base.items()}
        self._reads = {part: set(np.unique(own.cells % plan.layout.rows).tolist()) for part, own in base.items()}
        self.steps = StepTables(*map(self.xp.asarray, plan.steps))
        weights = self._creditors.weights(market, plan.parties.counterparties)
        assert weights
        self.weights = weights.on(self.xp)
        self.tile_bytes = 4 * len(plan.times) * len(plan.parties.netting_sets) * TILE
        self.batch_tiles = max(1, min(self.kernels.batch_bytes // 4 // self.tile_bytes, 16 if self.xp is np else 1024))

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
            return Move(None, [], {}, [], weights)

        steps = step_tables(market, plan.times, plan.layout)
        for bump in (bump for bump, _ in bumps if bump.factor):
            steps.initial[plan.layout.currencies.index(bump.factor or "")] = bump.size
        moved = moved_rows(plan.steps, steps)
        rows, revalued, rescaled = steps.out_rows[moved].tolist(), {}, []
        for (piece, name), own in self.tables.items():
            changed = [self._loaded(tables[piece, name]) for _, tables in bumps if (piece, name) in tables]
            fx_row = plan.layout.log_discount + piece.currency
            has_fx_moved = piece.is_local and piece.currency > 0 and fx_row in rows
            if changed or self._reads[piece, name].intersection(rows) or (has_fx_moved and name != "value"):
                revalued[piece, name] = changed or [own]
            elif has_fx_moved:
                rescaled.append((piece, name))
        return Move(StepTables(*map(self.xp.asarray, restricted(steps, moved))), rows, revalued, rescaled, weights)

    def advance(self, state: DeviceArray, steps: StepTables, first_tile: int) -> DeviceArray:
        plan = self.plan
        state[:, 0, : len(steps.initial)] = steps.initial[:, None]
        counter = stream(Purpose.TRAINING)
        self.kernels.advance(state, steps, plan.seed, counter, plan.antithetic, first_tile, 0, len(plan.times) - 1)
        return state

    def _loaded(self, tables: ValueTables) -> tuple[ValueTables, int]:
        return ValueTables(*map(self.xp.asarray, tables)), tables.widest


class Batch:
    """The base on some tiles of the training paths. Arrays are [date, set, path], and CVA's terms start at date 1."""

    def __init__(self, revaluer: Revaluer, tiles: range) -> None:
        self._on, self._tiles, plan = revaluer, tiles, revaluer.plan
        self._state = revaluer.advance(self._new_state(plan.layout.rows), revaluer.steps, tiles.start)
        self._moved = self._state.copy()
        kept = max(_KEPT_BYTES // (revaluer.tile_bytes * len(tiles)), 1)
        self._piece = lru_cache(kept)(lambda part: self._value(part, revaluer.tables[part], self._state))
        self._totals = {name: self._on.xp.zeros(self._shape(name), dtype=np.float32) for name in ("value", "closeout")}
        for part in revaluer.tables:
            self._totals[part[1]] += self._piece(part)
        self._discount, self._weights = self._discounts(self._state), self._default_weights(revaluer.weights)
        self._exposure = self._exposures(self._totals)
        self._loss = weighted_excess(self._exposure, self._discount, self._weights)

    def close(self) -> None:
        """The cache refers back to the batch, which would keep its arrays until a garbage collection."""
        del self._piece

    def change(self, move: Move) -> np.ndarray:
        """[replicate]: the sum over its paths of the change in CVA."""
        xp, exposure, discount = self._on.xp, self._exposure, self._discount
        change = xp.zeros_like(self._loss[:0])
        if move.steps:
            self._on.advance(self._moved, move.steps, self._tiles.start)
            exposure = self._exposures(self._revalued(move))
            discount = self._discounts(self._moved) if self._on.plan.layout.log_discount in move.rows else discount
            for row in move.rows:
                self._moved[:, :, row] = self._state[:, :, row]
            change = weighted_excess(exposure, discount, self._weights) - self._loss
        if move.weights:
            sets = _rows(move.weights.sets, xp)
            own = weighted_excess(exposure[:, sets], discount, self._default_weights(move.weights)) - self._loss[sets]
            if move.steps:
                change[sets] = own
            else:
                change = own
        # A replicate takes two neighbouring paths of each tile, which keeps mirrored pairs together.
        return to_host(change.astype(np.float64).reshape(-1, REPLICATES, TILE // REPLICATES).sum(axis=(0, 2)))

    def _revalued(self, move: Move) -> dict[str, DeviceArray]:
        totals, layout = dict(self._totals), self._on.plan.layout
        for part, changed in move.revalued.items():
            values = self._value(part, changed[0], self._moved)
            for tables in changed[1:]:
                values += self._value(part, tables, self._moved) - self._value(part, self._on.tables[part], self._moved)
            values -= self._piece(part)
            values += totals[part[1]]
            totals[part[1]] = values
        for part in move.rescaled:
            row = layout.log_discount + part[0].currency
            growth = expm1(self._on.xp.ascontiguousarray(_by_date(self._moved[:, :, row] - self._state[:, :, row])))
            values = self._piece(part) * growth[:, None]
            values += totals["value"]
            totals["value"] = values
        return totals

    def _exposures(self, totals: Mapping[str, DeviceArray]) -> DeviceArray:
        collateral = self._on.plan.collateral
        if not len(collateral.sets):
            return totals["value"][1:]
        held = self._on.xp.empty_like(totals["closeout"])
        collateral.fill(held, totals["value"], 0)
        return collateral.merged(totals["value"][1:], totals["closeout"][1:] - held[1:])

    def _discounts(self, state: DeviceArray) -> DeviceArray:
        return self._on.xp.exp(_by_date(state[:, 1:, self._on.plan.layout.log_discount]))

    def _default_weights(self, own: DefaultWeights) -> DeviceArray:
        if own.steps is None:
            return own.along(self._state[:0, 0])
        rows = len(own.steps.initial)
        state = self._on.advance(self._new_state(rows), own.steps, self._tiles.start)
        hazard = state[:, :, rows - len(own.hazards.simulated) :].transpose(1, 2, 0, 3)
        return own.along(hazard.reshape(*hazard.shape[:2], -1))

    def _new_state(self, rows: int) -> DeviceArray:
        return self._on.xp.zeros((len(self._tiles), len(self._on.plan.times), rows, TILE), dtype=np.float32)

    def _shape(self, name: str) -> tuple[int, int, int]:
        plan = self._on.plan
        sets = plan.parties.netting_sets if name == "value" else plan.collateral.sets
        return len(plan.times), len(sets), len(self._tiles) * TILE

    def _value(self, part: Part, tables: tuple[ValueTables, int], state: DeviceArray) -> DeviceArray:
        out = self._on.kernels.empty(self._shape(part[1]))
        self._on.kernels.value(out, state, *tables, 0, 0)
        return out


def _by_date(row: DeviceArray) -> DeviceArray:
    """[date, path] from [tile, date, TILE]."""
    return row.transpose(1, 0, 2).reshape(row.shape[1], -1)


def _rows(sets: np.ndarray, xp: ModuleType) -> slice | DeviceArray:
    """A slice where one will do, as it copies nothing."""
    is_run = sets[-1] - sets[0] == len(sets) - 1
    return slice(int(sets[0]), int(sets[-1]) + 1) if is_run else xp.asarray(sets)
