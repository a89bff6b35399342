"""Stress: each scenario is compiled and simulated as a variant of the run, and compared with it."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from cluster.pool import Pool
from cluster.store import BlockStore
from jobs.errors import InputError
from jobs.progress import Stage
from jobs.runs.folder import RunFolder
from jobs.runs.layout import StoreLayout
from jobs.spec.load import LoadedJob
from jobs.spec.margin import build_margin
from jobs.spec.problems import JobProblems
from jobs.spec.scenarios import Scenario
from jobs.spec.stack import build_stack
from jobs.stages.aggregate import Columns, fan, total_exposure
from jobs.stages.compile import compile_shards
from jobs.stages.results import long_table
from jobs.stages.simulate import simulate
from jobs.stages.variants import Figures, compare
from jobs.stages.work import Work
from xva.arrays import sums_by
from xva.statistics import independent, mean_and_error


def stress(
    pool: Pool,
    share: Callable[[Work], None],
    loaded: LoadedJob,
    folder: RunFolder,
    base: Work,
    before: Figures,
    stage: Stage,
) -> tuple[dict[str, Figures], dict[str, pd.DataFrame]]:
    """The summary's `scenarios`, and their tables. Each finished scenario is a checkpoint."""
    figures, profiles = {}, []
    for number, scenario in enumerate(loaded.scenarios):
        # A checkpoint holds whatever the scenarios' order, but not once the base has been learned again.
        key = hashlib.sha256(json.dumps([scenario.name, before["portfolio"]]).encode()).hexdigest()[:16]
        own, file, result = RunFolder(folder.tables.root / key), folder.tables.root / f"{key}.json", None
        with suppress(FileNotFoundError, ValueError):
            result = json.loads(file.read_bytes())
        if result is None:
            result = _run(pool, share, loaded, scenario, own, base, before, stage.step(number, len(loaded.scenarios)))
            file.write_bytes(json.dumps(result).encode())
        own.root.remove_folder()
        figures[scenario.name] = {"shocks": scenario.shocks} | result["figures"]
        columns = {name: np.array(values) for name, values in result["profile"].items()}
        profiles.append(long_table(loaded, {"scenario": [scenario.name]}, range(len(loaded.times)), columns))
    return figures, {"scenarios": _table(figures), "scenario_profiles": pd.concat(profiles)}


def _run(
    pool: Pool,
    share: Callable[[Work], None],
    loaded: LoadedJob,
    scenario: Scenario,
    folder: RunFolder,
    base: Work,
    before: Figures,
    stage: Stage,
) -> dict[str, Any]:
    problems = JobProblems(loaded.document)
    stack, margin = (
        build_stack(scenario.job, loaded.clock, problems),
        build_margin(scenario.job, scenario.market, problems),
    )
    shocked = replace(
        loaded,
        job=scenario.job,
        market=scenario.market,
        stack=stack,
        margin=replace(margin, compared=()) if scenario.moves_values else margin,
    )
    variant = replace(Work.of(shocked, folder, StoreLayout.of(shocked, is_variant=True)), defaulted=scenario.defaults)
    is_revalued = scenario.moves_values or variant.plan.layout != base.plan.layout
    variant = variant if is_revalued else replace(variant, tables=base.tables, models=base.models)
    variant.create_store()
    share(variant)
    npv = sums_by(loaded.book.set_of_trade, loaded.trades.survey.npv)
    if is_revalued:
        try:
            npv = compile_shards(pool, variant, loaded.trades.rows, stage, priced=True)
        except InputError as error:
            raise InputError(f"{loaded.document.where(['scenarios', scenario.name])}: {error}") from None
    if is_revalued and variant.plan.margin:
        from jobs.stages.margin import fit_margin  # PyTorch takes seconds to import

        fit_margin(pool, variant, shocked, stage, before["margin"]["scaling"])
    simulate(pool, variant, stage)
    relearned = {}
    if stack:
        from jobs.stages.relearn import relearn  # PyTorch takes seconds to import

        share(base)
        relearned = relearn(pool, variant, scenario.defaults, stage)
    figures = compare(pool, base.store, before, variant, npv, relearned, stage).figures
    if scenario.defaults and "cva" in figures["portfolio"]:
        loss = sum(figures["counterparties"][name]["cva"]["value"] for name in scenario.defaults)
        figures["portfolio"]["default_loss"] = {"value": loss, "stderr": 0.0, "change": loss, "change_stderr": 0.0}
    dates = base.layout.pieces("total_exposure", 0)
    parts = stage.compute(
        pool, *(dask.delayed(_profile)(base.store, variant.store, own, base.plan.antithetic) for own in dates)
    )
    return {
        "figures": figures,
        "profile": {name: np.concatenate([p[name] for p in parts]).tolist() for name in parts[0]},
    }


def _profile(base: BlockStore, variant: BlockStore, dates: slice, paired: bool) -> Columns:
    old, new = (total_exposure(store, dates)[:, None] for store in (base, variant))
    found, (change, error) = fan(new, paired), mean_and_error(independent(new - old, paired))
    return {name: found[name] for name in ("mean", "mean_stderr")} | {
        "change": change,
        "change_stderr": error,
        "q95": found["q95"],
    }


def _table(figures: dict[str, Figures]) -> pd.DataFrame:
    """The portfolio's rows have no counterparty."""
    return pd.DataFrame(
        {"scenario": scenario, "counterparty": name, "metric": metric, **figure}
        for scenario, own in figures.items()
        for name, metrics in {"": own["portfolio"], **own["counterparties"]}.items()
        for metric, figure in metrics.items()
    )
