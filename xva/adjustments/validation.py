"""Learned processes on fresh paths, and their error without a ground truth."""

import numpy as np
import torch

from xva.adjustments.credit_loss import credit_loss
from xva.adjustments.regressions import Regressions
from xva.adjustments.snapshot import Snapshot, as_tensor
from xva.adjustments.sweep import learned_cva, sweep
from xva.simulation.counters import Purpose
from xva.simulation.simulator import Simulator


def _with_total(by_counterparty: torch.Tensor) -> torch.Tensor:
    return torch.cat([by_counterparty.sum(dim=0, keepdim=True), by_counterparty])


def learned_processes(simulator: Simulator, regressions: Regressions, start: int, stop: int) -> np.ndarray:
    """[date, series, path] on validation paths: the portfolio's CVA, then each counterparty's."""
    plan, paths = simulator.plan, simulator.paths(start, stop, Purpose.VALIDATION)
    snapshots = (Snapshot.of(plan, paths, date) for date in reversed(range(len(plan.times))))
    return torch.stack([_with_total(step.cva) for step in sweep(snapshots, regressions)][::-1]).cpu().numpy()


def square_errors(
    simulator: Simulator, regressions: Regressions, start: int, stop: int, date: int, purpose: Purpose, inner: int
) -> np.ndarray:
    """[series, path]: for each fresh state, an unbiased estimate of (f - E[Y | state])^2.

    It is the twin product (f - Y_i)(f - Y_j) averaged over all pairs of the `inner` continuations, which equals the
    squared gap to their mean, less that mean's variance. With many continuations it is nested Monte Carlo.
    """
    plan, prediction = simulator.plan, None
    for paths in simulator.continuations(start, stop, date, len(plan.times) - 1, purpose, range(inner)):
        losses = as_tensor(credit_loss(plan, paths))
        if prediction is None:
            prediction = learned_cva(Snapshot.of(plan, paths, date), regressions).double()
            owner = torch.tensor(plan.parties.counterparty_of_set, device=losses.device)
            total, squares = losses.new_zeros(2, len(prediction) + 1, stop - start)
        gaps = _with_total(prediction.index_add(0, owner, losses, alpha=-1))
        total += gaps
        squares += gaps.square()
    return ((total.square() - squares) / (inner * (inner - 1))).float().cpu().numpy()
