"""Twin Monte Carlo: the errors of the learned processes, measured without a ground truth.

The source is Abbas-Turki et al. 2024, section 4.1. If Y1 and Y2 are the labels on two independent continuations of one
state, the mean of (f - Y1) (f - Y2) is the mean square error of the learned function f: their eq. (22).
"""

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
    """Return an unbiased estimate of (f - E[Y | state])^2 for each fresh state at `date`, as [series, path].

    Each state has `inner` continuations. FVA's and KVA's labels are one step long if the purpose is TWIN, which gives
    local errors, and run to the last date if it is NESTED. VaR's error is that in the probability of exceeding it.
    """
    return twin_products(_residuals(simulator, sweep, start, stop, date, purpose, inner)).float().cpu().numpy()


def _residuals(
    simulator: Simulator, sweep: Sweep, start: int, stop: int, date: int, purpose: Purpose, inner: int
) -> Iterator[Tensor]:
    """Yield f - Y as [series, continuation, path], for a batch of continuations at a time."""
    compiled = simulator.compiled
    funding_capital = sweep.funding_capital
    last = len(compiled.times) - 1
    outer_defaults = Defaults.draw(simulator, start, stop, 1, Purpose.VALIDATION)
    continuations = simulator.continuations(start, stop, date, last, purpose, range(inner))
    first = next(continuations)
    now = Snapshot.of(compiled, first.at(date).map(lambda array: array.copy()), date)
    learned = sweep.evaluate(now, None)
    alive = outer_defaults.alive(now)
    cva = learned.cva.double()
    owner = torch.tensor(compiled.parties.counterparty_of_set, device=cva.device)
    # The labels of a twin check need the portfolio's equations only up to the capital horizon.
    end = funding_capital.horizon_date(compiled.times, date) if funding_capital and purpose == Purpose.TWIN else last
    length = 1 + end - date
    batch = max(1, _BATCH_BYTES // sum(array.nbytes for array in first.at(date, length).arrays.values()))

    continuations = itertools.chain([first], continuations)
    for done in range(0, inner, batch):
        cva_residuals = []
        mva_residuals = []
        batch_paths = []
        thresholds = []
        for replica, paths in enumerate(itertools.islice(continuations, batch), done):
            cva_residuals.append(cva.index_add(0, owner, as_tensor(cva_by_path(compiled, paths)).double(), alpha=-1))
            if learned.mva is not None:
                costs = as_tensor(mva_by_path(compiled, paths)).float()
                mva_by_name = learned.mva.index_add(0, owner, costs, alpha=-1)
                mva_residuals.append((alive[:, 0] * mva_by_name).sum(dim=0).double())
            if funding_capital:
                batch_paths.append(paths.at(date, length).map(lambda array: array.copy()))
                fresh = Defaults.draw(simulator, start, stop, 1, purpose, replica)
                thresholds.append(outer_defaults.redrawn_after(now, fresh).thresholds)
        by_name = torch.stack(cva_residuals, dim=1)
        portfolio = None
        if funding_capital:
            defaults = replace(outer_defaults, thresholds=torch.cat(thresholds, dim=2))
            joined = _funding_capital_residuals(
                simulator, sweep, funding_capital, Paths.join(batch_paths), defaults, purpose
            )
            portfolio = Learned._make(residual.reshape(1, *by_name.shape[1:]).double() for residual in joined)
        mva = torch.stack(mva_residuals)[None] if mva_residuals else None
        yield stacked_series((alive * by_name).sum(dim=0, keepdim=True), by_name, portfolio, mva)


def _funding_capital_residuals(
    simulator: Simulator,
    sweep: Sweep,
    funding_capital: FundingCapitalSettings,
    paths: Paths,
    defaults: Defaults,
    purpose: Purpose,
) -> Learned:
    """Sweep the stored models back along the continuations, and return each process's f - Y at their first date."""
    snapshots = (
        Snapshot.of(simulator.compiled, paths, date) for date in reversed(range(paths.dates.start, paths.dates.stop))
    )
    portfolio = deque(sweep.run(snapshots, defaults), maxlen=1)[0].portfolio
    assert portfolio and portfolio.labels is not None and portfolio.means is not None
    assert portfolio.capital_loss is not None
    learned = portfolio.learned
    loss = portfolio.capital_loss
    if purpose == Purpose.TWIN:
        # Abbas-Turki et al. 2024, eq. (36).
        fva, kva = (portfolio.means - portfolio.labels).unbind(1)
    else:
        fva = learned.fva - portfolio.cost_to_go.fva
        kva = learned.kva - portfolio.cost_to_go.kva
    # Saadeddine 2022, eq. (3.62) for VaR and eq. (3.60) for the expected shortfall.
    exceedance = (loss > learned.var).float() - (1 - funding_capital.level)
    return Learned(fva=fva, kva=kva, var=exceedance, ec=learned.ec - pinball(learned.var, loss, funding_capital.level))
