"""`xva what-if`: new trades against a finished run. Only their counterparties are valued again, on that run's paths."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from xva_cluster._cluster.pool import Request
from xva_cluster._xva.arrays import sums_by
from xva_cluster._xva.statistics import mean_and_error

from ..config.grid_flags import grid_flags
from ..config.load import LoadedJob, with_trades
from ..config.notes import book_notes, margin_notes, option_notes
from ..config.problems import some_of
from ..config.settings import read_settings
from ..config.trades.book import read_trades
from ..config.trades.files import TradeTable, read_trade_tables
from ..config.trades.rows import BatchMap
from ..driver import Driver, driving
from ..engine.comparison import Comparison
from ..engine.engine import Engine
from ..errors import InputError
from ..findings import Flag, flag
from ..inputs.decoding import is_file
from ..inputs.options import TableOptions
from ..metrics.adjustments import ADJUSTMENTS, Cva
from ..metrics.exposure import Exposure
from ..metrics.metric import selected_adjustments
from ..metrics.registry import JobWithMetrics
from ..runs.book_file import BookFile
from ..runs.folder import BASE_RUN, FORMAT, RunFolder
from ..runs.tables import read_table
from ..stages.aggregate import exposure_profiles
from ..stages.context import RunContext
from ..stages.fitted_values import valuation_findings
from ..stages.results import long_table, npv_table, reconciliation_findings
from .run import finish

_WORTH_WORKERS = 3e8  # paths times dates times names; a smaller what-if is done before Ray would have started


@dataclass(frozen=True)
class Addition:
    """These are the new trades, read and checked, with the trades that the run holds for their counterparties."""

    touched: LoadedJob  # all trades of those counterparties, with the new ones last
    load_whole: Callable[[], LoadedJob]  # reads the run's own book, which only FVA and KVA need
    count: int  # of the new trades
    options: TableOptions  # that the new trades were read with
    notes: list[str]


def what_if(
    base: RunFolder,
    trades: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> None:
    """Value the new `trades` against the finished run `base`, and write the results into `folder`."""
    before = base.summary()
    job = base.job(JobWithMetrics)
    effort = before["size"]["paths"] * before["size"]["steps"] * (len(before["counterparties"]) + 30)
    is_unspecified = request.workers is None and request.device != "gpu" and not address
    is_worth_workers = job.has_funding_capital and effort > _WORTH_WORKERS
    if is_unspecified and not is_worth_workers:
        request = replace(request, workers=0)
    with driving(request, address, progress) as driver:
        with (
            driver.stages.stage("read", announced=False) as stage,
            base.local_job(JobWithMetrics, with_trades=False) as path,
        ):
            addition = read_addition(base, path, before, trades, overrides, partial(driver.map_batches, stage))
        digests = {BASE_RUN: hashlib.sha256(repr((base.manifest(), before["portfolio"])).encode()).hexdigest()}
        # Without the defaults, so that a later version with more options finds the same what-if here.
        digests["way of reading the trades"] = addition.options.model_dump_json(exclude_defaults=True)
        with (
            folder.claimed(replace(addition.touched, files={"trades": trades}), digests) as claim,
            driver.holding(claim),
        ):
            engine = Engine(addition.load_whole, base, driver, claim.mount_check, before)
            driver.recovery.attempt(partial(_price, engine, driver, addition, folder))
            finish(driver, folder)


def read_addition(
    base: RunFolder, job_file: Path, before: dict[str, Any], path: Path, overrides: Sequence[str], map_batches: BatchMap
) -> Addition:
    """Read and check the new trades at `path`, together with the run's trades for the same counterparties.

    `before` is the run's summary, and `overrides` say how to read the new file.
    """
    if others := [override for override in overrides if not override.startswith("input.")]:
        raise InputError(f"--set {others[0]}: a what-if keeps the run's job; only `input.` keys can be set")
    settings = read_settings(JobWithMetrics, job_file, as_run=base.as_run)
    base.require_job(settings.job)
    if not settings.job.has_cva:
        raise InputError("the run has no CVA to compare with; run its job again with `cva` among the metrics")
    if not is_file(path):
        raise InputError(f"there is no file {path}")
    reading = settings.job
    if overrides or settings.job.input.is_literal:
        reading = read_settings(JobWithMetrics, job_file, overrides).job
    # The run's sheets are those of its own workbook.
    if not isinstance(settings.job.input.sheet, str) and reading.input.sheet == settings.job.input.sheet:
        reading = reading.model_copy(update={"input": reading.input.model_copy(update={"sheet": None})})
    new = read_trade_tables(path, reading)
    old = BookFile(base.book_file, settings.job.input)
    for trade_table in new:
        _check_against(trade_table, old.index)
    names = pl.concat([trade_table.owners["counterparty"].filter(trade_table.kinds >= 0) for trade_table in new])
    held = old.trade_tables(names.drop_nulls().unique().to_list())

    # A what-if's folder is known by this list, so a stored one is found again only if its order stays as it is.
    revalued = {Exposure.name, *(adjustment.name for adjustment in ADJUSTMENTS)}
    metrics = [Cva.name, *(metric for metric in settings.job.metrics if metric in revalued)]
    job = settings.job.model_copy(update={"scenarios": {}, "metrics": metrics})
    settings = replace(settings, job=job, margin=replace(settings.margin, compared=()))
    trades = read_trades(new, settings, map_batches, held, reading.input)
    touched = with_trades(settings, trades, before["size"]["horizon"], before["netting_sets"])

    @cache
    def load_whole() -> LoadedJob:
        return with_trades(settings, read_trades([], settings, map_batches, old.trade_tables()))

    if settings.funding_capital and len(touched.times) > len(load_whole().times):
        last_date = load_whole().times[-1]
        raise InputError(
            f"{path.name}: a trade ends after the run's last date, {last_date:.4g} years, so there are no models "
            f"to start from; run the job again with simulation.horizon: {touched.times[-1]:.4g}"
        )
    notes = [*trades.notes, *book_notes(touched.book, touched.times, job.simulation.is_accurate)]
    notes += margin_notes(touched.book, trades.products)
    notes += option_notes(job, touched.book)
    parties = trades.parties
    for name, owner in zip(parties.netting_sets, parties.counterparty_of_set, strict=True):
        party = parties.counterparties[owner]
        if name not in before["netting_sets"] and party in before["counterparties"]:
            notes.append(f"{name} is a new netting set, so its trades do not net with those that {party} already has.")
    count = len(trades.ids) - sum(len(trade_table.kinds) for trade_table in held)
    return Addition(touched, load_whole, count, reading.input, notes)


def _check_against(new: TradeTable, old: pl.DataFrame) -> None:
    """Refuse new trades whose id the run's book has, or whose netting set it gives to another counterparty."""
    is_known = new.table.text("trade_id").is_in(old["trade_id"].implode()).fill_null(False)
    new.table.complain(is_known.to_numpy(), "trade_id", "is already in the run's book; give the new trade another id")
    owners = old.drop("trade_id").unique().rename({"counterparty": "owner"})
    joined = new.owners.join(owners, on="netting_set", how="left", maintain_order="left")
    is_taken = joined.select(pl.col("owner") != pl.col("counterparty")).to_series().fill_null(False)
    new.table.complain(is_taken.to_numpy(), "netting_set", "belongs to another counterparty in the run's book")


