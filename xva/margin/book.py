"""The margined netting sets on one device: their tables, the tables of their deltas, and a simulator."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..arrays import Integers
from ..exposure.compiled_book import CompiledBook, Tables, table_kind
from ..exposure.simulator import Simulator
from ..learning.tensors import as_tensor
from ..pricing.derivatives import differentiated


class MarginBook:
    """Values the margined netting sets on one device, now and a margin period later.

    Its simulator has the market alone, without credit. The last rows of its state, the `branches`, hold the market a
    margin period later. Three tables are added to those of the compiled book:

        margin_size     the value with every weight made positive
        margin_deltas   the derivatives of `margin_end` with respect to the branches' rows
        margin_fx       for SIMM, the derivatives of the value with respect to ln FX
    """

    def __init__(self, compiled: CompiledBook, gpu: bool = False) -> None:
        assert compiled.margin is not None
        self.margin = margin = compiled.margin
        layout = margin.layout
        dates = len(compiled.times)
        self.branches = slice(layout.rows - margin.noise.shape[1], layout.rows)
        shards = [
            {name: table for name, table in tables.items() if table_kind(name).quantity == "margin"}
            for tables in compiled.values
        ]
        shards = [tables for tables in shards if tables]
        for tables in shards:
            tables["margin_size"] = tables["margin_value"]._replace(weights=np.abs(tables["margin_value"].weights))
        owners, rows = _add_derivatives(shards, "margin_end", "margin_deltas", self.branches, layout.rows, dates)
        if "simm" in margin.methods and len(layout.currencies) > 1:
            self.fx_owners, _ = _add_derivatives(shards, "margin_value", "margin_fx", layout.log_fx, layout.rows, dates)
        self.simulator = Simulator(replace(compiled, layout=layout, steps=margin.steps, values=shards), gpu)
        self.device = as_tensor(self.simulator.xp.zeros(1)).device
        self.carry, self.drift, self.noise = map(self.tensor, (margin.carry, margin.drift, margin.noise))
        columns_by_row = [(row, np.flatnonzero(rows == row)) for row in np.unique(rows).tolist()]
        # For each row of the branches: the sets that have a delta in it, and those deltas' columns.
        self.by_row = [(row, self.tensor(owners[columns]), self.tensor(columns)) for row, columns in columns_by_row]
        self.covariance = self.tensor(margin.noise @ margin.noise.swapaxes(1, 2))  # [date, row, row], of the branches
        self.groups = [tuple(map(self.tensor, group)) for group in _groups(owners, rows, margin.noise.shape[1])]
        self.levels = self.tensor(np.array([terms.levels for terms in margin.terms]))  # [set, side]
        active = compiled.collateral.active[:, np.searchsorted(compiled.collateral.sets, margin.sets)]
        self.active = self.tensor(active.astype(float))  # [date, set], 1 or 0

    def tensor(self, values: np.ndarray) -> Tensor:
        """Copy an array to the device, as float32 or int64."""
        kind = torch.float32 if values.dtype.kind == "f" else torch.int64
        return torch.tensor(values, dtype=kind, device=self.device)


def _add_derivatives(
    shards: list[Tables], source: str, name: str, wanted: slice, rows: int, dates: int
) -> tuple[Integers, Integers]:
    """Add to each shard the table `name` of derivatives, and return each of their columns' set and wanted row."""
    pieces = []
    earlier_sets = 0
    for tables in shards:
        tables[name], owner, place = differentiated(tables[source], dates, rows, wanted)
        pieces.append([owner + earlier_sets, place])
        earlier_sets += tables[source].column_count(dates)
    owners, places = np.hstack(pieces)
    return owners, places


def _groups(owners: Integers, rows: Integers, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield groups of netting sets that have about as many deltas, each padded to one width for a batched product.

    A group is its sets, their columns [set, delta], each pair's place [set, delta, delta] in a flattened covariance
    matrix of `size` rows, and whether that pair is real (1) or padding (0).
    """
    counts = np.bincount(owners)
    firsts = np.cumsum(counts) - counts
    widths = 2 ** np.ceil(np.log2(np.maximum(counts, 4))).astype(int)
    for width in np.unique(widths[counts > 0]):
        sets = np.flatnonzero((widths == width) & (counts > 0))
        is_real = np.arange(counts[sets].max()) < counts[sets, None]
        columns = firsts[sets, None] + is_real * np.arange(is_real.shape[1])
        places = rows[columns][:, :, None] * size + rows[columns][:, None]
        yield sets, columns, places, (is_real[:, :, None] & is_real[:, None]).astype(float)
