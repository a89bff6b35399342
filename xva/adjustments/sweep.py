"""The backward sweep: each counterparty's CVA and MVA, then the portfolio's equations, one date at a time.

The same code trains, replays a checkpoint and validates; only its regressions differ. A prime marks the later
date, and D is the discount factor over the step.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays import Floats
from ..learning.regressions import Statistics
from .defaults import Defaults
from .explicit_scheme import Learned, Portfolio, PortfolioSweep
from .features import SurvivorBook, counterparty_features
from .settings import PROCESSES, FundingCapitalSettings
from .snapshot import Snapshot
from .survivors import Names, SurvivorSums


def stacked_series(cva: Tensor, cva_by_name: Tensor, learned: Learned | None, mva: Tensor | None) -> Tensor:
    """Join the processes, or their errors, in the order of `series_labels`.

    `cva_by_name` has a row for each counterparty, and each of the portfolio's has one row.
    """
    rows = [cva]
    rows += [getattr(learned, name) for name in PROCESSES] if learned else []
    rows += [cva_by_name]
    return torch.cat(rows if mva is None else [*rows, mva])


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
    mva: Tensor | None
    portfolio: Portfolio | None


@dataclass(frozen=True)
class Sweep:
    times: Floats
    regressions: Statistics
    funding_capital: FundingCapitalSettings | None = None
    every_sweep: bool = False  # of Picard's, as training needs; otherwise the last alone

    def run(self, snapshots: Iterable[Snapshot], defaults: Defaults | None) -> Iterator[Step]:
        """From snapshots that run backward. The first takes its values from stored models, or 0 at the last date."""
        later = None
        portfolios = self.portfolios()
        for now in snapshots:
            names = self.names(now, later)
            portfolio = None
            if self.funding_capital and defaults:
                book = SurvivorBook.of(
                    now, SurvivorSums.of(names, later, defaults, self.funding_capital), self.funding_capital
                )
                portfolio = [own.step(now, book) for own in portfolios][-1]
            later = names
            yield Step(now, names.cva, names.mva, portfolio)

    def evaluate(self, now: Snapshot, alive: Tensor | None) -> Step:
        """The learned values at one date, from stored models. `alive` is [counterparty, scenario, path]."""
        return next(self.run([now], None if alive is None else Defaults.given(alive)))

    def portfolios(self) -> list[PortfolioSweep]:
        if self.funding_capital is None:
            return []
        numbers = self.funding_capital.sweeps if self.every_sweep else self.funding_capital.sweeps[-1:]
        return [PortfolioSweep(self.times, self.regressions, self.funding_capital, number) for number in numbers]

    def names(self, now: Snapshot, later: Names | None) -> Names:
        """CVA = E[y | market], and MVA likewise. With no later date they come from the stored models."""
        cva = self._mean("cva", now, cva_label(now, later) if later else None)
        if now.posted is None:
            return Names(now, *cva)
        return Names(now, *cva, *self._mean("mva", now.for_margin(), mva_label(now, later) if later else None))

    def _mean(self, name: str, now: Snapshot, label: Tensor | None) -> tuple[Tensor, Tensor]:
        """The learned value, which is 0 at the last date, and the label to carry back."""
        if now.date == len(self.times) - 1:
            return (torch.zeros_like(now.value),) * 2
        shaped = None if label is None else label[:, None, None]
        mean = self.regressions.mean(name, now.date, counterparty_features(now), shaped)[:, 0, 0]
        return mean, mean if label is None else label


def mva_label(now: Snapshot, later: Names) -> Tensor:
    """y = c M + D (1 - p) (c M' + y'), M being the margin posted and c its `margin_rate`: [counterparty, path]."""
    then = later.snapshot
    rate = now.margin_rate(later.snapshot)
    assert later.mva_label is not None
    survives = (now.hazard - then.hazard).exp_().mul_(then.discount / now.discount)
    return survives.mul_(later.mva_label.addcmul(rate, then.closing_margin)).addcmul_(rate, now.opening_margin(then))


def cva_label(now: Snapshot, later: Names) -> Tensor:
    """y = D (p (1 - R) V'+ + (1 - p) y'), p being the chance of default in the step: [counterparty, path]."""
    then = later.snapshot
    discount = later.snapshot.discount / now.discount
    default = (now.hazard - then.hazard).expm1_().neg_()
    label = later.cva_label.lerp(then.loss, default).mul_(discount)
    if now.first_to_default:
        bank_survival = (now.driver_hazard[-1] - then.driver_hazard[-1]).exp()
        label = bank_survival * label + (1 - bank_survival) / 2 * discount * default * then.loss
    return label
