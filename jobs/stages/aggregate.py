"""Aggregate: Dask reduces the store. Each task reads a chunk of dates across all paths and returns only statistics.

Every statistic is taken over whole rows of paths, so none depends on the block size or the number of workers.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from cluster.pool import Pool
from cluster.store import BlockStore
from jobs.progress import Stage
from jobs.stages.work import Work
from xva.adjustments.basel import effective_exposure
from xva.adjustments.settings import OUTCOMES
from xva.arrays import Floats, Integers
from xva.statistics import (
    best_scenarios,
    mean_and_error,
    quantile_and_error,
    quantiles,
    root_and_upper_bound,
    shortfall_terms,
)

FAN_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)

Columns = dict[str, Floats]  # statistics by name, each [date, row]
Estimates = tuple[Floats, Floats]  # values and standard errors


@dataclass(frozen=True)
class Aggregates:
    sums: dict[str, dict[str, Estimates]]  # by metric, then portfolio, counterparties or netting_sets
    allocated_cva: Estimates | None
    exposure: Columns  # rows: the netting sets
    total_exposure: Columns  # one row: the sum of the netting sets' positive parts
    learned: Columns  # rows: the series
    errors: dict[str, Columns]  # by method
    diagnostics: Columns  # rows: DIAGNOSTICS
    outcomes: dict[str, dict[str, Any]]  # by metric


def aggregate(pool: Pool, work: Work, pfe_level: float, stage: Stage) -> Aggregates:
    store, layout, task = work.store, work.layout, dask.delayed
    sets, dates = layout.pieces("value", 1), layout.pieces("value", 0)
    exposure = [task(_exposure)(store, chunk, sets, work.plan.collateral.sets, pfe_level) for chunk in dates]
    learned = (
        [task(_fans)(store, "learned", chunk, layout.pieces("learned", 1)) for chunk in dates] if layout.series else []
    )
    errors = {method: task(_errors)(store, f"{method}_square_error") for method in work.checks}
    owner, metrics = work.plan.parties.counterparty_of_set, layout.coords.get("metric", ())
    sums = {str(metric): task(_time_zero)(store, k, sets, owner) for k, metric in enumerate(metrics)}
    trades = task(_by_trade)(store, layout.pieces("allocated_cva", 0)) if work.plan.by_trade else None
    diagnostics = [task(_fans)(store, "diagnostics", chunk, [slice(None)]) for chunk in dates] if work.stack else []
    outcomes = task(_outcomes)(store, work.stack.level) if work.stack else {}
    graphs = (sums, trades, exposure, learned, errors, diagnostics, outcomes)
    sums, trades, exposure, learned, errors, diagnostics, outcomes = stage.compute(pool, *graphs)
    by_set, total = zip(*exposure, strict=True)
    measures = _join(by_set, 0)
    measures["eee"], measures["eee_stderr"] = effective_exposure(measures["ee"], measures["ee_stderr"])
    return Aggregates(
        sums, trades, measures, _join(total, 0), _join(learned, 0), errors, _join(diagnostics, 0), outcomes
    )


def _time_zero(store: BlockStore, metric: int, sets: list[slice], owner: Integers) -> dict[str, Estimates]:
    """Standard errors of sums need the sums along each path. A counterparty's netting sets are adjacent."""
    rows = (row.astype(np.float64) for chunk in sets for row in store.read("adjustment", metric, chunk))
    found = defaultdict(list)
    portfolio: Any = 0.0
    counterparty: Any = 0.0
    for row, is_last in zip(rows, np.diff(owner, append=-1) != 0, strict=True):
        found["netting_sets"].append(mean_and_error(row))
        portfolio, counterparty = portfolio + row, counterparty + row
        if is_last:
            found["counterparties"].append(mean_and_error(counterparty))
            counterparty = 0.0
    found["portfolio"].append(mean_and_error(portfolio))
    return {level: tuple(np.array(estimates).T) for level, estimates in found.items()}


def _by_trade(store: BlockStore, trades: list[slice]) -> Estimates:
    return tuple(np.concatenate([mean_and_error(store.read("allocated_cva", chunk)) for chunk in trades], axis=1))


def _exposure(
    store: BlockStore, dates: slice, sets: list[slice], margined: Integers, pfe_level: float
) -> tuple[Columns, Columns]:
    discount = store.read("discount", dates)
    total, parts = np.zeros(discount.shape), []
    for chunk in sets:
        values = store.read("value", dates, chunk)
        rows = slice(*np.searchsorted(margined, [chunk.start, chunk.stop]).tolist())
        if len(margined[rows]):
            values[:, margined[rows] - chunk.start] = store.read("exposure", dates, rows)
        parts.append(_join([_measures(*pair, pfe_level) for pair in zip(values, discount, strict=True)], 0))
        total += np.maximum(values, 0, out=values).sum(axis=1, dtype=np.float64)
    return _join(parts, 1), _fan(total[:, None])


def _measures(value: np.ndarray, discount: np.ndarray, pfe_level: float) -> Columns:
    positive = np.maximum(value, 0)
    estimates = {
        "epe": mean_and_error(positive * discount),
        "ene": mean_and_error((positive - value) * discount),
        "ee": mean_and_error(positive),
        "pfe": quantile_and_error(np.sort(positive), pfe_level),
    }
    values = {name: estimate[None] for name, (estimate, _) in estimates.items()}
    return values | {f"{name}_stderr": error[None] for name, (_, error) in estimates.items()}


def _fans(store: BlockStore, name: str, dates: slice, rows: list[slice]) -> Columns:
    return _join([_fan(store.read(name, dates, chunk)) for chunk in rows], 1)


def _fan(samples: np.ndarray) -> Columns:
    mean, error = mean_and_error(samples)
    fan = quantiles(np.sort(samples), FAN_LEVELS)
    norm = np.sqrt(mean**2 + error**2 * (samples.shape[-1] - 1))
    levels = {f"q{round(100 * level):02}": fan[..., k] for k, level in enumerate(FAN_LEVELS)}
    return {"mean": mean, "mean_stderr": error, **levels, "norm": norm}


def _outcomes(store: BlockStore, level: float) -> dict[str, dict[str, Any]]:
    """Scenarios on one market path are not independent, so errors are taken over the paths' means."""
    samples = dict(zip(OUTCOMES, store.read("outcomes"), strict=True))
    samples["ec"] = shortfall_terms(samples.pop("capital_loss"), level)
    return {
        metric: {
            "estimate": dict(zip(("value", "stderr"), mean_and_error(own.mean(axis=0, dtype=float)), strict=True)),
            "best_scenarios_at_equal_cost": best_scenarios(own, 1.0),
        }
        for metric, own in samples.items()
    }


def _errors(store: BlockStore, name: str) -> Columns:
    return dict(zip(("rmse", "rmse_upper"), root_and_upper_bound(store.read(name)), strict=True))


def _join(parts: Any, axis: int) -> Columns:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]} if parts else {}
