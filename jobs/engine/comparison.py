"""A variant of a run, on the same random numbers: its figures, and their changes with paired standard errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask
import numpy as np

from xva_cluster._cluster.pool import Pool
from xva_cluster._cluster.store import BlockStore
from xva_cluster._xva.arrays import Floats, Integers, sums_by
from xva_cluster._xva.pricing.fitted_options import REPLICATES
from xva_cluster._xva.statistics import independent, mean_and_error

from ..progress import Stage
from ..runs.folder import RunFolder
from ..stages.aggregate import Estimates, by_level
from ..stages.context import BY_SET, RunContext
from ..stages.fitted_values import Prices, added_by, estimate

Figures = dict[str, Any]  # in the summary's shape: by level, name and metric


@dataclass(frozen=True)
class Comparison:
    figures: Figures  # of the portfolio, and of the variant's counterparties and netting sets
    changes: dict[str, Floats]  # by metric, the portfolio's change in each independent sample


def compare(
    pool: Pool,
    base: RunFolder,
    before: Figures,
    variant: RunContext,
    npv: Floats,
    prices: Prices,
    relearned: Mapping[str, Floats],
    stage: Stage,
) -> Comparison:
    """The variant holds whole counterparties, and the base's others are unchanged.

    Its netting sets are worth `npv` and their fitted options' `prices`. `relearned` has the changes of FVA, KVA and EC
    along each path.
    """
    parties = variant.compiled.parties
    paired = variant.compiled.antithetic
    position = {name: k for k, name in enumerate(before["netting_sets"])}
    in_base = np.array([position.get(name, -1) for name in parties.netting_sets])
    metrics = [str(metric) for metric in variant.layout.coords.get("metric", ())]
    owner = parties.counterparty_of_set
    tasks = [dask.delayed(_paired)(base.store, variant.store, k, in_base, owner, paired) for k in range(len(metrics))]
    found = dict(zip(metrics, stage.compute(pool, *tasks), strict=True))

    npvs = _npvs(base, before, variant, in_base, npv, prices.by_set(variant))
    names: dict[str, Sequence[str]] = {
        "portfolio": [""],
        "counterparties": parties.counterparties,
        "netting_sets": parties.netting_sets,
    }
    figures: Figures = {}
    for level, own in names.items():
        estimates = {"npv": npvs[level]} | {m: found[m][0][level] for m in metrics}
        figures[level] = {
            name: {metric: _figure(value[k], error[k]) for metric, (value, error) in estimates.items()}
            for k, name in enumerate(own)
        }
    figures["portfolio"] = figures["portfolio"][""]
    changes = {metric: found[metric][1] for metric in metrics}
    for metric, samples in relearned.items():
        changes[metric] = independent(samples, paired)
        old = before["portfolio"][metric]
        mean, error = mean_and_error(changes[metric])
        # The base's figure comes from other paths than its change.
        figures["portfolio"][metric] = _figure([old["value"] + mean, mean], [np.hypot(old["stderr"], error), error])
    return Comparison(figures, changes)


def _npvs(
    base: RunFolder, before: Figures, variant: RunContext, in_base: Integers, npv: Floats, fitted: Floats
) -> dict[str, Estimates]:
    """Estimates [name, (value, change)] by level. Only the `fitted` replicates, and the base's, have an error."""
    parties = variant.compiled.parties
    sets = before["netting_sets"].values()
    old_fitted = base.models.load(BY_SET, 0)["values"] if "valuation" in before else np.zeros((len(sets), REPLICATES))
    new = npv + fitted.mean(axis=1)
    # A new netting set is at -1 in the base, where it finds a row of zeros.
    change = new - np.array([*(own["npv"]["value"] for own in sets), 0.0])[in_base]
    fitted_change = fitted - np.vstack([old_fitted, np.zeros(REPLICATES)])[in_base]

    def estimates(values: Sequence[Any], replicates: Sequence[Floats]) -> Estimates:
        return np.column_stack(values), np.column_stack([estimate(own)[1] for own in replicates])

    owner = parties.counterparty_of_set
    count = len(parties.counterparties)
    total = fitted_change.sum(axis=0)
    return {
        "portfolio": estimates(
            [before["portfolio"]["npv"]["value"] + change.sum(), change.sum()], [old_fitted.sum(axis=0) + total, total]
        ),
        "counterparties": estimates(
            [sums_by(owner, own) for own in (new, change)],
            [added_by(owner, own, count) for own in (fitted, fitted_change)],
        ),
        "netting_sets": estimates([new, change], [fitted, fitted_change]),
    }


def _figure(values: Any, errors: Any) -> dict[str, float]:
    numbers = (values[0], errors[0], values[1], errors[1])
    return dict(zip(("value", "stderr", "change", "change_stderr"), map(float, numbers), strict=True))


def _paired(
    base: BlockStore, variant: BlockStore, metric: int, in_base: Integers, owner: Integers, paired: bool
) -> tuple[dict[str, Estimates], Floats]:
    """Estimates [name, (value, change)] by level, and the portfolio's changes."""
    new = _rows(variant, metric)
    old = _rows(base, metric)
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
