"""Relearn: the change in FVA, KVA and EC from a run to a variant of it, on the training paths.

docs/methods/learning.md describes the method, under "Changes from a base run".
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.explicit_scheme import Portfolio
from xva_cluster._xva.adjustments.variant import Side, sweep_both
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.errors import NumericalError
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.statistics import shortfall_terms

from ..errors import FitError
from ..progress import Stage
from .context import RunContext, context_of
from .learn import failed_fit, most_workers, share_of, stored_snapshots


class _Outcomes(NamedTuple):
    """These are one side's discounted sums from time 0, each [scenario, path], and the level of its EC."""

    fva: Floats
    kva: Floats
    capital_loss: Floats
    level: float


class _Share(NamedTuple):
    """This is one worker's result, on its share of the paths."""

    base: _Outcomes
    variant: _Outcomes


def relearn(pool: Pool, changed: RunContext, defaulted: Sequence[str], stage: Stage) -> dict[str, Floats]:
    """Return for `fva`, `kva` and `ec` one sample for each training path, whose mean is the change at time 0.

    The workers must hold the base run's context, with its models. The store of `changed` holds the counterparties that
    are new or differ in any way, each with all its netting sets. Those `defaulted` are dead from time 0, at no loss.
    """
    share = partial(_relearn_share, changed=changed, defaulted=tuple(defaulted))
    try:
        shares = stage.together(
            pool, share, len(changed.compiled.times), transport="none", max_workers=most_workers(changed)
        )
    except NumericalError as error:
        raise FitError(f"for the change from the base run, {failed_fit(changed, error)}") from None
    base = _samples([share.base for share in shares])
    variant = _samples([share.variant for share in shares])
    return {figure: (variant[figure] - base[figure]).mean(axis=0) for figure in base}


def _samples(shares: Sequence[_Outcomes]) -> dict[str, Floats]:
    """Join the workers' paths. EC's samples need the quantile over all of them."""
    return {
        "fva": np.hstack([share.fva for share in shares]),
        "kva": np.hstack([share.kva for share in shares]),
        "ec": shortfall_terms(np.hstack([share.capital_loss for share in shares]), shares[0].level),
    }


def _relearn_share(worker: Worker, group: Group, changed: RunContext, defaulted: Sequence[str]) -> _Share:
    """Sweep the base and the variant backward together, on this worker's paths."""
    base = context_of(worker)
    _check_paired(base, changed)
    worker.cache.pop("buffers", None)
    share = share_of(base, group)

    def side(context: RunContext) -> Side:
        assert context.funding_capital
        simulator = Simulator(context.compiled, worker.has_gpu)
        draw = partial(
            Defaults.draw, simulator, share.start, share.stop, context.funding_capital.scenarios, Purpose.TRAINING
        )
        return Side(
            context.compiled.parties.counterparties,
            stored_snapshots(context, simulator, share),
            draw,
            context.funding_capital,
        )

    base_side = side(base)
    changed_side = side(changed)
    dates = sweep_both(base.compiled.times, Regressions(base.models), base_side, changed_side, defaulted, group)
    before, after = next(dates)
    group.report(1)
    for done in range(2, len(base.compiled.times) + 1):
        before, after = next(dates)
        group.report(done)
    return _Share(_outcomes(before, base_side), _outcomes(after, changed_side))


def _outcomes(today: Portfolio, side: Side) -> _Outcomes:
    assert today.capital_loss is not None
    return _Outcomes(
        fva=today.cost_to_go.fva.cpu().numpy(),
        kva=today.cost_to_go.kva.cpu().numpy(),
        capital_loss=today.capital_loss.cpu().numpy(),
        level=side.funding_capital.level,
    )


def _check_paired(base: RunContext, changed: RunContext) -> None:
    """Refuse two runs whose paths do not pair up, as they would still give a number."""
    if base.funding_capital is None or changed.funding_capital is None:
        raise ValueError("both runs must compute FVA and KVA")

    def traits(context: RunContext) -> dict[str, object]:
        compiled = context.compiled
        paths = context.layout.arrays["value"].shape[-1]
        return {
            "seed": compiled.seed,
            "sampling": compiled.antithetic,
            "times": compiled.times.tolist(),
            "paths": paths,
            "currencies": compiled.layout.currencies,
            "equities": compiled.layout.equities,
        }

    if differing := [name for name, trait in traits(changed).items() if trait != traits(base)[name]]:
        raise ValueError(f"a variant must have its base's {', '.join(differing)}")
