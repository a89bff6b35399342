"""The figures of a variant of a run, and their changes from that run, which is called the base.

Both use the same random numbers, so a change is taken path by path, and its standard error is that of the differences.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import delayed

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
from ..stages.results import levels_of

Figures = dict[str, Any]  # in the summary's shape: by level, name and metric


@dataclass(frozen=True)
class Comparison:
    """This is the result of revaluing a change."""

    figures: Figures  # of the portfolio, and of the variant's counterparties and netting sets
    changes: dict[str, Floats]  # by metric, the portfolio's change in each independent sample
    prices: Prices  # of the variant's fitted options


class _Revalued(NamedTuple):
    """These are one metric's estimates for each name of one level."""

    after: Estimates  # in the variant
    change: Estimates  # from the base

    def figure(self, row: int) -> dict[str, float]:
        return _figure(self.after.value[row], self.after.stderr[row], self.change.value[row], self.change.stderr[row])


class _PairedSum(NamedTuple):
    """This compares an adjustment that is a sum along each path."""

    by_level: dict[str, _Revalued]
    changes: Floats  # the portfolio's, in each independent sample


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
    """Compare a simulated variant with the base, whose summary is `before`.

    The variant holds whole counterparties, and the base's others are unchanged. Its netting sets are worth `npv` plus
    their fitted options' `prices`. `relearned` has the changes of FVA, KVA and EC along each path.
    """
    parties = variant.compiled.parties
    paired = variant.compiled.antithetic
    position = {name: k for k, name in enumerate(before["netting_sets"])}
    in_base = np.array([position.get(name, -1) for name in parties.netting_sets])  # -1 for a new netting set
    metrics = [str(metric) for metric in variant.layout.coords.get("metric", ())]
    tasks = [
        delayed(_paired_sum)(base.store, variant.store, k, in_base, parties.counterparty_of_set, paired)
        for k in range(len(metrics))
    ]
    sums: dict[str, _PairedSum] = dict(zip(metrics, stage.compute(pool, *tasks), strict=True))

    revalued = {"npv": _npvs(base, before, variant, in_base, npv, prices.by_set(variant))}
    revalued |= {metric: paired_sum.by_level for metric, paired_sum in sums.items()}
    figures: Figures = {}
    for level, (names, _) in levels_of(parties).items():
        figures[level] = {
            name: {metric: estimates[level].figure(row) for metric, estimates in revalued.items()}
            for row, name in enumerate(names)
        }
    figures["portfolio"] = figures["portfolio"][""]
    changes = {metric: paired_sum.changes for metric, paired_sum in sums.items()}
    for metric, samples in relearned.items():
        changes[metric] = independent(samples, paired)
        old = before["portfolio"][metric]
        mean, error = mean_and_error(changes[metric])
        # The base's figure comes from other paths than its change, so their variances add.
        figures["portfolio"][metric] = _figure(old["value"] + mean, np.hypot(old["stderr"], error), mean, error)
    return Comparison(figures, changes, prices)


def _npvs(
    base: RunFolder, before: Figures, variant: RunContext, in_base: Integers, npv: Floats, fitted: Floats
) -> dict[str, _Revalued]:
    """Return today's values and their changes, by level.

    Their only error is that of the fitted options, whose values are `fitted` [netting set, replicate] in the variant.
    """
    parties = variant.compiled.parties
    sets = before["netting_sets"].values()
    old_fitted = base.models.load(BY_SET, 0)["values"] if "valuation" in before else np.zeros((len(sets), REPLICATES))
    new = npv + fitted.mean(axis=1)
    # A new netting set is at -1 in the base, where it finds a row of zeros.
    change = new - np.array([*(figures["npv"]["value"] for figures in sets), 0.0])[in_base]
    fitted_change = fitted - np.vstack([old_fitted, np.zeros(REPLICATES)])[in_base]

    def with_error(values: Floats, replicates: Floats) -> Estimates:
        return Estimates(np.atleast_1d(values), np.atleast_1d(estimate(replicates).stderr))

    def by_counterparty(values: Floats, replicates: Floats) -> Estimates:
        owner = parties.counterparty_of_set
        return with_error(sums_by(owner, values), added_by(owner, replicates, len(parties.counterparties)))

    total_change = change.sum()
    total_fitted_change = fitted_change.sum(axis=0)
    total = before["portfolio"]["npv"]["value"] + total_change
    total_fitted = old_fitted.sum(axis=0) + total_fitted_change
    return {
        "portfolio": _Revalued(with_error(total, total_fitted), with_error(total_change, total_fitted_change)),
        "counterparties": _Revalued(by_counterparty(new, fitted), by_counterparty(change, fitted_change)),
        "netting_sets": _Revalued(with_error(new, fitted), with_error(change, fitted_change)),
    }


def _figure(value: Any, stderr: Any, change: Any, change_stderr: Any) -> dict[str, float]:
    figure = {"value": value, "stderr": stderr, "change": change, "change_stderr": change_stderr}
    return {key: float(number) for key, number in figure.items()}


def _paired_sum(
    base: BlockStore, variant: BlockStore, metric: int, in_base: Integers, counterparty_of_set: Integers, paired: bool
) -> _PairedSum:
    """Compare the adjustment at this position in the two stores, path by path."""
    new = _rows(variant, metric)
    old = _rows(base, metric)
    total = np.zeros(base.array("adjustment").shape[-1])

    def samples() -> Iterator[Floats]:
        """Yield each netting set's samples in the variant stacked on their changes, and add the changes to `total`."""
        for row, before in enumerate(in_base.tolist()):
            change = new(row) - (old(before) if before >= 0 else 0.0)
            np.add(total, change, out=total)
            yield np.stack([new(row), change])
        # The unchanged netting sets count as one more, which only the portfolio keeps.
        unchanged = np.setdiff1d(np.arange(base.array("adjustment").shape[1]), in_base).tolist()
        yield np.stack([sum(map(old, unchanged), np.zeros_like(total)), np.zeros_like(total)])

    revalued = {}
    for level, both in by_level(samples(), np.append(counterparty_of_set, counterparty_of_set[-1] + 1), paired).items():
        value, change = both.value.T
        stderr, change_stderr = both.stderr.T
        revalued[level] = _Revalued(Estimates(value, stderr), Estimates(change, change_stderr))
    return _PairedSum(revalued, independent(total, paired))


def _rows(store: BlockStore, metric: int) -> Callable[[int], Floats]:
    """Return a reader of each netting set's samples, which is quick when they are asked for in order."""
    size = store.array("adjustment").chunks[1]
    chunk = lru_cache(1)(lambda k: store.read("adjustment", metric, slice(k * size, (k + 1) * size)))
    return lambda row: chunk(row // size)[row % size].astype(np.float64)
