"""Reads new trades for a finished run, with the trades that their counterparties already have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from ..config.load import LoadedJob, with_trades
from ..config.notes import book_notes, margin_notes, option_notes
from ..config.schema.job import SIMULATED_METRICS
from ..config.settings import read_settings
from ..config.trades.book import read_trades
from ..config.trades.files import TradeTable, read_trade_tables
from ..config.trades.rows import Spread
from ..errors import InputError
from ..inputs.decoding import is_file
from ..inputs.options import TableOptions
from .book_file import BookFile
from .folder import RunFolder


@dataclass(frozen=True)
class Addition:
    touched: LoadedJob  # the counterparties of the new trades, which come last
    whole: LoadedJob | None  # the run's own book, where FVA and KVA need it
    count: int
    options: TableOptions  # that the new trades were read with
    notes: list[str]


def read_addition(
    base: RunFolder, job_file: Path, before: dict[str, Any], path: Path, overrides: Sequence[str], spread: Spread
) -> Addition:
    """`before` is the run's summary. `overrides` say how to read the new file."""
    if others := [own for own in overrides if not own.startswith("input.")]:
        raise InputError(f"--set {others[0]}: a what-if keeps the run's job; only `input.` keys can be set")
    settings = read_settings(job_file, as_run=base.as_run)
    base.require_job(settings.job)
    if not settings.job.has_cva:
        raise InputError("the run has no CVA to compare with; run its job again with `cva` among the metrics")
    if not is_file(path):
        raise InputError(f"there is no file {path}")
    reading = (read_settings(job_file, overrides) if overrides or settings.job.input.is_literal else settings).job
    # The run's sheets are those of its own workbook.
    if not isinstance(settings.job.input.sheet, str) and reading.input.sheet == settings.job.input.sheet:
        reading = reading.model_copy(update={"input": reading.input.model_copy(update={"sheet": None})})
    new = read_trade_tables(path, reading)
    old = BookFile(base.book_file, settings.job.input)
    for trade_table in new:
        _check_against(trade_table, old.index)
    names = pl.concat([trade_table.owners["counterparty"].filter(trade_table.kinds >= 0) for trade_table in new])
    held = old.trade_tables(names.drop_nulls().unique().to_list())

    metrics = [metric for metric in settings.job.metrics if metric in SIMULATED_METRICS and metric != "allocation"]
    job = settings.job.model_copy(update={"scenarios": {}, "metrics": ["cva", *metrics]})
    settings = replace(settings, job=job, margin=replace(settings.margin, compared=()))
    trades = read_trades(new, settings, spread, held, reading.input)
    touched = with_trades(settings, trades, before["size"]["horizon"], before["netting_sets"])
    whole = (
        with_trades(settings, read_trades([], settings, spread, old.trade_tables()))
        if settings.funding_capital
        else None
    )
    if whole and len(touched.times) > len(whole.times):
        raise InputError(
            f"{path.name}: a trade ends after the run's last date, {whole.times[-1]:.4g} years, so there are no models "
            f"to start from; run the job again with simulation.horizon: {touched.times[-1]:.4g}"
        )
    notes = [*trades.notes, *book_notes(touched.book, touched.times, job.simulation.is_accurate)]
    notes += margin_notes(touched.book, trades.products)
    notes += option_notes(job, touched.book)
    parties = trades.parties
    for name, owner in zip(parties.netting_sets, parties.counterparty_of_set, strict=True):
        if name not in before["netting_sets"] and (party := parties.counterparties[owner]) in before["counterparties"]:
            notes.append(f"{name} is a new netting set, so its trades do not net with those that {party} already has.")
    count = len(trades.ids) - sum(len(trade_table.kinds) for trade_table in held)
    return Addition(touched, whole, count, reading.input, notes)


def _check_against(new: TradeTable, old: pl.DataFrame) -> None:
    is_known = new.table.text("trade_id").is_in(old["trade_id"].implode()).fill_null(False)
    new.table.complain(is_known.to_numpy(), "trade_id", "is already in the run's book; give the new trade another id")
    owners = old.drop("trade_id").unique().rename({"counterparty": "owner"})
    joined = new.owners.join(owners, on="netting_set", how="left", maintain_order="left")
    is_taken = joined.select(pl.col("owner") != pl.col("counterparty")).to_series().fill_null(False)
    new.table.complain(is_taken.to_numpy(), "netting_set", "belongs to another counterparty in the run's book")
