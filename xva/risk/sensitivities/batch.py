"""The base's values on a batch of paths, and the change in CVA that each move makes there."""

from collections.abc import Mapping

import numpy as np

from ...arrays import DeviceArray, Floats, to_host
from ...exposure.compiled_book import table_kind
from ...kernels.device import add_scaled, expm1, weighted_excess
from ...kernels.tables import TILE, SamplingArrays, StepTables, ValueTables
from .default_weights import DefaultWeights
from .parameters import REPLICATES
from .revaluation import Move, Revaluer, TableKey

_KEPT_BYTES = 384 * 2**20  # of the pieces' values; any further piece is valued again whenever it is needed


class Batch:
    """Some tiles of the training paths, with the base's values on them.

    Arrays are [date, set, path]. A batch uses its revaluer's buffers, so a revaluer serves one batch at a time.
    """

    def __init__(self, revaluer: Revaluer, tiles: range) -> None:
        self._revaluer = revaluer
        self._tiles = tiles
        self._xp = revaluer.xp
        rows = revaluer.compiled.layout.rows
        self._state = self._state_buffer("state", rows)
        self._moved = self._state_buffer("moved", rows)
        self._state[:, 0] = 0
        self._moved[...] = revaluer.advance(self._state, revaluer.steps, tiles.start)
        cached = list(revaluer.tables)[: _KEPT_BYTES // (revaluer.tile_bytes * len(tiles))]
        self._pieces = {part: self._value(part, part, revaluer.tables[part], self._state) for part in cached}
        self._totals = {name: self._buffer("total", name) for name in revaluer.table_names}
        for total in self._totals.values():
            total[...] = 0
        for part in revaluer.tables:
            self._totals[part[1]] += self._piece(part)
        self._left_out: dict[str, TableKey] = {}
        self._discount = self._discounts(self._state)
        self._weights = self._default_weights(revaluer.weights)
        self._exposure = self._exposures(self._totals, self._state)
        self._loss = weighted_excess(self._exposure, self._discount, self._weights)

    def change(self, move: Move) -> Floats:
        """Return the change in CVA that this move makes, summed over the paths of each replicate, [replicate]."""
        exposure = self._exposure
        discount = self._discount
        change = self._loss[:0]
        is_moved = bool(move.rows or move.revalued)
        if is_moved:
            if isinstance(move.steps, StepTables):
                self._revaluer.advance(self._moved, move.steps, self._tiles.start)
            else:
                for row, shift in zip(move.rows, move.steps, strict=True):
                    self._moved[:, :, row] += shift
            exposure = self._exposures(self._revalued(move), self._moved)
            if self._revaluer.compiled.layout.log_discount in move.rows:
                discount = self._discounts(self._moved)
            for row in move.rows:
                self._moved[:, :, row] = self._state[:, :, row]
            change = weighted_excess(exposure, discount, self._weights) - self._loss
        if move.weights:
            first, last = move.weights.sets[[0, -1]].tolist()
            is_contiguous = last - first == len(move.weights.sets) - 1
            sets = slice(first, last + 1) if is_contiguous else self._xp.asarray(move.weights.sets)
            credit_change = (
                weighted_excess(exposure[:, sets], discount, self._default_weights(move.weights)) - self._loss[sets]
            )
            if is_moved:
                change[sets] = credit_change
            else:
                change = credit_change
        # A replicate takes two neighbouring paths of each tile, which keeps mirrored pairs together.
        by_path = to_host(change.reshape(-1, TILE).sum(axis=0, dtype=np.float64))
        return by_path.reshape(REPLICATES, -1).sum(axis=1)

    def _revalued(self, move: Move) -> dict[str, DeviceArray]:
        """Return the netting sets' total values after the move, by the name of their table."""
        totals = dict(self._totals)
        layout = self._revaluer.compiled.layout
        for part, (first, *others) in move.revalued.items():
            name = part[1]
            values = totals[name]
            if values is self._totals[name]:
                values = self._without(part)
            else:
                values -= self._piece(part)
            totals[name] = values = self._value("bumped", part, first, self._moved, values)
            for tables in others:
                self._value("bumped", part, tables, self._moved, values)
                values -= self._value("spare", part, self._revaluer.tables[part], self._moved)
        for part in move.rescaled:
            row = layout.log_discount + part[0].currency
            growth = expm1(self._xp.ascontiguousarray(_by_date(self._moved[:, :, row] - self._state[:, :, row])))
            name = part[1]
            totals[name] = add_scaled(self._buffer("bumped", name), totals[name], self._piece(part), growth)
        return totals

    def _piece(self, part: TableKey) -> DeviceArray:
        """Return the base's values of one piece, from the cache if they are in it."""
        if part in self._pieces:
            return self._pieces[part]
        return self._value("spare", part, self._revaluer.tables[part], self._state)

    def _without(self, part: TableKey) -> DeviceArray:
        """Return the total of the other pieces. It is cached, as the next bump most often moves the same piece."""
        rest = self._buffer("rest", part[1])
        if self._left_out.get(part[1]) != part:
            self._xp.subtract(self._totals[part[1]], self._piece(part), out=rest)
            self._left_out[part[1]] = part
        return rest

    def _exposures(self, totals: Mapping[str, DeviceArray], state: DeviceArray) -> DeviceArray:
        """Return the exposures from date 1 on, which is where the discount factors and the weights start too."""
        if self._revaluer.compiled.is_accurate:
            return self._sampled_exposures(totals, state)
        collateral = self._revaluer.compiled.collateral
        if not len(collateral.sets):
            return totals["value"][1:]
        held = self._buffer("held", "closeout")
        collateral.fill(held, totals["value"], 0)
        return collateral.merged(totals["value"][1:], totals["closeout"][1:] - held[1:])

    def _sampled_exposures(self, totals: Mapping[str, DeviceArray], state: DeviceArray) -> DeviceArray:
        """Return the exposures at each step's sampled time, for the accurate rule."""
        revaluer = self._revaluer
        compiled = revaluer.compiled
        use = "base" if state is self._state else "bumped"  # the base's exposures are kept
        arrays = SamplingArrays(
            **totals,
            collateral=self._buffer("held", "closeout"),
            sampled_share=revaluer.buffer("share", len(compiled.times), 1, len(self._tiles) * TILE),
            sampled_value=self._buffer(f"{use} sample", "value"),
            sampled_collateral=self._buffer("sampled collateral", "closeout"),
            sampled_exposure=self._buffer("sampled exposure", "closeout"),
        )
        if len(compiled.collateral.sets):
            compiled.collateral.fill(arrays.collateral[:1], arrays.value, 0)
        revaluer.kernels.sample(
            arrays, state, revaluer.sampling, (compiled.layout.log_discount, compiled.layout.clock), 0, 0
        )
        if len(compiled.collateral.sets):
            arrays.sampled_value[1:, self._xp.asarray(compiled.collateral.sets)] = arrays.sampled_exposure[1:]
        return arrays.sampled_value[1:]

    def _discounts(self, state: DeviceArray) -> DeviceArray:
        return self._xp.exp(_by_date(state[:, 1:, self._revaluer.compiled.layout.log_discount]))

    def _default_weights(self, weights: DefaultWeights) -> DeviceArray:
        if weights.steps is None:
            return weights.along(self._state[:0, 0])
        rows = len(weights.steps.initial)
        state = self._revaluer.advance(self._state_buffer("credit", rows), weights.steps, self._tiles.start)
        hazard = state[:, :, rows - len(weights.hazards.simulated) :].transpose(1, 2, 0, 3)
        return weights.along(hazard.reshape(*hazard.shape[:2], -1))

    def _value(
        self, use: object, part: TableKey, tables: tuple[ValueTables, int], state: DeviceArray, onto: DeviceArray = None
    ) -> DeviceArray:
        """Value one piece's `tables` on `state` into the buffer for this `use`, adding `onto` if it is given."""
        out = self._buffer(use, part[1])
        self._revaluer.kernels.value(out, state, *tables, 0, 0, onto)
        return out

    def _state_buffer(self, use: str, rows: int) -> DeviceArray:
        return self._revaluer.buffer(use, len(self._tiles), len(self._revaluer.compiled.times), rows, TILE)

    def _buffer(self, use: object, name: str) -> DeviceArray:
        compiled = self._revaluer.compiled
        sets = compiled.parties.netting_sets if table_kind(name).quantity == "value" else compiled.collateral.sets
        return self._revaluer.buffer((use, name), len(compiled.times), len(sets), len(self._tiles) * TILE)


def _by_date(row: DeviceArray) -> DeviceArray:
    """Reshape one row of the state from [tile, date, TILE] to [date, path]."""
    return row.transpose(1, 0, 2).reshape(row.shape[1], -1)