def _price(engine: Engine, driver: Driver, addition: Addition, folder: RunFolder) -> None:
    """Revalue the touched counterparties and write the what-if's results. This is called again after a fault."""
    base = engine.folder
    before = engine.summary
    loaded = addition.touched
    change = engine.new_trades(loaded, folder)
    comparison = engine.revalue(change)
    variant = change.context
    prices = comparison.prices
    tables = {"npv": npv_table(loaded, prices).tail(addition.count), "exposure": _exposure(base, addition, variant)}
    summary = _summary(base, before, addition, comparison)
    first_trade = len(loaded.trades.ids) - addition.count
    fits = valuation_findings(loaded, variant, first_trade=first_trade)
    reconciled = reconciliation_findings(loaded, prices, first_trade)
    doubts = [*loaded.trades.flags, *_moved_values(before, addition), *grid_flags(loaded, first_trade)]
    new_doubts = [doubt for doubt in doubts if doubt not in summary["flags"]]
    flags = summary["flags"] + fits.flags + reconciled.flags + new_doubts
    summary |= fits.summary | reconciled.summary | {"flags": flags}
    driver.write_results(folder, summary, tables | fits.tables | reconciled.tables)


def _moved_values(before: dict[str, Any], addition: Addition) -> list[Flag]:
    """Flag the run's own trades if this version values them differently, as the changes would include that."""
    trades = addition.touched.trades
    is_held = np.arange(len(trades.ids)) < len(trades.ids) - addition.count
    values = sums_by(trades.set_of_trade, trades.checked.npv * is_held)
    rounding = 1e-9 * sums_by(trades.set_of_trade, trades.checked.notional_years)
    has_fitted = np.isin(np.arange(len(values)), trades.set_of_trade[trades.checked.fitted.trade])
    names = trades.parties.netting_sets
    stored = np.array([before["netting_sets"].get(name, {"npv": {"value": 0}})["npv"]["value"] for name in names])
    moved = np.flatnonzero((np.abs(values - stored) > rounding) & ~has_fitted)
    if not len(moved):
        return []
    gap = float(np.abs(values - stored)[moved].max())
    message = (
        f"This version values the run's own trades in {some_of(names[k] for k in moved)} differently, by up to "
        f"{gap:,.2f}, and the changes include that. Run the job again for a clean quote."
    )
    return [flag("base run", "npv", gap, 0, message)]


