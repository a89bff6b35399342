"""The portfolio's equations: FVA, KVA, VaR and EC, one date at a time.

A prime marks the later date, D is the discount factor over the step, and h the hurdle rate. Amounts are in base
currency, and expectations are given the market and the defaults so far. In the explicit scheme,

    capital = max(EC, KVA)
    FVA     = E[D (FVA' + spread dt (value' - MVA' - CVA' - FVA' - capital')+)]
    KVA     = E[D exp(-h dt) (KVA' + h dt capital')]

VaR and EC are the quantile and the expected shortfall of the change in the loss L over the capital horizon. These are
the equations of Abbas-Turki, Crépey, Li and Saadeddine 2024, and the end-of-step rule.

The accurate rule funds the value at the step's sampled time, less the mean of CVA + MVA + FVA + capital at its two
ends, and charges for capital by the trapezoid rule. With a = (1 - exp(-h dt)) / 2,

    KVA     = E[D (exp(-h dt) KVA' + a capital')] + a capital

The last term is added once EC has been fitted, so the scheme stays explicit. Likewise FVA is fitted with the FVA and
capital of the step's end. What those of its start then change in the cost goes into the label of the date before.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import Floats
from ..learning.regressions import Statistics
from .features import SurvivorBook
from .settings import FundingCapitalSettings
from .snapshot import Snapshot


class Learned(NamedTuple):
    """The portfolio's processes, each [scenario, path]."""

    fva: Tensor
    kva: Tensor
    var: Tensor
    ec: Tensor


class CostToGo(NamedTuple):
    """What each scenario pays from a date to the sweep's first, discounted to that date; each [scenario, path]."""

    default_cva: Tensor  # the default losses
    fva: Tensor
    kva: Tensor
    loss: Tensor  # the change of L
    surprise: Tensor  # under the accurate rule, the default losses less their mean given the market

    def loss_and_surprise(self) -> Tensor:
        """Stack the two sums that are cut at the capital horizon."""
        return torch.stack([self.loss, self.surprise])


@dataclass(frozen=True)
class Portfolio:
    book: SurvivorBook
    learned: Learned
    remaining: CostToGo
    labels: Tensor | None = None  # [scenario, FVA then KVA, path]
    means: Tensor | None = None  # of the labels. KVA's lacks the accurate rule's charge on this date's capital
    capital_loss: Tensor | None = None  # the change of L over the capital horizon
    late_cost: Tensor | float = 0.0  # the part of the next step's funding cost that was not known when FVA was fitted


