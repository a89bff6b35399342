"""Aggregate: Dask reduces the store. Each task reads some rows across all blocks and returns only statistics."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import delayed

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


class Estimates(NamedTuple):
    """These are Monte Carlo estimates and their standard errors, in arrays of one shape."""

    value: Floats
    stderr: Floats


@dataclass(frozen=True)
class Aggregates:
    """These are the statistics of a run's stored paths, from which its tables and its summary are made."""

    sums: dict[str, dict[str, Estimates]]  # by metric, then portfolio, counterparties or netting_sets
    allocated_cva: Estimates | None
    exposure: Columns  # rows: the netting sets
    fine_exposure: Columns  # the same rows at the `fine_times`, if Basel's measures need them
    margin: Columns  # rows: the sets with initial margin
    total_exposure: Columns  # one row: the sum of the netting sets' positive parts
    learned: Columns  # rows: the series
    errors: dict[str, Columns]  # by check, twin or nested; rows: the series
    diagnostics: Columns  # rows: DIAGNOSTICS
    outcomes: dict[str, dict[str, Any]]  # by metric, what the backward scheme gives at time 0 on fresh paths


def aggregate(pool: Pool, context: RunContext, stage: Stage) -> Aggregates:
    """Build one Dask graph for all the statistics of the store, and compute it on the workers."""
    store = context.store
    layout = context.layout
    task = delayed
    paired = context.compiled.antithetic
    counterparty_of_set = context.compiled.parties.counterparty_of_set
    dates = layout.pieces("discount", 0)
    exposure_dates = layout.pieces("exposure_tail", 0)
    sets = layout.pieces("exposure_tail", 1)
    graphs: dict[str, Any] = {
        "sums": {
            str(metric): task(_time_zero)(store, k, sets, counterparty_of_set, paired)
            for k, metric in enumerate(layout.coords.get("metric", ()))
        },
        "exposure": [[task(_exposure)(store, chunk, rows, layout.pfe) for rows in sets] for chunk in exposure_dates],
        "total_exposure": [task(_total_exposure)(store, chunk, paired) for chunk in dates],
        "errors": {method: task(_errors)(store, f"{method}_square_error") for method in context.checks},
    }
    if context.compiled.by_trade:
        graphs["allocated_cva"] = task(_by_trade)(store, layout.pieces("allocated_cva", 0), paired)
    if "fine_moments" in layout.arrays:
        graphs["fine_exposure"] = [task(_fine_exposure)(store, rows, layout.pfe) for rows in sets]
    if context.compiled.margin:
        graphs["margin"] = [task(_margin)(store, chunk, layout.pfe) for chunk in exposure_dates]
    if layout.series:
        graphs["learned"] = [task(_fans)(store, "learned", chunk, layout.pieces("learned", 1)) for chunk in dates]
    if context.funding_capital:
        graphs["diagnostics"] = [task(_fans)(store, "diagnostics", chunk, [slice(None)]) for chunk in dates]
        graphs["outcomes"] = task(_outcomes)(store, context.funding_capital.level)
    computed = dict(zip(graphs, stage.compute(pool, *graphs.values()), strict=True))
    return Aggregates(
        sums=computed["sums"],
        allocated_cva=computed.get("allocated_cva"),
        exposure=_profiles(computed["exposure"]),
        fine_exposure=joined(computed.get("fine_exposure"), 1),
        margin=joined(computed.get("margin"), 0),
        total_exposure=joined(computed["total_exposure"], 0),
        learned=joined(computed.get("learned"), 0),
        errors=computed["errors"],
        diagnostics=joined(computed.get("diagnostics"), 0),
        outcomes=computed.get("outcomes", {}),
    )


def by_level(rows: Iterable[np.ndarray], counterparty_of_set: Integers, paired: bool) -> dict[str, Estimates]:
    """Return estimates [name, ...] by level of the summary, from each netting set's [..., path] samples.

    The netting sets of a counterparty must be adjacent. Sums are taken along each path first, as their errors depend on
    how the netting sets move together.
    """
    by_name = defaultdict(list)
    portfolio: Any = 0.0
    counterparty: Any = 0.0
    for samples, is_last in zip(rows, np.diff(counterparty_of_set, append=-1) != 0, strict=True):
        row = independent(samples.astype(np.float64), paired)
        by_name["netting_sets"].append(mean_and_error(row))
        portfolio = portfolio + row
        counterparty = counterparty + row
        if is_last:
            by_name["counterparties"].append(mean_and_error(counterparty))
            counterparty = 0.0
    by_name["portfolio"].append(mean_and_error(portfolio))
    return {level: Estimates(*np.array(estimates).swapaxes(0, 1)) for level, estimates in by_name.items()}


def exposure_profiles(context: RunContext) -> Columns:
    """Return the exposure profiles, computed in this process. This suits a few netting sets."""
    dates, sets = (context.layout.pieces("exposure_tail", axis) for axis in (0, 1))
    return _profiles([[_exposure(context.store, chunk, rows, context.layout.pfe) for rows in sets] for chunk in dates])