def _exposure(base: RunFolder, addition: Addition, variant: RunContext) -> pd.DataFrame:
    """Return the touched netting sets' exposure profiles, with the run's beside them in `base_` columns."""
    loaded = addition.touched
    sets = variant.compiled.parties.netting_sets
    measures = ["epe", "ene", "ee", "pfe"]
    new = long_table(loaded, {"netting_set": list(sets)}, range(len(loaded.times)), exposure_profiles(variant))
    old = (
        read_table(base.table_file("exposure"), netting_sets=sets)
        .set_index(["netting_set", "time"])[measures]
        .astype(float)
    )
    # The base has no row for a new netting set, nor after its last payment.
    return new.join(old.add_prefix("base_"), on=["netting_set", "time"]).fillna(
        {f"base_{name}": 0.0 for name in measures}
    )


def _summary(base: RunFolder, before: dict[str, Any], addition: Addition, comparison: Comparison) -> dict[str, Any]:
    """Return the what-if's summary. Its funds transfer price is the sum of the changes in the charged adjustments."""
    loaded = addition.touched
    figures = comparison.figures
    charged = [adjustment.name for adjustment in selected_adjustments(loaded.job) if adjustment.is_charged(loaded.job)]
    price, error = mean_and_error(np.sum([comparison.changes[metric] for metric in charged], axis=0))
    metrics = list(next(iter(figures["netting_sets"].values())))
    size = {
        "trades": before["size"]["trades"] + addition.count,
        "steps": len(loaded.times) - 1,
        "horizon": loaded.times[-1],
    }
    # The untouched names keep the run's figures, for the metrics that were revalued.
    levels = {}
    for level in ("counterparties", "netting_sets"):
        unchanged = {name: {metric: old[metric] for metric in metrics} for name, old in before[level].items()}
        levels[level] = unchanged | figures[level]
    return {
        "format": FORMAT,
        **{key: before[key] for key in ("base_currency", "as_of")},
        "size": before["size"] | size,
        "what_if": {
            "base": str(base.root),
            "trades": addition.count,
            "counterparties": list(figures["counterparties"]),
            "netting_sets": list(figures["netting_sets"]),
            "ftp": {"value": float(price), "stderr": float(error)},
            "ftp_metrics": charged,
        },
        "portfolio": figures["portfolio"],
        **levels,
        "validation": {},
        "nested": {},
        "notes": addition.notes,
        "skipped": before["skipped"] | loaded.trades.skipped,
        "flags": before["flags"],
    }
