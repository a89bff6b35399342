"""The backward sweep: each counterparty's CVA, then the portfolio's equations, one date at a time.

The same code trains, replays a checkpoint and validates; only its regressions differ. A prime marks the later
date, and D is the discount factor over the step.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from xva.adjustments.defaults import Defaults
from xva.adjustments.features import LiveBook, counterparty_features
from xva.adjustments.live_sums import LiveSums, Names
from xva.adjustments.portfolio import Portfolio, PortfolioSweep
from xva.adjustments.regressions import Statistics
from xva.adjustments.settings import Stack
from xva.adjustments.snapshot import Snapshot
from xva.arrays import Floats


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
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
            yield Step(now, names.cva, portfolio)

    def evaluate(self, now: Snapshot, alive: Tensor | None) -> Step:
        """The learned values at one date, from stored models. `alive` is [counterparty, scenario, path]."""
        return next(self.run([now], None if alive is None else Defaults.given(alive)))

    def portfolios(self) -> list[PortfolioSweep]:
        if self.stack is None:
            return []
        numbers = self.stack.sweeps if self.every_sweep else self.stack.sweeps[-1:]
        return [PortfolioSweep(self.times, self.regressions, self.stack, number) for number in numbers]

    def names(self, now: Snapshot, later: Names | None) -> Names:
        """CVA = E[y | market]. With no later date it comes from the stored model, or is 0 at the last date."""
        if now.date == len(self.times) - 1:
            return Names(now, *[torch.zeros_like(now.value)] * 2)
        label = None if later is None else cva_label(now, later)
        shaped = None if label is None else label[:, None, None]
        cva = self.regressions.mean("cva", now.date, counterparty_features(now), shaped)[:, 0, 0]
        return Names(now, cva, cva if label is None else label)


def cva_label(now: Snapshot, later: Names) -> Tensor:
    """y = D (p (1 - R) V'+ + (1 - p) y'), p being the chance of default in the step: [counterparty, path]."""
    then, discount = later.snapshot, later.snapshot.discount / now.discount
    default = (now.hazard - then.hazard).expm1_().neg_()
    label = later.cva_label.lerp(then.loss, default).mul_(discount)
    if now.first_to_default:
        bank_survival = (now.driver_hazard[-1] - then.driver_hazard[-1]).exp()
        label = bank_survival * label + (1 - bank_survival) / 2 * discount * default * then.loss
    return label
