"""Relearn: the change in FVA, KVA and EC from a finished run to a variant of it, on the training paths."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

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
from .learn import failed_fit, most_workers, share_of, stored_snapshots
from .work import Work, work_of


def relearn(pool: Pool, changed: Work, defaulted: Sequence[str], stage: Stage) -> dict[str, Floats]:
    """For `fva`, `kva` and `ec`, one sample for each training path, whose mean is the change at time 0.

    The base is the pool's shared work, with its models. The store of `changed` holds the counterparties that are new
    or differ in any way, each with all its netting sets. Those `defaulted` are dead from time 0, at no loss.
    """
    share = partial(_relearn_share, changed=changed, defaulted=tuple(defaulted))
    try:
        shares = stage.together(pool, share, len(changed.compiled.times), transport="none", most=most_workers(changed))
    except NumericalError as error:
        raise FitError(f"for the change from the base run, {failed_fit(changed, error)}") from None
    base, variant = np.concatenate([outcomes for outcomes, _ in shares], axis=-1)
    for outcomes, level in zip((base, variant), shares[0][1], strict=True):
        outcomes[2] = shortfall_terms(outcomes[2], level)
    return dict(zip(("fva", "kva", "ec"), (variant - base).mean(axis=1), strict=True))


def _relearn_share(worker: Worker, group: Group, changed: Work, defaulted: Sequence[str]) -> tuple[Floats, list[float]]:
    """[base or variant, FVA, KVA or the loss behind EC, scenario, path] at time 0, and the two levels of EC."""
    base = work_of(worker)
    _check_paired(base, changed)
    worker.cache.pop("buffers", None)
    share = share_of(base, group)

    def side(work: Work) -> Side:
        assert work.funding_capital
        simulator = Simulator(work.compiled, worker.has_gpu)
        draw = partial(
            Defaults.draw, simulator, share.start, share.stop, work.funding_capital.scenarios, Purpose.TRAINING
        )
        return Side(
            work.compiled.parties.counterparties, stored_snapshots(work, simulator, share), draw, work.funding_capital
        )

    sides = side(base), side(changed)
    dates = sweep_both(base.compiled.times, Regressions(base.models), *sides, defaulted, group)
    for done in range(1, len(base.compiled.times) + 1):
        portfolios = next(dates)
        group.report(done)
    return np.stack([_outcomes(own) for own in portfolios]), [own.funding_capital.level for own in sides]


def _outcomes(today: Portfolio) -> Floats:
    assert today.capital_loss is not None
    return torch.stack([today.remaining.fva, today.remaining.kva, today.capital_loss]).cpu().numpy()


def _check_paired(base: Work, changed: Work) -> None:
    """Paths that do not pair up would still give a number."""
    if base.funding_capital is None or changed.funding_capital is None:
        raise ValueError("both runs must compute FVA and KVA")

    def traits(work: Work) -> dict[str, object]:
        compiled = work.compiled
        paths = work.layout.arrays["value"].shape[-1]
        draws = {
            "seed": compiled.seed,
            "sampling": compiled.antithetic,
            "times": compiled.times.tolist(),
            "paths": paths,
        }
        return draws | {"currencies": compiled.layout.currencies, "equities": compiled.layout.equities}

    if differing := [name for name, own in traits(changed).items() if own != traits(base)[name]]:
        raise ValueError(f"a variant must have its base's {', '.join(differing)}")
