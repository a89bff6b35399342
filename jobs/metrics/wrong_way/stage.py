"""Wrong way: runs each method, and lays out its figures with the ratio of the two cases."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.risk.wrong_way.measures import independent_market

from ...config.problems import JobProblems
from ...config.scenarios import Scenario
from ...findings import Findings
from ...progress import Stage
from ...stages.base_run import BaseRun
from ...stages.shocked import checkpoint_key, shocked_run
from .checks import correlated_market, drift_metrics
from .drift import by_drift

_FIGURES = ("correlated", "independent", "effect", "ratio")


def wrong_way(run: BaseRun, stage: Stage) -> Findings:
    loaded = run.loaded
    work = run.work
    spec = loaded.job.wrong_way
    market = correlated_market(loaded, JobProblems(loaded.document))
    names = ["", *loaded.trades.parties.counterparties]
    tables = []
    if "simulation" in spec.method:
        rerun = partial(_rerun, run, market, stage.step(0, len(spec.method)))
        found = work.checkpoints.kept(f"wrong_way.{checkpoint_key(run)}", 0, rerun)
        tables += [_table("simulation", 1.0, metric, names, own) for metric, own in found.items()]
    if "drift" in spec.method:
        run.share(work)
        estimates = by_drift(run.pool, loaded, market, work, stage)
        for level, scale in enumerate(spec.scales):
            metrics = enumerate(drift_metrics(loaded))
            tables += [_table("drift", scale, metric, names, estimates[:, k, level]) for k, metric in metrics]
    table = pd.concat(tables, ignore_index=True)
    figures = [_summarised(row) for row in table[table["counterparty"] == ""].to_dict("records")]
    return Findings({"wrong_way": {"what_if": bool(spec.correlations), "figures": figures}}, {"wrong_way": table})


def _rerun(run: BaseRun, correlated: Market, stage: Stage) -> dict[str, Floats]:
    """By metric, [portfolio and then any counterparties, correlated, independent or effect, value or error].

    The run itself is the correlated case or, under what-if correlations, the independent one.
    """
    job = run.loaded.job
    spec = run.loaded.job.wrong_way
    before = run.summary
    metrics = [*job.path_sums, *(("fva", "kva") if job.has_funding_capital and not spec.cir else ())]
    scenario = Scenario(
        "wrong_way", job, correlated if spec.correlations else independent_market(correlated), (), [], False
    )
    with shocked_run(run, scenario, stage, ["wrong_way"], metrics) as (_, comparison):
        found = comparison.figures

    def estimates(first: dict[str, float], rerun: dict[str, float]) -> list[tuple[float, float]]:
        old, new = ((own["value"], own["stderr"]) for own in (first, rerun))
        if spec.correlations:
            return [new, old, (rerun["change"], rerun["change_stderr"])]
        return [old, new, (0 - rerun["change"], rerun["change_stderr"])]

    pairs = [(before["portfolio"], found["portfolio"])]
    pairs += [(before["counterparties"][name], own) for name, own in found["counterparties"].items()]
    return {
        metric: np.array([estimates(first[metric], rerun[metric]) for first, rerun in pairs if metric in rerun])
        for metric in metrics
    }


def _table(method: str, scale: float, metric: str, names: list[str], estimates: Floats) -> pd.DataFrame:
    """The ratio's error is to first order; the three errors give the covariance of its two sides."""
    (value, base, effect), (error, base_error, effect_error) = estimates.T
    divisor = np.where(base > 0, base, np.nan)
    ratio = value / divisor
    variance = ratio * effect_error**2 + (1 - ratio) * (error**2 - ratio * base_error**2)
    pairs = [
        (value, error),
        (base, base_error),
        (effect, effect_error),
        (ratio, np.sqrt(variance.clip(min=0)) / divisor),
    ]
    columns: dict[str, Any] = {"method": method, "scale": scale, "counterparty": names[: len(value)], "metric": metric}
    for name, pair in zip(_FIGURES, pairs, strict=True):
        columns |= dict(zip((name, f"{name}_stderr"), pair, strict=True))
    return pd.DataFrame(columns)


def _summarised(row: dict[Any, Any]) -> dict[str, Any]:
    figures = {
        name: {"value": row[name], "stderr": row[f"{name}_stderr"]} if np.isfinite(row[name]) else None
        for name in _FIGURES
    }
    return {key: row[key] for key in ("method", "scale", "metric")} | figures
