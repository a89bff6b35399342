"""Partial revaluation: the change in each path's CVA under a bump, from only what the bump moves.

A bump steps again the rows of the state that it changes, values again the pieces of the book that read them, and
rescales those whose FX rate alone has moved. The result is a full rerun's on the same random numbers, to rounding, so
it holds across margin calls and exercise boundaries, where a pathwise derivative would miss the jumps.

The method is ours; see `partial` in docs/methods/risk.md. This file prepares the bumps, and `batch` runs them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import DeviceArray
from ...exposure.compiled_book import CompiledBook, Tables, table_kind
from ...exposure.sampled_times import sampling_tables
from ...kernels.device import kernels_for
from ...kernels.tables import DUE_TABLES, TILE, Draws, SamplingTables, StepTables, ValueTables
from ...models.market import Market
from ...simulation.counters import Purpose, stream
from ...simulation.transition import step_tables
from .default_weights import CreditDependence, DefaultWeights
from .parameters import Bump
from .pieces import Piece
from .steps import fixed_shifts, moved_rows, restricted

TableKey = tuple[Piece, str]  # a piece and the name of one of its tables, such as `value` or `closeout`
PieceTables = Mapping[TableKey, ValueTables]


@dataclass(frozen=True)
class Move:
    """What some bumps, made together, change in a run, in the form that the kernels take."""

    rows: Sequence[int]  # the rows of the state that move
    steps: "StepTables | DeviceArray"  # of those rows; or their shifts [row, date, 1], if every path has the same
    revalued: Mapping[TableKey, Sequence[tuple[ValueTables, int]]]  # tables and widest basis; changes add up
    rescaled: Sequence[TableKey]  # those in which only the FX rate moves
    weights: DefaultWeights | None  # of the counterparties whose credit moves


class Revaluer:
    """The base's tables and buffers on one device, from which it prepares each `Move`.

    The layout of `compiled` has no intensities, and the `base` tables were compiled for it.

    The accurate rule also needs the run's own tables of these netting sets, for the `timing` of its steps.
    """

    def __init__(
        self, market: Market, compiled: CompiledBook, base: PieceTables, timing: Tables, gpu: bool = False
    ) -> None:
        self.market = market
        self.compiled = compiled
        self.kernels = kernels_for(gpu)
        self.xp = self.kernels.xp
        self._credit_dependence = CreditDependence(market, compiled)
        self.table_names = ["value", "closeout", *(DUE_TABLES if compiled.is_accurate else ())]
        if compiled.is_accurate:
            self.sampling = SamplingTables(*map(self.xp.asarray, sampling_tables(compiled, [timing])))
        self.tables = {part: self._loaded(tables) for part, tables in base.items()}
        self._reads = {
            part: set(np.unique(tables.cells % compiled.layout.rows).tolist()) for part, tables in base.items()
        }
        self.steps = StepTables(*map(self.xp.asarray, compiled.steps))
        weights = self._credit_dependence.weights(market, compiled.parties.counterparties)
        assert weights
        self.weights = weights.on(self.xp)
        self._buffers: dict[object, DeviceArray] = {}
        self.tile_bytes = 4 * len(compiled.times) * len(compiled.parties.netting_sets) * TILE
        self.batch_tiles = max(1, min(self.kernels.batch_bytes // 8 // self.tile_bytes, 16 if self.xp is np else 1024))

    def move(self, bumps: Sequence[tuple[Bump, PieceTables]]) -> Move:
        """Prepare these bumps to be made together.

        They must change different entries of the market. Each comes with the tables that it changes.
        """
        compiled = self.compiled
        market = self.market
        for bump, _ in bumps:
            market = bump.applied(market)
        names = {name for bump, _ in bumps for name in bump.entries.get("credit", ())}
        linked = {
            factor.removeprefix("credit.") for factor in market.correlated_factors if factor.startswith("credit.")
        }
        moves_market = any(bump.factor or bump.entries.keys() - {"credit"} for bump, _ in bumps)
        # Correlated names are factorised with the market and with one another, so their normals move with those.
        weights = self._credit_dependence.weights(market, names | linked if moves_market or names & linked else names)
        weights = weights and weights.on(self.xp)
        if not moves_market:
            return Move([], None, {}, [], weights)

        steps = step_tables(market, compiled.times, compiled.layout)
        for bump, _ in bumps:
            if bump.factor:
                steps.initial[list(market.rate_factors).index(bump.factor)] = bump.size
        moved = moved_rows(compiled.steps, steps)
        rows = steps.out_rows[moved].tolist()
        revalued = {}
        rescaled = []
        for (piece, name), base_tables in self.tables.items():
            changed = [self._loaded(tables[piece, name]) for _, tables in bumps if (piece, name) in tables]
            fx_row = compiled.layout.log_discount + piece.currency
            has_fx_moved = piece.is_local and piece.currency > 0 and fx_row in rows
            is_closeout = table_kind(name).quantity == "closeout"
            if changed or self._reads[piece, name].intersection(rows) or (has_fx_moved and is_closeout):
                revalued[piece, name] = changed or [base_tables]
            elif has_fx_moved:
                rescaled.append((piece, name))
        if (shifts := fixed_shifts(compiled.steps, steps)) is None:
            return Move(rows, StepTables(*map(self.xp.asarray, restricted(steps, moved))), revalued, rescaled, weights)
        return Move(rows, self.xp.asarray(shifts.T[moved, :, None], dtype=np.float32), revalued, rescaled, weights)

    def advance(self, state: DeviceArray, steps: StepTables, first_tile: int) -> DeviceArray:
        """Simulate the training paths in `state`, in place, from today to the last date."""
        compiled = self.compiled
        state[:, 0, : len(steps.initial)] = steps.initial[:, None]
        draws = Draws(compiled.seed, stream(Purpose.TRAINING), compiled.antithetic, first_tile)
        self.kernels.advance(state, steps, draws, 0, len(compiled.times) - 1)
        return state

    def buffer(self, name: object, *shape: int) -> DeviceArray:
        """Return the array of this name, in this shape and with arbitrary contents.

        Every batch uses the same memory, as a page fault costs more than the arithmetic on it.
        """
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = self.kernels.empty((size,))
        return self._buffers[name][:size].reshape(shape)

    def _loaded(self, tables: ValueTables) -> tuple[ValueTables, int]:
        """Return the tables on the device, with the size of their widest basis."""
        tables = tables.without_idle_fx()
        return ValueTables(*map(self.xp.asarray, tables)), tables.widest
