"""Bump: workers compile the pieces of the book that each bump moves, then revalue them on tiles of the paths.

The bumps go in rounds, each of as many as have their tables in memory together. A bump's number is twice its
parameter's, plus 1 for down. docs/methods/risk.md describes the methods, under "Bumps".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.exposure.compiled_book import CompiledBook, Tables, compile_values
from xva_cluster._xva.risk.sensitivities.batch import Batch
from xva_cluster._xva.risk.sensitivities.designs import Design, designs
from xva_cluster._xva.risk.sensitivities.parameters import REPLICATES, Bump, Parameter, Sensitivities
from xva_cluster._xva.risk.sensitivities.pieces import Piece
from xva_cluster._xva.risk.sensitivities.revaluation import Move, PieceTables, Revaluer
from xva_cluster._xva.simulation.transition import step_tables
from xva_cluster._xva.trades.book import Book

from ...config.load import LoadedJob
from ...config.trades.rows import TradeRows
from ...progress import Stage
from ...runs.archives import TableFolder
from ...runs.split import PATH_MULTIPLE, tiles_of
from ...stages.context import RunContext, context_of
from .settings import SensitivitiesSpec

if TYPE_CHECKING:
    from xva_cluster._cluster.collectives import Group

_ROUND_BYTES = 500 * 10**6  # of bumped tables on a worker
_PIECE_SHARE = 0.4  # of a shard's tables, in its main currency
_ROUND_PARAMETERS = 4096
_TASK_BUMPS = 8
_TASKS = 16
_BASE = -1  # this stands for the unbumped market, in place of a bump's number


class Trial(NamedTuple):
    """A trial applies some bumps together, and then their opposites, on the same tiles of paths."""

    tiles: range
    bumps: list[int]
    opposites: list[int]


def bump_cva(
    pool: Pool, context: RunContext, loaded: LoadedJob, parameters: Sequence[Parameter], stage: Stage
) -> Sensitivities:
    """Return CVA's derivatives, by any method but `benchmark`."""
    method = loaded.job.block(SensitivitiesSpec).method
    tiles = tiles_of(loaded.job.simulation.paths)
    all_designs = designs(method, parameters, tiles)
    changes = list[Floats]()
    bumps = [way for parameter in parameters for way in (parameter.up, parameter.down)]
    rounds = list(_rounds(context, all_designs, bumps))
    for number, round_designs in enumerate(rounds):
        shown = stage.step(number, len(rounds)) if len(rounds) > 1 else stage
        run = partial(_round, pool, context, loaded.trades.rows, bumps, round_designs, number, shown)
        round_changes = context.checkpoints.load_or_compute("bumps", number, run)["changes"]
        changes += np.split(round_changes, np.cumsum([len(design.signs) for design in round_designs])[:-1])
        _tables(context, number).root.remove_folder()

    if method == "network":
        fit = partial(_fit_networks, all_designs=all_designs, changes=changes)
        slopes = stage.together(pool, fit, 1, transport="none", max_workers=1)[0]
    else:
        slopes = [design.deltas(trial_changes) for design, trial_changes in zip(all_designs, changes, strict=True)]
    order = np.argsort([k for design in all_designs for k in design.parameters])
    deltas = np.concatenate(slopes)[order] / np.array([[parameter.width] for parameter in parameters])
    gammas = np.full_like(deltas, np.nan)
    if method in ("partial", "smart"):
        # These methods give each parameter a design of its own, whose one trial bumps it up and then down.
        ways = [trial_changes[0] for trial_changes in changes]
        gammas = np.stack([parameter.gamma(up, down) for parameter, (up, down) in zip(parameters, ways, strict=True)])
    return Sensitivities(parameters, deltas, gammas)


