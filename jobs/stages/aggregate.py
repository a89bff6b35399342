"""Aggregate: Dask reduces the store. Each task reads some rows across all blocks and returns only statistics."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask
import numpy as np

from xva_cluster._cluster.pool import Pool
from xva_cluster._cluster.store import BlockStore
from xva_cluster._xva.adjustments.basel import effective_exposure
from xva_cluster._xva.adjustments.settings import MEASURES, OUTCOMES
from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.exposure.margin_settings import PROFILES
from xva_cluster._xva.statistics import (
    UpperQuantile,
    best_scenarios,
    independent,
    mean_and_error,
    mean_and_error_of_sums,
    quantiles,
    root_and_upper_bound,
    shortfall_terms,
)

from ..progress import Stage
from .context import RunContext

FAN_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)

Columns = dict[str, Floats]  # statistics by name, each [date, row]
Estimates = tuple[Floats, Floats]  # values and standard errors


@dataclass(frozen=True)
class Aggregates:
    sums: dict[str, dict[str, Estimates]]  # by metric, then portfolio, counterparties or netting_sets
    allocated_cva: Estimates | None
    exposure: Columns  # rows: the netting sets
    fine_exposure: Columns  # likewise at the `fine_times`, where Basel's measures need them
    margin: Columns  # rows: the sets with initial margin
    total_exposure: Columns  # one row: the sum of the netting sets' positive parts
    learned: Columns  # rows: the series
    errors: dict[str, Columns]  # by method
    diagnostics: Columns  # rows: DIAGNOSTICS
    outcomes: dict[str, dict[str, Any]]  # by metric


def aggregate(pool: Pool, context: RunContext, stage: Stage) -> Aggregates:
    store = context.store
    layout = context.layout
    task = dask.delayed
    paired = context.compiled.antithetic
    dates = layout.pieces("discount", 0)
    sets = layout.pieces("exposure_tail", 1)
    exposure = [
        [task(_exposure)(store, chunk, own, layout.pfe) for own in sets] for chunk in layout.pieces("exposure_tail", 0)
    ]
    total = [task(_total_exposure)(store, chunk, paired) for chunk in dates]
    learned = (
        [task(_fans)(store, "learned", chunk, layout.pieces("learned", 1)) for chunk in dates] if layout.series else []
    )
    errors = {method: task(_errors)(store, f"{method}_square_error") for method in context.checks}
    owner = context.compiled.parties.counterparty_of_set
    metrics = layout.coords.get("metric", ())
    sums = {str(metric): task(_time_zero)(store, k, sets, owner, paired) for k, metric in enumerate(metrics)}
    trades = task(_by_trade)(store, layout.pieces("allocated_cva", 0), paired) if context.compiled.by_trade else None
    diagnostics = (
        [task(_fans)(store, "diagnostics", chunk, [slice(None)]) for chunk in dates] if context.funding_capital else []
    )
    outcomes = task(_outcomes)(store, context.funding_capital.level) if context.funding_capital else {}
    margin = [
        task(_margin)(store, chunk, layout.pfe)
        for chunk in layout.pieces("exposure_tail", 0)
        if context.compiled.margin
    ]
    fine = [task(_fine_exposure)(store, chunk, layout.pfe) for chunk in sets if "fine_moments" in layout.arrays]
    graphs = (sums, trades, exposure, fine, margin, total, learned, errors, diagnostics, outcomes)
    sums, trades, exposure, fine, margin, total, learned, errors, diagnostics, outcomes = stage.compute(pool, *graphs)
    return Aggregates(
        sums,
        trades,
        _profiles(exposure),
        joined(fine, 1),
        joined(margin, 0),
        joined(total, 0),
        joined(learned, 0),
        errors,
        joined(diagnostics, 0),
        outcomes,
    )


def by_level(rows: Iterable[np.ndarray], owner: Integers, paired: bool) -> dict[str, Estimates]:
    """From each netting set's [..., path] samples. The errors of sums need the sums along each path."""
    found = defaultdict(list)
    portfolio: Any = 0.0
    counterparty: Any = 0.0
    for samples, is_last in zip(rows, np.diff(owner, append=-1) != 0, strict=True):
        row = independent(samples.astype(np.float64), paired)
        found["netting_sets"].append(mean_and_error(row))
        portfolio = portfolio + row
        counterparty = counterparty + row
        if is_last:
            found["counterparties"].append(mean_and_error(counterparty))
            counterparty = 0.0
    found["portfolio"].append(mean_and_error(portfolio))
    return {level: tuple(np.array(estimates).swapaxes(0, 1)) for level, estimates in found.items()}


