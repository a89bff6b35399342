"""Compile: workers turn shards of the book into tables for the kernels."""

from dataclasses import replace

import numpy as np

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.arrays import Floats, sums_by
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.exposure.compiled_book import CompiledBook, Tables, compile_tables
from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.book import Book

from ..config.load import LoadedJob
from ..config.trades.rows import TradeRows
from ..progress import Stage
from ..runs.split import Split
from .context import BookCompiler, RunContext, context_of


def compile_shards(pool: Pool, context: RunContext, rows: TradeRows, stage: Stage, priced: bool = False) -> Floats:
    """Compile and store every shard's tables. If `priced`, return the netting sets' values today."""
    split = context.layout.split
    book = context.compiler.book
    loads = [split.costs.compiling[shard.start : shard.stop].sum() for shard in split.shards]
    order = np.argsort(loads)[::-1].tolist()  # the longest first
    tasks = [(k, rows.take(book.trades_in(split.shards[k])), priced) for k in order]
    values = dict(zip(order, stage.map(pool, compile_shard, tasks), strict=True))
    return np.concatenate([values[k] for k in sorted(values)])


def compile_job(loaded: LoadedJob, reach: float = 0.0) -> CompiledBook:
    """Compile the whole book with its tables, in this process. See `Valuation` for `reach`."""
    compiler = BookCompiler.of(loaded)
    compiler = replace(compiler, valuation=replace(compiler.valuation, reach=reach))
    compiled = compiler.compiled()
    values = []
    for shard in Split.of(loaded).shards:
        book = _book(compiler, shard, loaded.trades.rows.take(loaded.book.trades_in(shard)))
        values.append(_tables(compiler, book, compiled))
    return replace(compiled, values=values)


def compile_shard(worker: Worker, task: tuple[int, TradeRows, bool]) -> Floats:
    """Compile and store one shard's tables. Return its netting sets' values today, or none unless `priced`."""
    number, rows, priced = task
    context = context_of(worker)
    compiler = context.compiler
    split = context.layout.split
    if not priced and context.tables.holds(number):
        return np.zeros(0)
    book = _book(compiler, split.shards[number], rows)
    part = next(part for part in split.parts if number in split.shards_of(part))
    try:
        context.tables.save(number, _tables(compiler, book, compiler.compiled(part)))
    except TradeError as error:  # only in a shocked market, as the job's own was checked
        raise rows.refusal(error) from None
    if not priced:
        return np.zeros(0)
    values = present_values(compiler.market, book.contracts, len(rows), compiler.valuation.include_on_date)
    return sums_by(book.set_of_trade, values)


def _book(compiler: BookCompiler, sets: range, rows: TradeRows) -> Book:
    summary = compiler.book.part(sets)
    return Book(summary.parties, summary.set_of_trade, rows.contracts(compiler.market), summary.csas)


def _tables(compiler: BookCompiler, book: Book, compiled: CompiledBook) -> Tables:
    return compile_tables(compiler.market, book, compiled, compiler.valuation)