def _rounds(context: RunContext, all_designs: Sequence[Design], bumps: Sequence[Bump]) -> Iterator[list[Design]]:
    """Yield the designs in rounds, each of as many as have their tables in memory together."""
    split = context.layout.split
    largest = _PIECE_SHARE * max(split.costs.tables[shard.start : shard.stop].sum() for shard in split.shards)
    held = list[Design]()
    load = 0.0
    for design in all_designs:
        design_load = sum(2 * largest / _ROUND_BYTES * _compiles(bumps[2 * k : 2 * k + 2]) for k in design.parameters)
        design_load += len(design.parameters) / _ROUND_PARAMETERS
        if held and load + design_load > 1:
            yield held
            held = []
            load = 0.0
        held.append(design)
        load += design_load
    yield held


def _compiles(bumps: Sequence[Bump]) -> bool:
    """Return whether any of these bumps needs new tables. One that moves only credit does not."""
    return any(bump.entries.keys() - {"credit"} for bump in bumps)


def _round(
    pool: Pool,
    context: RunContext,
    rows: TradeRows,
    all_bumps: Sequence[Bump],
    round_designs: Sequence[Design],
    number: int,
    stage: Stage,
) -> dict[str, Floats]:
    """Compile and revalue one round. Return CVA's `changes` [trial, way, replicate], as means over paths."""
    trials = []
    for design in round_designs:
        ups = 2 * np.array(design.parameters)
        for signs, tiles in zip(design.signs, design.tiles, strict=True):
            trials.append(Trial(tiles, (ups + (signs < 0)).tolist(), (ups + (signs > 0)).tolist()))
    bumps = {k: all_bumps[k] for trial in trials for k in (*trial.bumps, *trial.opposites)}
    shards = context.layout.split.shards
    compiled = [(_BASE, Bump()), *((k, bump) for k, bump in bumps.items() if _compiles([bump]))]
    books = [rows.take(context.compiler.book.trades_in(sets)) for sets in shards]
    lots = [compiled[k : k + _TASK_BUMPS] for k in range(0, len(compiled), _TASK_BUMPS)]
    stage.map(pool, _compile, [(number, shard, book, lot) for shard, book in enumerate(books) for lot in lots])

    first = min(trial.tiles.start for trial in trials)
    last = max(trial.tiles.stop for trial in trials)
    cuts = np.unique(np.linspace(first, last, 1 + -(-_TASKS * _width(last - first) // len(shards))).astype(int))
    spans = [range(*pair) for pair in pairwise(cuts.tolist())]
    tasks = [(shard, span) for shard in range(len(shards)) for span in spans]
    revalue = partial(_revalue, number=number, bumps=bumps, trials=trials)
    sums = np.sum(stage.map(pool, revalue, [(k, *task) for k, task in enumerate(tasks)]), axis=0)
    counts = np.array([len(trial.tiles) * PATH_MULTIPLE / REPLICATES for trial in trials])
    return {"changes": sums / counts[:, None, None]}


def _width(tiles: int) -> int:
    """Return the factor on the number of tasks, as more paths mean more workers to keep busy.

    Tasks are checkpoints, so their cuts cannot follow the size of the pool.
    """
    return max(1, tiles // 256)


def _tables(context: RunContext, number: int, bump: int | None = None) -> TableFolder:
    """Return the folder of the tables of the round with this number, or of one bump in it."""
    root = context.tables.root / f"bumps.{number}"
    return TableFolder(root if bump is None else root / str(bump))


def _compiled(context: RunContext, sets: range) -> CompiledBook:
    """Return these netting sets compiled for bumps. Intensities are stepped apart, so its layout has none."""
    compiled = replace(context.compiler, by_trade=False).compiled(sets)
    layout = replace(compiled.layout, intensities=())
    return replace(compiled, layout=layout, steps=step_tables(context.compiler.market, compiled.times, layout))


def _compile(worker: Worker, task: tuple[int, int, TradeRows, Sequence[tuple[int, Bump]]]) -> None:
    """Store one shard's tables under each of these bumps, for only the pieces that the bump moves."""
    number, shard, rows, bumps = task
    context = context_of(worker)
    bumps = [(k, bump) for k, bump in bumps if not _tables(context, number, k).holds(shard)]
    if not bumps:
        return
    compiler = context.compiler
    sets = context.layout.split.shards[shard]
    compiled = _compiled(context, sets)
    book_summary = compiler.book.part(sets)
    whole = rows.contracts(compiler.market)
    pieces = {piece: piece.part_of(whole) for piece in Piece.all_of(whole)}
    for k, bump in bumps:
        market = bump.applied(compiler.market)
        tables = Tables()
        for piece, contracts in pieces.items():
            if k != _BASE and not piece.is_moved(bump, compiler.market):
                continue
            if k != _BASE and piece.is_local:  # curves are folded into the amounts
                trades = np.union1d(contracts.flows.trade, contracts.options.trade)
                contracts = piece.part_of(rows.take(trades).contracts(market).renumbered(trades))
            book = Book(book_summary.parties, book_summary.set_of_trade, contracts, book_summary.csas)
            try:
                piece_tables = compile_values(market, book, compiled, compiler.valuation)
            except TradeError as error:
                raise rows.refusal(error) from None
            tables |= {f"{piece}:{name}": values for name, values in piece_tables.items()}
        _tables(context, number, k).save(shard, tables)


def _revalue(
    worker: Worker, task: tuple[int, int, range], number: int, bumps: dict[int, Bump], trials: Sequence[Trial]
) -> Floats:
    """Return the sums [trial, way, replicate] of the changes in one shard's CVA, over a span of tiles."""
    position, shard, span = task
    context = context_of(worker)

    def tables_of(k: int) -> PieceTables:
        tables = _tables(context, number, k).load(shard) if k == _BASE or _compiles([bumps[k]]) else {}
        by_piece = {}
        for key, table in tables.items():
            piece, _, name = key.partition(":")
            by_piece[Piece.parse(piece), name] = table
        return by_piece

    def compute() -> dict[str, Floats]:
        if worker.cache.get("bumps") != (number, shard):
            worker.cache.clear()
            compiled = _compiled(context, context.layout.split.shards[shard])
            timing = context.tables.load(shard) if compiled.is_accurate and len(compiled.collateral.sets) else {}
            revaluer = Revaluer(context.compiler.market, compiled, tables_of(_BASE), timing, worker.has_gpu)
            worker.cache |= {"bumps": (number, shard), "revaluer": revaluer, "moves": {}, "tables": {}}
        revaluer, moves, tables = (worker.cache[name] for name in ("revaluer", "moves", "tables"))

        def move(chosen: list[int]) -> Move:
            if (key := tuple(chosen)) not in moves:
                tables.update({k: tables_of(k) for k in chosen if k not in tables})
                moves[key] = revaluer.move([(bumps[k], tables[k]) for k in chosen])
            return moves[key]

        sums = np.zeros((len(trials), 2, REPLICATES))
        # Between two edges the same trials are active, so they share each batch of paths.
        edges = {edge for trial in trials for edge in (trial.tiles.start, trial.tiles.stop) if edge in span}
        for start, stop in pairwise(sorted({span.start, *edges, span.stop})):
            active = [(k, trial) for k, trial in enumerate(trials) if start in trial.tiles]
            for first in range(start, stop, revaluer.batch_tiles):
                batch = Batch(revaluer, range(first, min(first + revaluer.batch_tiles, stop)))
                for k, trial in active:
                    sums[k] += [batch.change(move(trial.bumps)), batch.change(move(trial.opposites))]
        return {"sums": sums}

    return context.checkpoints.load_or_compute(f"bumps.{number}", position, compute)["sums"]


def _fit_networks(
    worker: Worker, group: Group, all_designs: Sequence[Design], changes: Sequence[Floats]
) -> list[Floats]:
    from xva_cluster._xva.learning.learner import Learner  # PyTorch takes seconds to import
    from xva_cluster._xva.risk.sensitivities.network import network_deltas

    return network_deltas(all_designs, changes, Learner(replace(context_of(worker).training, mode="sync"), group))
