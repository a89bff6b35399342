"""Stress scenarios: the engine revalues the job in each scenario's market, and compares it with the run."""

import json
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import delayed

from xva_cluster._cluster.store import BlockStore
from xva_cluster._xva.statistics import independent, mean_and_error

from ..config.scenarios import Scenario
from ..findings import Findings
from ..progress import Stage
from ..stages.aggregate import Columns, fan, joined, total_exposure
from ..stages.results import long_table
from .comparison import Figures
from .engine import Engine


def stress(engine: Engine, stage: Stage) -> Findings:
    """Return every scenario's figures and exposure profile. Each finished scenario is a checkpoint."""
    loaded = engine.loaded
    figures = {}
    profiles = []
    for number, scenario in enumerate(loaded.scenarios):
        compute = partial(_run, engine, scenario, stage.step(number, len(loaded.scenarios)))
        arrays = engine.context.checkpoints.load_or_compute(
            f"scenario.{engine.checkpoint_key(scenario.name)}", 0, compute
        )
        figures[scenario.name] = {"shocks": scenario.shocks} | json.loads(arrays.pop("figures").item())
        profiles.append(long_table(loaded, {"scenario": [scenario.name]}, range(len(loaded.times)), arrays))
    return Findings({"scenarios": figures}, {"scenarios": _table(figures), "scenario_profiles": pd.concat(profiles)})


def _run(engine: Engine, scenario: Scenario, stage: Stage) -> dict[str, np.ndarray]:
    """Revalue one scenario. Return its `figures` as JSON, and the columns of its total exposure's profile."""
    base = engine.context
    change = engine.market_change(scenario, ["scenarios", scenario.name])
    with engine.revalued(change, stage) as comparison:
        profile = partial(delayed(_profile), base.store, change.context.store, paired=base.compiled.antithetic)
        parts = stage.compute(engine.pool, *map(profile, base.layout.pieces("total_exposure", 0)))
    figures = comparison.figures
    if scenario.defaults and engine.loaded.job.has_cva:
        # The CVA of a name that defaults at once is the loss that it causes.
        loss = sum(figures["counterparties"][name]["cva"]["value"] for name in scenario.defaults)
        figures["portfolio"]["default_loss"] = {"value": loss, "stderr": 0.0, "change": loss, "change_stderr": 0.0}
    return {"figures": np.array(json.dumps(figures).encode()), **joined(parts, 0)}


def _profile(base: BlockStore, variant: BlockStore, dates: slice, paired: bool) -> Columns:
    """Return the statistics of the variant's total exposure at these dates, and of its change from the base."""
    old = total_exposure(base, dates)[:, None]
    new = total_exposure(variant, dates)[:, None]
    profile = fan(new, paired)
    change, change_stderr = mean_and_error(independent(new - old, paired))
    return {
        "mean": profile["mean"],
        "mean_stderr": profile["mean_stderr"],
        "change": change,
        "change_stderr": change_stderr,
        "q95": profile["q95"],
    }


def _table(figures: dict[str, Figures]) -> pd.DataFrame:
    """Return scenarios.csv, in which the portfolio's rows have no counterparty."""
    return pd.DataFrame(
        {"scenario": scenario, "counterparty": name, "metric": metric, **figure}
        for scenario, levels in figures.items()
        for name, metrics in {"": levels["portfolio"], **levels["counterparties"]}.items()
        for metric, figure in metrics.items()
    )
