"""A variant of a run, on the same random numbers: its figures, and their changes with paired standard errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask
import numpy as np

from xva_cluster._cluster.pool import Pool
from xva_cluster._cluster.store import BlockStore
from xva_cluster._jobs.progress import Stage
from xva_cluster._jobs.stages.aggregate import Estimates, by_level
from xva_cluster._jobs.stages.work import Work
from xva_cluster._xva.arrays import Floats, Integers, sums_by
from xva_cluster._xva.statistics import independent, mean_and_error

Figures = dict[str, Any]  # in the summary's shape: by level, name and metric


@dataclass(frozen=True)
class Comparison:
    figures: Figures  # of the portfolio, and of the variant's counterparties and netting sets
    changes: dict[str, Floats]  # by metric, the portfolio's change in each independent sample


def compare(
    pool: Pool,
    base: BlockStore,
    before: Figures,
    variant: Work,
    npv: Floats,
    relearned: Mapping[str, Floats],
    stage: Stage,
) -> Comparison:
    """The variant holds whole counterparties, whose netting sets are worth `npv`; the base's others are unchanged.

    `relearned` has the changes of FVA, KVA and EC along each path.
    """
    parties, paired = variant.plan.parties, variant.plan.antithetic
    position = {name: k for k, name in enumerate(before["netting_sets"])}
    in_base = np.array([position.get(name, -1) for name in parties.netting_sets])
    metrics = [str(metric) for metric in variant.layout.coords.get("metric", ())]
    owner = parties.counterparty_of_set
    tasks = [dask.delayed(_paired)(base, variant.store, k, in_base, owner, paired) for k in range(len(metrics))]
    found = dict(zip(metrics, stage.compute(pool, *tasks), strict=True))

    change = npv - [
        before["netting_sets"].get(name, {}).get("npv", {"value": 0.0})["value"] for name in parties.netting_sets
    ]
    values: dict[str, Any] = {
        "portfolio": [(before["portfolio"]["npv"]["value"] + change.sum(), change.sum())],
        "counterparties": np.column_stack([sums_by(owner, npv), sums_by(owner, change)]),
        "netting_sets": np.column_stack([npv, change]),
    }
    names: dict[str, Sequence[str]] = {
        "portfolio": [""],
        "counterparties": parties.counterparties,
        "netting_sets": parties.netting_sets,
    }
    figures: Figures = {}
    for level, own in names.items():
        estimates = {"npv": (values[level], np.zeros((len(own), 2)))} | {m: found[m][0][level] for m in metrics}
        figures[level] = {
            name: {metric: _figure(value[k], error[k]) for metric, (value, error) in estimates.items()}
            for k, name in enumerate(own)
        }
    figures["portfolio"] = figures["portfolio"][""]
    changes = {metric: found[metric][1] for metric in metrics}
    for metric, samples in relearned.items():
        changes[metric], old = independent(samples, paired), before["portfolio"][metric]
        mean, error = mean_and_error(changes[metric])
        # The base's figure comes from other paths than its change.
        figures["portfolio"][metric] = _figure([old["value"] + mean, mean], [np.hypot(old["stderr"], error), error])
    return Comparison(figures, changes)


def _figure(values: Any, errors: Any) -> dict[str, float]:
    numbers = (values[0], errors[0], values[1], errors[1])
    return dict(zip(("value", "stderr", "change", "change_stderr"), map(float, numbers), strict=True))


def _paired(
    base: BlockStore, variant: BlockStore, metric: int, in_base: Integers, owner: Integers, paired: bool
) -> tuple[dict[str, Estimates], Floats]:
    """Estimates [name, (value, change)] by level, and the portfolio's changes."""
    new, old = _rows(variant, metric), _rows(base, metric)
    total = np.zeros(base.array("adjustment").shape[-1])

    def samples() -> Iterator[Floats]:
        for row, before in enumerate(in_base.tolist()):
            change = new(row) - (old(before) if before >= 0 else 0.0)
            np.add(total, change, out=total)
            yield np.stack([new(row), change])
        # The unchanged netting sets count as one more, which only the portfolio keeps.
        unchanged = np.setdiff1d(np.arange(base.array("adjustment").shape[1]), in_base).tolist()
        yield np.stack([sum(map(old, unchanged), np.zeros_like(total)), np.zeros_like(total)])

    return by_level(samples(), np.append(owner, owner[-1] + 1), paired), independent(total, paired)


def _rows(store: BlockStore, metric: int) -> Any:
    """A reader of each netting set's samples, which is quick when they are asked for in order."""
    size = store.array("adjustment").chunks[1]
    chunk = lru_cache(1)(lambda k: store.read("adjustment", metric, slice(k * size, (k + 1) * size)))
    return lambda row: chunk(row // size)[row % size].astype(np.float64)
