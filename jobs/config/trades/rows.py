"""Holds the rows of trade files on their way to workers, which turn them into contracts a batch at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.trades.contracts import Contracts
from xva_cluster._xva.trades.fixings import Fixings
from xva_cluster._xva.trades.reference import Pricing, Reference

from ...errors import InputError
from ...inputs.table import Table
from .contracts import read_contracts

BATCH_TRADES = 40_000

BatchMap = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # like `map`, perhaps on workers


def in_process(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(function, items))


@dataclass(frozen=True)
class FileRows:
    """This is one table of a trade file, with a mask of its rows that are trades of the book."""

    table: Table
    kept: Mask  # the rows that are trades of the book


@dataclass(frozen=True)
class TradeRows:
    """These are a book's trades as they were written, in one file or several.

    A trade's position counts the kept rows, file after file.
    """

    files: tuple[FileRows, ...]
    clock: Clock
    fixings: Mapping[str, Fixings]
    pricing: Pricing

    def reference(self, market: Market) -> Reference:
        """Return the reference data with which the trades are read in this market."""
        return Reference(market, self.clock, self.fixings, self.pricing)

    def __len__(self) -> int:
        return sum(int(file.kept.sum()) for file in self.files)

    def take(self, trades: Integers) -> "TradeRows":
        """Return the trades at these positions, in new tables that hold no other rows."""
        files = []
        before = 0
        for file in self.files:
            rows = np.flatnonzero(file.kept)
            if len(chosen := rows[trades[(trades >= before) & (trades < before + len(rows))] - before]):
                files.append(FileRows(file.table.take(chosen), np.ones(len(chosen), dtype=bool)))
            before += len(rows)
        return replace(self, files=tuple(files))

    def only(self, is_kept: Mask) -> "TradeRows":
        """Keep these of the trades, without copying the tables."""
        files = []
        before = 0
        for file in self.files:
            kept = file.kept.copy()
            kept[file.kept] = is_kept[before : before + int(file.kept.sum())]
            before += int(file.kept.sum())
            files.append(FileRows(file.table, kept))
        return replace(self, files=tuple(files))

    def batches(self) -> list["TradeRows"]:
        """Split each file evenly into batches of at most `BATCH_TRADES`, without the problems found so far."""
        batches = []
        before = 0
        for file in self.files:
            if count := int(file.kept.sum()):
                batches += np.array_split(before + np.arange(count), -(-count // BATCH_TRADES))
            before += count
        return [self.take(batch) for batch in batches]

    def refusal(self, error: TradeError) -> InputError:
        """Return an error about the trade at a position as one that names its file and its id."""
        table = self.take(np.array([error.trade])).files[0].table
        return InputError(f"{table.name}, trade {table.text('trade_id')[0]!r}: {error.message}")

    def contracts(self, market: Market, reference: Reference | None = None) -> Contracts:
        """Return the trades' contracts. They depend on the market, as projection curves are folded into the amounts."""
        reference = reference or self.reference(market)
        by_file = []
        before = 0
        for file in self.files:
            contracts = read_contracts(file.table, file.kept, reference)
            by_file.append(contracts.renumbered(before + np.arange(len(file.kept))) if before else contracts)
            before += int(file.kept.sum())
        return by_file[0] if len(by_file) == 1 else Contracts.join(by_file)