def exposure_profiles(context: RunContext) -> Columns:
    """In this process, for a few netting sets."""
    dates, sets = (context.layout.pieces("exposure_tail", axis) for axis in (0, 1))
    return _profiles([[_exposure(context.store, chunk, own, context.layout.pfe) for own in sets] for chunk in dates])


def _time_zero(
    store: BlockStore, metric: int, sets: list[slice], owner: Integers, paired: bool
) -> dict[str, Estimates]:
    return by_level((row for chunk in sets for row in store.read("adjustment", metric, chunk)), owner, paired)


def _by_trade(store: BlockStore, trades: list[slice], paired: bool) -> Estimates:
    parts = [mean_and_error(independent(store.read("allocated_cva", chunk), paired)) for chunk in trades]
    return tuple(np.concatenate(parts, axis=1))


def _exposure(store: BlockStore, dates: slice, sets: slice, pfe: UpperQuantile) -> Columns:
    means = _means(store.read("exposure_moments", dates, sets), MEASURES, pfe)
    tail = store.read("exposure_tail", dates, sets)
    return _columns(means | {"pfe": pfe.estimate(tail.reshape(*tail.shape[:2], -1))})


def _fine_exposure(store: BlockStore, sets: slice, pfe: UpperQuantile) -> Columns:
    return _columns(_means(store.read("fine_moments", slice(None), sets)[:, :, None], ["ee"], pfe))


def _margin(store: BlockStore, dates: slice, pfe: UpperQuantile) -> Columns:
    return _columns(_means(store.read("margin_moments", dates), PROFILES, pfe))


def _means(moments: Floats, names: Sequence[str], pfe: UpperQuantile) -> dict[str, Estimates]:
    sums = moments.sum(axis=-1)
    means, errors = mean_and_error_of_sums(sums[..., 0], sums[..., 1], pfe.count // (1 + pfe.antithetic))
    return {name: (means[..., k], errors[..., k]) for k, name in enumerate(names)}


def _columns(found: dict[str, Estimates]) -> Columns:
    columns = {name: own[0] for name, own in found.items()} | {f"{name}_stderr": own[1] for name, own in found.items()}
    return {name: _rounded(values) for name, values in columns.items()}


def _rounded(values: Floats) -> Floats:
    """To the paths' own precision, which hides the order in which the blocks were added."""
    return values.astype(np.float32).astype(np.float64)


def _profiles(chunks: list[list[Columns]]) -> Columns:
    measures = joined([joined(sets, 1) for sets in chunks], 0)
    measures["eee"], measures["eee_stderr"] = effective_exposure(measures["ee"], measures["ee_stderr"])
    return measures


def _total_exposure(store: BlockStore, dates: slice, paired: bool) -> Columns:
    return fan(total_exposure(store, dates)[:, None], paired)


def total_exposure(store: BlockStore, dates: slice) -> Floats:
    """[date, path]."""
    return _rounded(
        reduce(np.add, (store.read("total_exposure", dates, k) for k in range(store.array("total_exposure").shape[1])))
    )


def _fans(store: BlockStore, name: str, dates: slice, rows: list[slice]) -> Columns:
    return joined([fan(store.read(name, dates, chunk)) for chunk in rows], 1)


def fan(samples: np.ndarray, paired: bool = False) -> Columns:
    mean, error = mean_and_error(independent(samples, paired))
    found = quantiles(np.sort(samples), FAN_LEVELS)
    norm = np.sqrt(mean**2 + error**2 * (samples.shape[-1] - 1))
    levels = {f"q{round(100 * level):02}": found[..., k] for k, level in enumerate(FAN_LEVELS)}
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


def joined(parts: Any, axis: int) -> Columns:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]} if parts else {}
