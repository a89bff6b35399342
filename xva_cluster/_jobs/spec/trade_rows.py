"""Rows of trade files on their way to workers, which turn them into contracts a batch at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.table import Table
from xva_cluster._jobs.spec.deals import read_contracts
from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.trades.clock import Clock
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.fixings import Fixings
from xva_cluster._xva.trades.reference import Pricing, Reference

BATCH_TRADES = 40_000

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # like `map`, perhaps on workers


def in_process(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(function, items))


@dataclass(frozen=True)
class FileRows:
    table: Table
    kept: Mask  # the rows that are trades of the book


@dataclass(frozen=True)
class TradeRows:
    """A book's trades as they were written, in one file or several."""

    files: tuple[FileRows, ...]
    clock: Clock
    fixings: Mapping[str, Fixings]
    pricing: Pricing

    def reference(self, market: Market) -> Reference:
        return Reference(market, self.clock, self.fixings, self.pricing)

    def __len__(self) -> int:
        return sum(int(own.kept.sum()) for own in self.files)

    def take(self, trades: Integers) -> "TradeRows":
        files, before = [], 0
        for own in self.files:
            rows = np.flatnonzero(own.kept)
            if len(chosen := rows[trades[(trades >= before) & (trades < before + len(rows))] - before]):
                files.append(FileRows(own.table.take(chosen), np.ones(len(chosen), dtype=bool)))
            before += len(rows)
        return replace(self, files=tuple(files))

    def batches(self) -> list["TradeRows"]:
        """Of even size. The problems found so far are raised before a split, which would leave them behind."""
        if (count := len(self)) <= BATCH_TRADES:
            return [self]
        for own in self.files:
            own.table.raise_problems()
        return [self.take(batch) for batch in np.array_split(np.arange(count), -(-count // BATCH_TRADES))]

    def refusal(self, error: TradeError) -> InputError:
        table = self.take(np.array([error.trade])).files[0].table
        return InputError(f"{table.path.name}, trade {table.text('trade_id')[0]!r}: {error.message}")

    def contracts(self, market: Market, reference: Reference | None = None) -> Contracts:
        """The market matters, as projection curves are folded into the amounts."""
        reference, parts, before = reference or self.reference(market), [], 0
        for own in self.files:
            contracts = read_contracts(own.table, own.kept, reference)
            parts.append(contracts.renumbered(before + np.arange(len(own.kept))) if before else contracts)
            before += int(own.kept.sum())
        return parts[0] if len(parts) == 1 else Contracts.join(parts)
