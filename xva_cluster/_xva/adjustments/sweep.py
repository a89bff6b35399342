"""The backward sweep: each counterparty's CVA and MVA, then the portfolio's equations, one date at a time.

The same code trains, replays a checkpoint and validates; only its regressions differ. A prime marks the later
date, and D is the discount factor over the step.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.features import LiveBook, counterparty_features
from xva_cluster._xva.adjustments.live_sums import LiveSums, Names
from xva_cluster._xva.adjustments.portfolio import Portfolio, PortfolioSweep
from xva_cluster._xva.adjustments.regressions import Statistics
from xva_cluster._xva.adjustments.settings import Stack
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.arrays import Floats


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
    stack: Stack | None = None
    every_sweep: bool = False  # of Picard's, as training needs; otherwise the last alone

    def run(self, snapshots: Iterable[Snapshot], defaults: Defaults | None) -> Iterator[Step]:
        """From snapshots that run backward. The first takes its values from stored models, or 0 at the last date."""
        later, portfolios = None, self.portfolios()
        for now in snapshots:
            names, portfolio = self.names(now, later), None
            if self.stack and defaults:
                book = LiveBook.of(now, LiveSums.of(names, later, defaults, self.stack), self.stack)
                portfolio = [own.step(now, book) for own in portfolios][-1]
            later = names
            yield Step(now, names.cva, names.mva, portfolio)

    def evaluate(self, now: Snapshot, alive: Tensor | None) -> Step:
        """The learned values at one date, from stored models. `alive` is [counterparty, scenario, path]."""
        return next(self.run([now], None if alive is None else Defaults.given(alive)))

    def portfolios(self) -> list[PortfolioSweep]:
        if self.stack is None:
            return []
        numbers = self.stack.sweeps if self.every_sweep else self.stack.sweeps[-1:]
        return [PortfolioSweep(self.times, self.regressions, self.stack, number) for number in numbers]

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
    then, rate = later.snapshot, now.margin_rate(later.snapshot)
    assert later.mva_label is not None
    survives = (now.hazard - then.hazard).exp_().mul_(then.discount / now.discount)
    return survives.mul_(later.mva_label.addcmul(rate, then.closing_margin)).addcmul_(rate, now.opening_margin(then))


def cva_label(now: Snapshot, later: Names) -> Tensor:
    """y = D (p (1 - R) V'+ + (1 - p) y'), p being the chance of default in the step: [counterparty, path]."""
    then, discount = later.snapshot, later.snapshot.discount / now.discount
    default = (now.hazard - then.hazard).expm1_().neg_()
    label = later.cva_label.lerp(then.loss, default).mul_(discount)
    if now.first_to_default:
        bank_survival = (now.driver_hazard[-1] - then.driver_hazard[-1]).exp()
        label = bank_survival * label + (1 - bank_survival) / 2 * discount * default * then.loss
    return label
