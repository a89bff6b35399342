"""The learned processes on fresh paths, which took no part in training."""

import numpy as np
import torch
from torch import Tensor

from ..exposure.simulator import Simulator
from ..simulation.counters import Purpose
from .defaults import Defaults
from .snapshot import Snapshot
from .sweep import Step, Sweep


def series_values(step: Step, defaults: Defaults) -> Tensor:
    """[series, path] in the first default scenario: the live names' CVA, any `PROCESSES`, each name's CVA, any MVA."""
    if step.portfolio is None:
        alive = defaults.alive(step.snapshot)[:, 0]
        first, *last = ((alive * own).sum(dim=0, keepdim=True) for own in (step.cva, step.mva) if own is not None)
        return torch.cat([first, step.cva, *last])
    sums = step.portfolio.book.sums
    last = [] if step.mva is None else [sums.mva[:1]]
    return torch.cat([*(process[:1] for process in (sums.cva, *step.portfolio.learned)), step.cva, *last])


def on_fresh_paths(simulator: Simulator, sweep: Sweep, start: int, stop: int) -> dict[str, np.ndarray]:
    """`learned` [date, series, path] and, for the whole stack, two more arrays.

    `diagnostics` [date, DIAGNOSTICS, path] has means over the scenarios: the discounted loss L since time 0, and
    whether the loss over the capital horizon exceeds VaR. `outcomes` [OUTCOMES, scenario, path] is taken at time 0.
    """
    compiled = simulator.compiled
    paths = simulator.paths(start, stop, Purpose.VALIDATION)
    defaults = Defaults.draw(
        simulator, start, stop, sweep.funding_capital.scenarios if sweep.funding_capital else 1, Purpose.VALIDATION
    )
    snapshots = (Snapshot.of(compiled, paths, date) for date in reversed(range(len(compiled.times))))
    remaining_losses = []
    exceedances = []
    for step in sweep.run(snapshots, defaults):
        now = step.snapshot
        portfolio = step.portfolio
        values = series_values(step, defaults)
        if now.date == len(compiled.times) - 1:
            learned = values.new_empty(len(compiled.times), *values.shape)
        learned[now.date] = values
        if portfolio:
            loss = portfolio.remaining.loss if portfolio.capital_loss is None else portfolio.capital_loss
            remaining_losses.append(portfolio.remaining.loss.mean(dim=0) * now.discount)
            exceedances.append((loss > portfolio.learned.var).float().mean(dim=0))
    arrays = {"learned": learned}
    if portfolio:
        losses = remaining_losses[-1] - torch.stack(remaining_losses[::-1])
        arrays["diagnostics"] = torch.stack([losses, torch.stack(exceedances[::-1])], dim=1)
        arrays["outcomes"] = torch.stack([*portfolio.remaining[:3], loss])
    return {name: array.cpu().numpy() for name, array in arrays.items()}