class PortfolioSweep:
    """The explicit scheme, or sweep `number` of Picard's. At each date, that needs the sweep before it to go first."""

    def __init__(
        self, times: Floats, regressions: Statistics, funding_capital: FundingCapitalSettings, number: int
    ) -> None:
        self._times = times
        self._regressions = regressions
        self._funding_capital = funding_capital
        self._number = number
        self._later: tuple[Snapshot, Portfolio] | None = None
        self._losses: dict[int, Tensor] = {}  # by date, the remaining loss and surprise, discounted to time 0
        self._shares: dict[int, Tensor | None] = {}  # by date, the sampled time of the step before it

    def step(self, now: Snapshot, book: SurvivorBook) -> Portfolio:
        """Dates run backward. The first takes its values from stored models, or 0 at the last date."""
        portfolio = self._first(now, book) if self._later is None else self._back(now, book, *self._later)
        horizon = self._funding_capital.horizon_date(self._times, max(now.date - 1, 0))
        self._losses = {date: loss for date, loss in self._losses.items() if date <= horizon}
        self._losses[now.date] = portfolio.remaining.loss_and_surprise() * now.discount
        self._shares = {date: self._shares[date] for date in self._losses if date > now.date}
        self._shares[now.date] = None if now.sampled_share is None else now.sampled_share.clone()
        self._later = now, portfolio
        return portfolio

    def _first(self, now: Snapshot, book: SurvivorBook) -> Portfolio:
        zero = torch.zeros_like(book.cva)
        is_last = now.date == len(self._times) - 1
        learned = Learned(zero, zero, zero, zero) if is_last else self.stored(self._number, now, book)
        return Portfolio(book, learned, CostToGo(book.cva, learned.fva, learned.kva, zero, zero))

    def _back(self, now: Snapshot, book: SurvivorBook, then: Snapshot, after: Portfolio) -> Portfolio:
        funding_capital = self._funding_capital
        discount = then.discount / now.discount
        cost, charge, decay = self._sources(now, book, then, after)
        funding_label = discount * (after.learned.fva + after.late_cost) + cost
        labels = torch.stack([funding_label, decay * (discount * after.learned.kva + charge)], 1)
        funding, capital = (funding_capital.fit_name(metric, self._number) for metric in ("funding", "capital"))
        means = self._regressions.mean(funding, now.date, book.features, labels[None])
        means = book.while_any_alive(means[0].transpose(0, 1))
        fva, fitted_kva = means

        # dL = D (default losses + CVA' + MVA' + FVA') + the costs of funding and of margin - CVA - MVA - FVA
        defaulted = book.sums.later_loss - after.book.sums.loss
        rate = self._spread(now, then) / 2
        later = after.book.sums
        credit = defaulted + later.cva + later.mva + rate * later.closing_margin
        credit = credit if funding_capital.jump_to_default else book.sums.hedged
        reserves = book.cva + book.sums.mva - rate * book.sums.opening_margin
        remaining = CostToGo(
            discount * (after.remaining.default_cva + defaulted),
            discount * after.remaining.fva + cost,
            decay * (discount * after.remaining.kva + charge),
            discount * (after.remaining.loss + credit) - reserves + (funding_label - fva),
            discount * (after.remaining.surprise + defaulted - book.sums.likely_loss),
        )
        within_horizon = self._within_horizon(now, remaining.loss_and_surprise())
        loss, surprise = (None, None) if within_horizon is None else within_horizon
        control = surprise if funding_capital.is_accurate and funding_capital.jump_to_default else None
        tail = self._regressions.tail(capital, now.date, book.features, loss, funding_capital.level, control)
        var, ec = map(book.while_any_alive, tail)
        learned = Learned(fva, self._with_opening_charge(now.date, fitted_kva, ec), var, ec)
        late_cost: Tensor | float = 0.0
        if funding_capital.is_accurate:
            late_cost = 0.0 if self._number > 1 else self._sampled_cost(now, book, then, after, learned) - cost
            opening_charge = learned.kva - fitted_kva
            remaining = remaining._replace(fva=remaining.fva + late_cost, kva=remaining.kva + opening_charge)
        return Portfolio(book, learned, remaining, labels, means.transpose(0, 1), loss, late_cost)

    def _within_horizon(self, now: Snapshot, remaining: Tensor) -> Tensor | None:
        """The part of the `remaining` loss and surprise that falls within the capital horizon.

        Under the accurate rule, the step that holds the horizon counts on the paths where its sampled time is earlier.
        A sweep that began within the horizon has no such loss: it only passes through this date.
        """
        times = self._times
        date = self._funding_capital.horizon_date(times, now.date)
        if date not in self._losses:
            return None
        loss = remaining - self._losses[date] / now.discount
        if (share := self._shares[date]) is None:
            return loss
        within = (times[now.date] + self._funding_capital.horizon - times[date - 1]) / (times[date] - times[date - 1])
        shorter = remaining - self._losses[date - 1] / now.discount if date - 1 > now.date else 0
        return torch.where(share <= within, loss, shorter)

    def _with_opening_charge(self, date: int, kva: Tensor, ec: Tensor) -> Tensor:
        """Solve KVA = kva + a max(EC, KVA), where the rule charges for the capital at a step's start."""
        if not self._funding_capital.is_accurate:
            return kva
        weight = self._trapezoid_weight(float(self._times[date + 1] - self._times[date]))
        return torch.maximum(kva + weight * ec, kva / (1 - weight))

    def _trapezoid_weight(self, dt: float) -> float:
        return -math.expm1(-self._funding_capital.hurdle_rate * dt) / 2

    def _sources(
        self, now: Snapshot, book: SurvivorBook, then: Snapshot, after: Portfolio
    ) -> tuple[Tensor, Tensor, float]:
        """The step's funding cost and capital charge, discounted to now, and KVA's decay over it.

        cost = spread dt (value - MVA - CVA - FVA - capital)+ and charge = h dt capital, with capital = max(EC, KVA).
        The explicit scheme takes them at the later date. Picard's takes them now, from its previous sweep.
        """
        funding_capital = self._funding_capital
        dt = float(self._times[then.date] - self._times[now.date])
        if funding_capital.is_accurate:
            return self._sampled_sources(now, book, then, after)
        if not funding_capital.picard_sweeps:
            book = after.book
            guess = after.learned
            discount = then.discount / now.discount
            decay = math.exp(-funding_capital.hurdle_rate * dt)
        else:
            first = after.learned._replace(ec=torch.zeros_like(book.cva))
            guess = first if self._number == 1 else self.stored(self._number - 1, now, book)
            discount = torch.ones_like(now.discount)
            decay = 1 / (1 + funding_capital.hurdle_rate * dt)
        capital = torch.maximum(guess.ec, guess.kva)
        borrowed = book.sums.need - book.cva - guess.fva - (capital if funding_capital.capital_funds else 0)
        cost = discount * self._spread(now, then) * borrowed.clamp_(min=0)
        return cost, discount * (funding_capital.hurdle_rate * dt) * capital, decay

    def _sampled_sources(
        self, now: Snapshot, book: SurvivorBook, then: Snapshot, after: Portfolio
    ) -> tuple[Tensor, Tensor, float]:
        """The same under the accurate rule. Picard's scheme knows the step's start from its previous sweep."""
        dt = float(self._times[then.date] - self._times[now.date])
        guess = self.stored(self._number - 1, now, book) if self._number > 1 else None
        decay = math.exp(-self._funding_capital.hurdle_rate * dt)
        capital = torch.maximum(after.learned.ec, after.learned.kva)
        charge = then.discount / now.discount * (self._trapezoid_weight(dt) / decay) * capital
        return self._sampled_cost(now, book, then, after, guess), charge, decay

    def _sampled_cost(
        self, now: Snapshot, book: SurvivorBook, then: Snapshot, after: Portfolio, at_start: Learned | None
    ) -> Tensor:
        """The step's funding cost. Without FVA and capital `at_start`, those of its end stand for all of it."""
        discount = then.discount / now.discount
        opening = book.sums
        closing = after.book.sums

        def funds(learned: Learned) -> Tensor:
            return (
                learned.fva + torch.maximum(learned.ec, learned.kva)
                if self._funding_capital.capital_funds
                else learned.fva
            )

        provided = discount * funds(after.learned)
        if at_start is not None:
            provided = (provided + funds(at_start)) / 2
        need = discount * (opening.later_need + closing.sampled_need) / 2
        reserves = (opening.cva + opening.mva + discount * (closing.cva + closing.mva)) / 2
        return self._spread(now, then) * (need - reserves - provided).clamp_(min=0)

    def _spread(self, now: Snapshot, then: Snapshot) -> Tensor:
        """[path]: the funding spread's integral over the step."""
        dt = float(self._times[then.date] - self._times[now.date])
        hazard = then.driver_hazard[-1] - now.driver_hazard[-1]
        return self._funding_capital.flat_spread * dt + self._funding_capital.bank_loss * hazard

    def stored(self, number: int, now: Snapshot, book: SurvivorBook) -> Learned:
        """What the models of one sweep say of this book."""
        funding, capital = (self._funding_capital.fit_name(metric, number) for metric in ("funding", "capital"))
        means = self._regressions.mean(funding, now.date, book.features, None)
        tail = self._regressions.tail(capital, now.date, book.features, None, self._funding_capital.level)
        fva, kva, var, ec = map(book.while_any_alive, (*means[0].unbind(1), *tail))
        return Learned(fva, self._with_opening_charge(now.date, kva, ec), var, ec)
