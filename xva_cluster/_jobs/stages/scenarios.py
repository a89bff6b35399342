"""Stress: each scenario is compiled and simulated as a variant of the run, and compared with it."""

import json
from contextlib import suppress
from typing import Any

import dask
import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Pool
from xva_cluster._cluster.store import BlockStore
from xva_cluster._jobs.progress import Stage
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.spec.scenarios import Scenario
from xva_cluster._jobs.stages.aggregate import Columns, fan, total_exposure
from xva_cluster._jobs.stages.results import long_table
from xva_cluster._jobs.stages.shocked import Share, checkpoint_key, run_shocked
from xva_cluster._jobs.stages.variants import Figures
from xva_cluster._jobs.stages.work import Work
from xva_cluster._xva.statistics import independent, mean_and_error


def stress(
    pool: Pool,
    share: Share,
    loaded: LoadedJob,
    folder: RunFolder,
    base: Work,
    before: Figures,
    stage: Stage,
) -> tuple[dict[str, Figures], dict[str, pd.DataFrame]]:
    """The summary's `scenarios`, and their tables. Each finished scenario is a checkpoint."""
    figures, profiles = {}, []
    for number, scenario in enumerate(loaded.scenarios):
        key = checkpoint_key(before, scenario.name)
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
    share: Share,
    loaded: LoadedJob,
    scenario: Scenario,
    folder: RunFolder,
    base: Work,
    before: Figures,
    stage: Stage,
) -> dict[str, Any]:
    variant, found = run_shocked(
        pool, share, loaded, scenario, folder, base, before, stage, ["scenarios", scenario.name]
    )
    figures = found.figures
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
