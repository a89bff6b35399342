"""New trades against a finished run. Only their counterparties are valued again, on that run's paths."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._cluster.claims import Proof
from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.pool import Request
from xva_cluster._xva.arrays import sums_by
from xva_cluster._xva.statistics import mean_and_error

from .config.grid_flags import grid_flags
from .config.problems import some_of
from .driver import Driver, driving
from .errors import InputError
from .findings import Flag, flag
from .runs.additions import Addition, read_addition
from .runs.folder import BASE_RUN, FORMAT, RunFolder
from .runs.layout import StoreLayout
from .runs.tables import read_table
from .stages.aggregate import exposure_profiles
from .stages.compile import compile_shards
from .stages.fitted_values import Prices, valuation_findings
from .stages.results import long_table, npv_table, reconciliation_findings
from .stages.simulate import simulate
from .stages.start import start
from .stages.variants import Comparison, compare
from .stages.work import Work

_WORTH_WORKERS = 3e8  # paths times dates times names; less work than this is done before Ray would have started


def what_if(
    base: RunFolder,
    trades: Path,
    overrides: Sequence[str],
    folder: RunFolder,
    request: Request,
    address: str | None = None,
    progress: bool = False,
) -> None:
    before = base.summary()
    job = base.job()
    work = before["size"]["paths"] * before["size"]["steps"] * (len(before["counterparties"]) + 30)
    if (
        request.workers is None
        and request.device != "gpu"
        and not (address or (job.has_funding_capital and work > _WORTH_WORKERS))
    ):
        request = replace(request, workers=0)
    with driving(request, address, progress) as driver:
        with driver.stages.stage("read", announced=False) as stage, base.local_job(with_trades=False) as path:
            addition = read_addition(base, path, before, trades, overrides, partial(driver.spread, stage))
        digests = {BASE_RUN: hashlib.sha256(repr((base.manifest(), before["portfolio"])).encode()).hexdigest()}
        # Without the defaults, so that a later version with more options finds the same what-if here.
        digests["way of reading the trades"] = addition.options.model_dump_json(exclude_defaults=True)
        with (
            folder.claimed(replace(addition.touched, files={"trades": trades}), digests) as claim,
            driver.holding(claim),
        ):
            driver.recovery.attempt(partial(_price, driver, base, before, addition, folder, claim.proof))
            driver.finish(folder)


def _price(
    driver: Driver, base: RunFolder, before: dict[str, Any], addition: Addition, folder: RunFolder, proof: Proof
) -> None:
    loaded = addition.touched
    stages = driver.stages
    relearned = {}
    variant = Work.of(loaded, folder, StoreLayout.of(loaded, is_variant=True, with_profiles=True))
    variant.create_store()
    with stages.stage("start"):
        start(driver.pool, variant, proof)
    with stages.stage("compile") as stage:
        compile_shards(driver.pool, variant, loaded.trades.rows, stage)
    if variant.compiled.fitted:
        from .stages.price import price  # PyTorch takes seconds to import

        with stages.stage("price") as stage:
            price(driver.pool, variant, loaded, stage, in_step=True)
    prices = Prices.of(variant)
    if variant.compiled.margin:
        from .stages.margin import fit_margin  # PyTorch takes seconds to import

        with stages.stage("margin") as stage:
            fit_margin(driver.pool, variant, loaded, stage, before.get("margin", {}).get("scaling", {}))
    with stages.stage("simulate") as stage:
        simulate(driver.pool, variant, stage)
    try:
        if addition.whole:
            from .stages.relearn import relearn  # PyTorch takes seconds to import

            with stages.stage("learn") as stage:
                start(driver.pool, Work.of(addition.whole, base), proof)
                relearned = relearn(driver.pool, variant, (), stage)
        with stages.stage("aggregate") as stage:
            npv = sums_by(loaded.book.set_of_trade, loaded.trades.checked.npv)
            found = compare(driver.pool, base, before, variant, npv, prices, relearned, stage)
    except StoreError as error:
        raise InputError(f"{error}; repeat the `xva run` command of {base.root} to recompute it") from None
    tables = {"npv": npv_table(loaded, prices).tail(addition.count), "exposure": _exposure(base, addition, variant)}
    summary = _summary(base, before, addition, found)
    first_trade = len(loaded.trades.ids) - addition.count
    fits = valuation_findings(loaded, variant, first_trade=first_trade)
    compared = reconciliation_findings(loaded, prices, first_trade)
    doubts = [*loaded.trades.flags, *_moved_values(before, addition), *grid_flags(loaded, first_trade)]
    flags = (
        summary["flags"] + fits.flags + compared.flags + [doubt for doubt in doubts if doubt not in summary["flags"]]
    )
    summary |= fits.summary | compared.summary | {"flags": flags}
    driver.write_results(folder, summary, tables | fits.tables | compared.tables)


def _moved_values(before: dict[str, Any], addition: Addition) -> list[Flag]:
    """If a later release corrects the value of a trade that the run holds, the quote would include the correction."""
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


def _exposure(base: RunFolder, addition: Addition, variant: Work) -> pd.DataFrame:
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


def _summary(base: RunFolder, before: dict[str, Any], addition: Addition, found: Comparison) -> dict[str, Any]:
    loaded = addition.touched
    figures = found.figures
    priced = [
        metric
        for metric in ("cva", *(("fva", "kva") if loaded.funding_capital else ("fca",)), "mva")
        if metric in found.changes
    ]
    price, error = mean_and_error(np.sum([found.changes[metric] for metric in priced], axis=0))
    metrics = list(next(iter(figures["netting_sets"].values())))
    size = {
        "trades": before["size"]["trades"] + addition.count,
        "steps": len(loaded.times) - 1,
        "horizon": loaded.times[-1],
    }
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
            "ftp_metrics": priced,
        },
        "portfolio": figures["portfolio"],
        **{
            level: {name: {metric: own[metric] for metric in metrics} for name, own in before[level].items()}
            | figures[level]
            for level in ("counterparties", "netting_sets")
        },
        "validation": {},
        "nested": {},
        "notes": addition.notes,
        "skipped": before["skipped"] | loaded.trades.skipped,
        "flags": before["flags"],
    }
