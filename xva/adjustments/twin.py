"""The error of the learned processes, without a ground truth."""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..exposure.paths import Paths
from ..exposure.simulator import Simulator
from ..learning.quantiles import pinball
from ..learning.tensors import as_tensor
from ..learning.twin import twin_products
from ..simulation.counters import Purpose
from .defaults import Defaults
from .explicit_scheme import Learned
from .path_sums import cva_by_path, mva_by_path
from .settings import FundingCapitalSettings
from .snapshot import Snapshot
from .sweep import Sweep, stacked_series

_BATCH_BYTES = 128 * 2**20  # continuations go through the networks together, as a call has a fixed cost


def square_errors(
    simulator: Simulator, sweep: Sweep, start: int, stop: int, date: int, purpose: Purpose, inner: int
) -> np.ndarray:
    """[series, path]: for each fresh state, an unbiased estimate of (f - E[Y | state])^2.

    Each has `inner` continuations. FVA's and KVA's labels are one step long for TWIN, which gives local errors, and run
    to the last date for NESTED. VaR's error is in probability.
    """
    return twin_products(_gaps(simulator, sweep, start, stop, date, purpose, inner)).float().cpu().numpy()


def _gaps(
    simulator: Simulator, sweep: Sweep, start: int, stop: int, date: int, purpose: Purpose, inner: int
) -> Iterator[Tensor]:
    """f - Y as [series, continuation, path], a batch of continuations at a time."""
    compiled = simulator.compiled
    funding_capital = sweep.funding_capital
    last = len(simulator.compiled.times) - 1
    outer = Defaults.draw(simulator, start, stop, 1, Purpose.VALIDATION)
    continuations = simulator.continuations(start, stop, date, last, purpose, range(inner))
    first = next(continuations)
    now = Snapshot.of(compiled, first.at(date).map(lambda array: array.copy()), date)
    learned = sweep.evaluate(now, None)
    alive = outer.alive(now)
    cva = learned.cva.double()
    owner = torch.tensor(compiled.parties.counterparty_of_set, device=cva.device)
    length = (
        1
        + (funding_capital.horizon_date(compiled.times, date) if funding_capital and purpose == Purpose.TWIN else last)
        - date
    )
    batch = max(1, _BATCH_BYTES // sum(array.nbytes for array in first.at(date, length).arrays.values()))

    continuations = itertools.chain([first], continuations)
    for done in range(0, inner, batch):
        by_name = []
        margins = []
        kept = []
        thresholds = []
        for replica, paths in enumerate(itertools.islice(continuations, batch), done):
            by_name.append(cva.index_add(0, owner, as_tensor(cva_by_path(compiled, paths)).double(), alpha=-1))
            if learned.mva is not None:
                costs = as_tensor(mva_by_path(compiled, paths)).float()
                margins.append((alive[:, 0] * learned.mva.index_add(0, owner, costs, alpha=-1)).sum(dim=0).double())
            if funding_capital:
                kept.append(paths.at(date, length).map(lambda array: array.copy()))
                fresh = Defaults.draw(simulator, start, stop, 1, purpose, replica)
                thresholds.append(outer.redrawn_after(now, fresh).thresholds)
        names = torch.stack(by_name, dim=1)
        gaps = None
        if funding_capital:
            defaults = replace(outer, thresholds=torch.cat(thresholds, dim=2))
            joined = _funding_capital_gaps(simulator, sweep, funding_capital, Paths.join(kept), defaults, purpose)
            gaps = Learned._make(gap.reshape(1, *names.shape[1:]).double() for gap in joined)
        mva = torch.stack(margins)[None] if margins else None
        yield stacked_series((alive * names).sum(dim=0, keepdim=True), names, gaps, mva)


def _funding_capital_gaps(
    simulator: Simulator,
    sweep: Sweep,
    funding_capital: FundingCapitalSettings,
    paths: Paths,
    defaults: Defaults,
    purpose: Purpose,
) -> Learned:
    snapshots = (
        Snapshot.of(simulator.compiled, paths, date) for date in reversed(range(paths.dates.start, paths.dates.stop))
    )
    portfolio = deque(sweep.run(snapshots, defaults), maxlen=1)[0].portfolio
    assert portfolio and portfolio.labels is not None and portfolio.means is not None
    assert portfolio.capital_loss is not None
    learned = portfolio.learned
    loss = portfolio.capital_loss
    if purpose == Purpose.TWIN:
        fva, kva = (portfolio.means - portfolio.labels).unbind(1)
    else:
        fva = learned.fva - portfolio.remaining.fva
        kva = learned.kva - portfolio.remaining.kva
    exceedance = (loss > learned.var).float() - (1 - funding_capital.level)
    return Learned(fva=fva, kva=kva, var=exceedance, ec=learned.ec - pinball(learned.var, loss, funding_capital.level))
