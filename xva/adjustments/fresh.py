"""The learned processes on fresh paths, which took no part in training."""

import numpy as np
import torch
from torch import Tensor

from ..exposure.simulator import Simulator
from ..simulation.counters import Purpose
from .defaults import Defaults
from .explicit_scheme import Learned
from .settings import OUTCOMES
from .snapshot import Snapshot
from .sweep import Step, Sweep, stacked_series


def series_values(step: Step, defaults: Defaults) -> Tensor:
    """Return the learned processes in the first default scenario, [series, path]."""
    if step.portfolio is None:
        alive = defaults.alive(step.snapshot)[:, 0]
        cva = (alive * step.cva).sum(dim=0, keepdim=True)
        mva = None if step.mva is None else (alive * step.mva).sum(dim=0, keepdim=True)
        return stacked_series(cva, step.cva, None, mva)
    sums = step.portfolio.book.sums
    learned = Learned._make(process[:1] for process in step.portfolio.learned)
    return stacked_series(sums.cva[:1], step.cva, learned, None if step.mva is None else sums.mva[:1])


def on_fresh_paths(simulator: Simulator, sweep: Sweep, start: int, stop: int) -> dict[str, np.ndarray]:
    """Sweep the stored models over the validation paths from `start` to `stop`, and return arrays by name.

    `learned` is [date, series, path]. A job with FVA and KVA has two more. `diagnostics` [date, DIAGNOSTICS, path] has
    means over the scenarios: of the discounted loss L since time 0, and of whether the loss over the capital horizon
    exceeds VaR. `outcomes` [OUTCOMES, scenario, path] has today's costs to go and loss over the capital horizon.
    """
    compiled = simulator.compiled
    paths = simulator.paths(start, stop, Purpose.VALIDATION)
    scenarios = sweep.funding_capital.scenarios if sweep.funding_capital else 1
    defaults = Defaults.draw(simulator, start, stop, scenarios, Purpose.VALIDATION)
    snapshots = (Snapshot.of(compiled, paths, date) for date in reversed(range(len(compiled.times))))
    losses_to_go = []
    exceedances = []
    learned = portfolio = loss = None
    for step in sweep.run(snapshots, defaults):
        now = step.snapshot
        portfolio = step.portfolio
        values = series_values(step, defaults)
        if learned is None:
            learned = values.new_empty(len(compiled.times), *values.shape)
        learned[now.date] = values
        if portfolio:
            loss = portfolio.cost_to_go.loss if portfolio.capital_loss is None else portfolio.capital_loss
            losses_to_go.append(portfolio.cost_to_go.loss.mean(dim=0) * now.discount)
            exceedances.append((loss > portfolio.learned.var).float().mean(dim=0))
    assert learned is not None
    arrays = {"learned": learned}
    if portfolio:
        assert loss is not None
        # The sweep ended today, so L at a date is today's loss to go less that date's.
        losses = losses_to_go[-1] - torch.stack(losses_to_go[::-1])
        arrays["diagnostics"] = torch.stack([losses, torch.stack(exceedances[::-1])], dim=1)
        outcomes = portfolio.cost_to_go._asdict() | {"capital_loss": loss}
        arrays["outcomes"] = torch.stack([outcomes[name] for name in OUTCOMES])
    return {name: array.cpu().numpy() for name, array in arrays.items()}
