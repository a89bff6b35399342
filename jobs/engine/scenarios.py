"""Stress: each scenario is compiled and simulated as a variant of the run, and compared with it."""

import json
from functools import partial

import dask
import numpy as np
import pandas as pd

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
    """Each finished scenario is a checkpoint."""
    loaded = engine.loaded
    figures = {}
    profiles = []
    for number, scenario in enumerate(loaded.scenarios):
        compute = partial(_run, engine, scenario, stage.step(number, len(loaded.scenarios)))
        found = engine.context.checkpoints.kept(f"scenario.{engine.checkpoint_key(scenario.name)}", 0, compute)
        figures[scenario.name] = {"shocks": scenario.shocks} | json.loads(found.pop("figures").item())
        profiles.append(long_table(loaded, {"scenario": [scenario.name]}, range(len(loaded.times)), found))
    return Findings({"scenarios": figures}, {"scenarios": _table(figures), "scenario_profiles": pd.concat(profiles)})


def _run(engine: Engine, scenario: Scenario, stage: Stage) -> dict[str, np.ndarray]:
    """`figures` as JSON, and the columns of the total exposure's profile."""
    base = engine.context
    change = engine.market_change(scenario, ["scenarios", scenario.name])
    with engine.revalued(change, stage) as found:
        profile = partial(dask.delayed(_profile), base.store, change.context.store, paired=base.compiled.antithetic)
        parts = stage.compute(engine.pool, *map(profile, base.layout.pieces("total_exposure", 0)))
    figures = found.figures
    if scenario.defaults and engine.loaded.job.has_cva:
        # The CVA of a name that defaults at once is the loss that it causes.
        loss = sum(figures["counterparties"][name]["cva"]["value"] for name in scenario.defaults)
        figures["portfolio"]["default_loss"] = {"value": loss, "stderr": 0.0, "change": loss, "change_stderr": 0.0}
    return {"figures": np.array(json.dumps(figures).encode()), **joined(parts, 0)}


def _profile(base: BlockStore, variant: BlockStore, dates: slice, paired: bool) -> Columns:
    old, new = (total_exposure(store, dates)[:, None] for store in (base, variant))
    found = fan(new, paired)
    change, error = mean_and_error(independent(new - old, paired))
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
