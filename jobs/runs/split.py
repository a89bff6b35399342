"""How a run's work is cut up, by netting set and by path, so that each piece fits in a worker's memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._xva.arrays import Floats, sums_by
from xva_cluster._xva.models.credit import Cir

from ..config.load import LoadedJob
from ..config.schema.job import Feature

PATH_MULTIPLE = 256  # the kernels work on this many paths at a time
IDLE_BYTES = 450 * 10**6  # the interpreter with Numba, PyTorch and Ray loaded
_USUAL_BUDGET = 2_500 * 10**6
_FLOW_BYTES = 150  # for each cash flow, at the peak of compiling
_TERM_BYTES = 8  # a weight and its column
_CHEBYSHEV_NODES = 22  # the usual number in one currency's grid
_OPTION_TERMS = 5  # no other trade shares an option's term, so it takes as much memory as this many weights
_MARGIN_TABLES = 4  # the value now and after the margin period, and its derivatives
_LARGEST_STORED_CUBE = 4 * 10**9
_BLOCK_BYTES = 192 * 2**20
_MOST_BLOCK_PATHS = 8192
_SPLIT_BLOCK_PATHS = 1024  # a smaller block must keep a larger share of its paths for the quantile
MOST_CHUNK_ROWS = 64


@dataclass(frozen=True)
class MemoryCosts:
    """Estimates of the memory that each netting set takes, in bytes. Each field has shape [netting set]."""

    compiling: Floats  # the peak while the set is compiled
    tables: Floats  # its compiled tables
    per_path: Floats  # over all dates: value, collateral, exposure, and the counterparty's intensity and hazard
    sampled: Floats  # the part of `per_path` that is at the sampled times

    @classmethod
    def of(cls, loaded: LoadedJob) -> Self:
        book = loaded.book
        checked = loaded.trades.checked
        market = loaded.market
        dates = len(loaded.times)
        sets = len(book.maturities)
        counterparty_of_set = book.parties.counterparty_of_set
        margined = np.isin(np.arange(sets), list(book.csas))
        has_margin = np.isin(np.arange(sets), list(book.margin_sets))
        is_simulated = np.array([isinstance(market.credit[n].intensity, Cir) for n in book.parties.counterparties])
        # A life is the number of grid dates before a trade's, or a netting set's, last payment.
        lives = np.searchsorted(loaded.times, book.last_payments)
        set_lives = np.searchsorted(loaded.times, book.maturities)
        terms = sums_by(book.set_of_trade, lives * (1 + _OPTION_TERMS * checked.option_terms))
        grids = np.minimum(sums_by(book.set_of_trade, lives), set_lives * (1 + len(market.currencies)) / 2)
        tables = _TERM_BYTES * (terms + _CHEBYSHEV_NODES * grids) * (1 + margined + _MARGIN_TABLES * has_margin)
        is_accurate = loaded.job.simulation.is_accurate
        # Each flow has a weight at both ends of the step in which it is paid, and about half of them merge.
        tables += is_accurate * _TERM_BYTES * sums_by(book.set_of_trade, checked.flows) * (1 + margined)
        compiling = _FLOW_BYTES * sums_by(book.set_of_trade, checked.flows + checked.option_terms) + tables
        rows = 1 + 2 * margined + 3 * has_margin + 2 * is_simulated[counterparty_of_set]
        sampled = 4.0 * dates * (1 + 2 * margined + 2 * has_margin) * is_accurate
        return cls(compiling, tables, 4.0 * dates * rows + sampled, sampled)  # pyright: ignore[reportArgumentType]

    def simulating(self, block: int) -> Floats:
        """Return each netting set's bytes while a block of `block` paths is simulated.

        That covers the paths, the kernels' state for one tile, the arrays in between, and the tables as they are read.
        """
        at_dates = (self.per_path - self.sampled) * (1.6 * block + PATH_MULTIPLE)
        return at_dates + self.sampled * (block + 2 * PATH_MULTIPLE) + 2 * self.tables


@dataclass(frozen=True)
class Split:
    """The pieces of a run. Shards and parts are ranges of netting sets, and a block is a range of paths.

    One task compiles a shard, and one task simulates a part on a block. Usually each shard is a part. The whole book is
    one part if the cube is stored, as a block must hold whole chunks of every array. It is also one part for
    allocation, and for initial margin and some metrics, which are each one fit.
    """

    shards: list[range]
    parts: list[range]
    chunk_sets: int  # parts hold whole chunks of this many netting sets
    block_paths: int
    stores_cube: bool
    costs: MemoryCosts

    @classmethod
    def of(cls, loaded: LoadedJob) -> Self:
        """Choose pieces that fit in `simulation.memory`, and whether to store the cube if the job does not say."""
        job = loaded.job
        costs = MemoryCosts.of(loaded)
        paths = loaded.job.simulation.paths
        room = 0.8 * ((job.simulation.memory or _USUAL_BUDGET) - IDLE_BYTES)
        sets = range(len(costs.tables))
        per_path = path_bytes(loaded, costs)
        is_small = per_path * paths <= _LARGEST_STORED_CUBE and costs.simulating(PATH_MULTIPLE).sum() <= room
        stores_cube = job.simulation.store_cube
        if stores_cube is None:
            stores_cube = job.learns or is_small
        by_trade = job.needs(Feature.TRADE_VALUES)
        if stores_cube or by_trade or loaded.book.margin_sets or job.needs(Feature.WHOLE_BOOK):
            per_path += 32 * len(loaded.trades.ids) * by_trade
            block = job.simulation.block_paths or block_size(paths, per_path, min(_BLOCK_BYTES, int(room / 3)))
            shards = [sets] if by_trade else _balanced_ranges(costs.compiling, 1, room / 2)
            return cls(shards, [sets], even_chunk_length(len(sets), MOST_CHUNK_ROWS), block, stores_cube, costs)
        block = job.simulation.block_paths or min(block_size(paths, 1), _SPLIT_BLOCK_PATHS)
        load = np.maximum(costs.compiling, costs.simulating(block))
        chunk = next((k for k in (32, 16, 8, 4, 2) if _chunk_sums(load, k).max() <= room / 2), 1)
        shards = _balanced_ranges(load, chunk, room)
        return cls(shards, shards, min(chunk, len(sets)), block, False, costs)

    def shards_of(self, part: range) -> list[int]:
        """Return the numbers of the shards that make up a part."""
        return [k for k, shard in enumerate(self.shards) if shard.start in part]


def path_bytes(loaded: LoadedJob, costs: MemoryCosts) -> int:
    """Return the bytes of one path of the whole book and its market."""
    return int(costs.per_path.sum()) + 8 * len(loaded.times) * len(loaded.market.currencies)


def tiles_of(paths: int) -> int:
    """Return how many tiles of `PATH_MULTIPLE` paths are needed to hold `paths`."""
    return -(-paths // PATH_MULTIPLE)


def blocks_of(count: int, size: int) -> list[range]:
    """Cut `range(count)` into consecutive ranges of `size`, of which the last may be shorter."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def block_size(paths: int, bytes_per_path: int, most_bytes: int = _BLOCK_BYTES) -> int:
    """Return the number of paths in a block, which is a whole number of tiles.

    It is small enough to fit in memory and to share out among workers, and large enough to hide the cost of a chunk.
    """
    size = min(_MOST_BLOCK_PATHS, most_bytes // bytes_per_path, paths // 4)
    return max(size // PATH_MULTIPLE, 1) * PATH_MULTIPLE


def even_chunk_length(size: int, longest: int) -> int:
    """Return the length, at most `longest`, that cuts `size` into the fewest chunks with the least padding."""
    chunks = -(-size // longest)
    return -(-size // chunks)


def _chunk_sums(load: Floats, chunk: int) -> Floats:
    """Return the total load of each chunk of `chunk` consecutive netting sets."""
    return np.add.reduceat(load, np.arange(0, len(load), chunk))


def _balanced_ranges(load: Floats, chunk: int, room: float) -> list[range]:
    """Cut the netting sets into ranges of whole chunks that are about equal in load.

    A range's load is within `room`, unless a single chunk's is not.
    """
    room = max(room, 1.0)
    target = load.sum() / np.ceil(load.sum() / room)
    starts = [0]
    held = 0.0  # the load of the range so far
    for position, chunk_load in enumerate(_chunk_sums(load, chunk)):
        if held and (held + chunk_load > room or held >= target):
            starts = [*starts, position * chunk]
            held = 0.0
        held += chunk_load
    return list(map(range, starts, [*starts[1:], len(load)]))