def total_exposure(store: BlockStore, dates: slice) -> Floats:
    """Return the sum of the netting sets' positive exposures [date, path], over all parts of the book."""
    parts = range(store.array("total_exposure").shape[1])
    return _rounded(reduce(np.add, (store.read("total_exposure", dates, part) for part in parts)))


def fan(samples: np.ndarray, paired: bool = False) -> Columns:
    """Return the mean, the quantiles at `FAN_LEVELS` and the root mean square `norm` of [..., path] samples."""
    mean, error = mean_and_error(independent(samples, paired))
    percentiles = quantiles(np.sort(samples), FAN_LEVELS)
    norm = np.sqrt(mean**2 + error**2 * (samples.shape[-1] - 1))
    levels = {f"q{round(100 * level):02}": percentiles[..., k] for k, level in enumerate(FAN_LEVELS)}
    return {"mean": mean, "mean_stderr": error, **levels, "norm": norm}


def joined(parts: Any, axis: int) -> Columns:
    """Join a list of columns along the dates (axis 0) or the rows (axis 1). No list gives no columns."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]} if parts else {}


def _time_zero(
    store: BlockStore, metric: int, sets: list[slice], counterparty_of_set: Integers, paired: bool
) -> dict[str, Estimates]:
    """Return today's value of the adjustment at this position in the store, by level."""
    return by_level(
        (row for chunk in sets for row in store.read("adjustment", metric, chunk)), counterparty_of_set, paired
    )


def _by_trade(store: BlockStore, trades: list[slice], paired: bool) -> Estimates:
    parts = [mean_and_error(independent(store.read("allocated_cva", chunk), paired)) for chunk in trades]
    return Estimates(*np.concatenate(parts, axis=1))


def _exposure(store: BlockStore, dates: slice, sets: slice, pfe: UpperQuantile) -> Columns:
    means = _means(store.read("exposure_moments", dates, sets), MEASURES, pfe)
    tail = store.read("exposure_tail", dates, sets)
    quantile = Estimates(*pfe.estimate(tail.reshape(*tail.shape[:2], -1)))
    return _columns(means | {"pfe": quantile})


def _fine_exposure(store: BlockStore, sets: slice, pfe: UpperQuantile) -> Columns:
    return _columns(_means(store.read("fine_moments", slice(None), sets)[:, :, None], ["ee"], pfe))


def _margin(store: BlockStore, dates: slice, pfe: UpperQuantile) -> Columns:
    return _columns(_means(store.read("margin_moments", dates), PROFILES, pfe))


def _means(moments: Floats, names: Sequence[str], pfe: UpperQuantile) -> dict[str, Estimates]:
    """Return each measure's mean, from moments [date, row, measure, (sum, sum of squares), block]."""
    sums = moments.sum(axis=-1)
    means, errors = mean_and_error_of_sums(sums[..., 0], sums[..., 1], pfe.count // (1 + pfe.antithetic))
    return {name: Estimates(means[..., k], errors[..., k]) for k, name in enumerate(names)}


def _columns(measures: dict[str, Estimates]) -> Columns:
    values = {name: _rounded(estimates.value) for name, estimates in measures.items()}
    errors = {f"{name}_stderr": _rounded(estimates.stderr) for name, estimates in measures.items()}
    return values | errors


def _rounded(values: Floats) -> Floats:
    """Round to the paths' precision, float32, which hides the order in which the blocks were added."""
    return values.astype(np.float32).astype(np.float64)


def _profiles(chunks: list[list[Columns]]) -> Columns:
    """Join the columns, which come by chunk of dates and then of netting sets, and add Basel's effective EE."""
    measures = joined([joined(sets, 1) for sets in chunks], 0)
    measures["eee"], measures["eee_stderr"] = effective_exposure(measures["ee"], measures["ee_stderr"])
    return measures


def _total_exposure(store: BlockStore, dates: slice, paired: bool) -> Columns:
    return fan(total_exposure(store, dates)[:, None], paired)


def _fans(store: BlockStore, name: str, dates: slice, rows: list[slice]) -> Columns:
    return joined([fan(store.read(name, dates, chunk)) for chunk in rows], 1)


def _outcomes(store: BlockStore, level: float) -> dict[str, dict[str, Any]]:
    """Return the estimate of each outcome at time 0, and the number of default scenarios that would suit it best.

    Scenarios on one market path are not independent, so errors are taken over the paths' means.
    """
    samples: dict[str, np.ndarray] = dict(zip(OUTCOMES, store.read("outcomes"), strict=True))
    samples["ec"] = shortfall_terms(samples.pop("capital_loss"), level)
    return {
        metric: {
            "estimate": dict(zip(("value", "stderr"), mean_and_error(values.mean(axis=0, dtype=float)), strict=True)),
            "best_scenarios_at_equal_cost": best_scenarios(values, 1.0),
        }
        for metric, values in samples.items()
    }


def _errors(store: BlockStore, name: str) -> Columns:
    return dict(zip(("rmse", "rmse_upper"), root_and_upper_bound(store.read(name)), strict=True))
