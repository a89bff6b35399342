"""The backward sweep: at each date, each counterparty's CVA and MVA, and then the portfolio's equations.

This is the backward learning of Saadeddine 2022, Algorithm 2.2. CVA and MVA are sums over counterparties, so each
counterparty's is learned separately, given that it is alive (section 2.2.4 there). FVA, KVA and EC do not split in that
way, and `explicit_scheme` learns them for the whole portfolio.

The same code trains, replays a checkpoint and validates; only its regressions differ. A prime marks the later date, and
D is the discount factor over the step.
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
    if learned:
        rows += [getattr(learned, name) for name in PROCESSES]
    rows.append(cva_by_name)
    if mva is not None:
        rows.append(mva)
    return torch.cat(rows)


@dataclass(frozen=True)
class Step:
    """The solution at one date, as a sweep yields it."""

    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
    mva: Tensor | None  # the same for MVA, where the job has it
    portfolio: Portfolio | None  # None without FVA and KVA, or without default scenarios


@dataclass(frozen=True)
class Sweep:
    """The backward pass over the dates. Without `funding_capital`, it gives only CVA and MVA."""

    times: Floats
    regressions: Statistics
    funding_capital: FundingCapitalSettings | None = None
    every_sweep: bool = False  # whether to run all of Picard's sweeps, as training must, or only the last

    def run(self, snapshots: Iterable[Snapshot], defaults: Defaults | None) -> Iterator[Step]:
        """Yield the solution at each of the snapshots, which must run backward in time.

        The first takes its values from stored models, or 0 if it is at the grid's last date.
        """
        later = None
        portfolio_sweeps = self.portfolios()
        for now in snapshots:
            names = self.names(now, later)
            portfolio = None
            if self.funding_capital and defaults:
                sums = SurvivorSums.of(names, later, defaults, self.funding_capital)
                book = SurvivorBook.of(now, sums, self.funding_capital)
                for portfolio_sweep in portfolio_sweeps:  # of Picard's sweeps, the last gives the result
                    portfolio = portfolio_sweep.step(now, book)
            later = names
            yield Step(now, names.cva, names.mva, portfolio)

    def evaluate(self, now: Snapshot, alive: Tensor | None) -> Step:
        """Return the stored models' values at one date. `alive` is [counterparty, scenario, path], 1 or 0."""
        return next(self.run([now], None if alive is None else Defaults.given(alive)))

    def portfolios(self) -> list[PortfolioSweep]:
        """Return a new solver of the portfolio's equations for each sweep that is to be run, in order."""
        if self.funding_capital is None:
            return []
        numbers = self.funding_capital.sweeps if self.every_sweep else self.funding_capital.sweeps[-1:]
        return [PortfolioSweep(self.times, self.regressions, self.funding_capital, number) for number in numbers]

    def names(self, now: Snapshot, later: Names | None) -> Names:
        """Return each counterparty's CVA and MVA, as E[label | market]. With no later date, stored models give them.

        This is step 1 of Abbas-Turki et al. 2024, section 5.2.
        """
        cva, cva_to_go = self._mean("cva", now, cva_label(now, later) if later else None)
        if now.posted is None:
            return Names(now, cva, cva_to_go)
        mva, mva_to_go = self._mean("mva", now.for_margin(), mva_label(now, later) if later else None)
        return Names(now, cva, cva_to_go, mva, mva_to_go)

    def _mean(self, name: str, now: Snapshot, label: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the learned value, which is 0 at the last date, and the label to carry to the date before."""
        if now.date == len(self.times) - 1:
            zero = torch.zeros_like(now.value)
            return zero, zero
        shaped = None if label is None else label[:, None, None]
        mean = self.regressions.mean(name, now.date, counterparty_features(now), shaped)[:, 0, 0]
        return mean, mean if label is None else label


def mva_label(now: Snapshot, later: Names) -> Tensor:
    """Return the discounted cost of the margin posted along the rest of the path, as [counterparty, path].

        y = c M + D (1 - p) (c M' + y')

    M is the margin posted, c is its `margin_rate`, and p is the probability of default in the step. This discretises
    Saadeddine 2022, eq. (1.67), with survival probabilities in place of the indicators.
    """
    then = later.snapshot
    rate = now.margin_rate(then)
    assert later.mva_label is not None
    discounted_survival = (now.hazard - then.hazard).exp_().mul_(then.discount / now.discount)
    return discounted_survival.mul_(later.mva_label.addcmul(rate, then.closing_margin)).addcmul_(
        rate, now.opening_margin(then)
    )


def cva_label(now: Snapshot, later: Names) -> Tensor:
    """Return the discounted expected default loss along the rest of the path, as [counterparty, path].

        y = D (p (1 - R) E'+ + (1 - p) y')

    E' is the step's exposure, R the recovery, and p the probability of default in the step, given the market's path.
    This is the CVA of Abbas-Turki et al. 2024, eq. (28), with intensities in place of default indicators, which gives
    less variance (their Remark 5.2, and Crépey et al. 2024, eq. (9)).
    """
    then = later.snapshot
    discount = then.discount / now.discount
    default_probability = (now.hazard - then.hazard).expm1_().neg_()
    label = later.cva_label.lerp(then.step_loss, default_probability).mul_(discount)
    if now.first_to_default:
        # If both default in the step, the counterparty is first half of the time.
        bank_survival = (now.driver_hazard[-1] - then.driver_hazard[-1]).exp()
        label = bank_survival * label + (1 - bank_survival) / 2 * discount * default_probability * then.step_loss
    return label
