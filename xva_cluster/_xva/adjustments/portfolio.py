"""The portfolio's equations: FVA, KVA, VaR and EC, one date at a time.

A prime marks the later date, D is the discount factor over the step, and h the hurdle rate. Amounts are in base
currency, and expectations are given the market and the defaults so far. In the explicit scheme,

    capital = max(EC, KVA)
    FVA     = E[D (FVA' + spread dt (value' - MVA' - CVA' - FVA' - capital')+)]
    KVA     = E[D exp(-h dt) (KVA' + h dt capital')]

VaR and EC are the quantile and the expected shortfall of the change in the loss L over the capital horizon.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from xva_cluster._xva.adjustments.features import LiveBook
from xva_cluster._xva.adjustments.regressions import Statistics
from xva_cluster._xva.adjustments.settings import Stack
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.arrays import Floats


class Learned(NamedTuple):
    """The portfolio's processes, each [scenario, path]."""

    fva: Tensor
    kva: Tensor
    var: Tensor
    ec: Tensor


class Remaining(NamedTuple):
    """What each scenario pays from a date to the sweep's first, discounted to that date; each [scenario, path]."""

    default_cva: Tensor  # the default losses
    fva: Tensor
    kva: Tensor
    loss: Tensor  # the change of L


@dataclass(frozen=True)
class Portfolio:
    book: LiveBook
    learned: Learned
    remaining: Remaining
    labels: Tensor | None = None  # [scenario, FVA then KVA, path]
    capital_loss: Tensor | None = None  # the change of L over the capital horizon


class PortfolioSweep:
    """The explicit scheme, or sweep `number` of Picard's. At each date, that needs the sweep before it to go first."""

    def __init__(self, times: Floats, regressions: Statistics, stack: Stack, number: int) -> None:
        self._times, self._regressions, self._stack, self._number = times, regressions, stack, number
        self._later: tuple[Snapshot, Portfolio] | None = None
        self._losses: dict[int, Tensor] = {}  # by date, the remaining loss discounted to time 0

    def step(self, now: Snapshot, book: LiveBook) -> Portfolio:
        """Dates run backward. The first takes its values from stored models, or 0 at the last date."""
        portfolio = self._first(now, book) if self._later is None else self._back(now, book, *self._later)
        horizon = self._stack.horizon_date(self._times, max(now.date - 1, 0))
        self._losses = {date: loss for date, loss in self._losses.items() if date <= horizon}
        self._losses[now.date], self._later = portfolio.remaining.loss * now.discount, (now, portfolio)
        return portfolio

    def _first(self, now: Snapshot, book: LiveBook) -> Portfolio:
        zero, is_last = torch.zeros_like(book.cva), now.date == len(self._times) - 1
        learned = Learned(zero, zero, zero, zero) if is_last else self.stored(self._number, now, book)
        return Portfolio(book, learned, Remaining(book.cva, learned.fva, learned.kva, zero))

    def _back(self, now: Snapshot, book: LiveBook, then: Snapshot, after: Portfolio) -> Portfolio:
        stack, discount = self._stack, then.discount / now.discount
        cost, charge, decay = self._sources(now, book, then, after)
        labels = torch.stack([discount * after.learned.fva + cost, decay * (discount * after.learned.kva + charge)], 1)
        funding, capital = (stack.fit_name(metric, self._number) for metric in ("funding", "capital"))
        means = self._regressions.mean(funding, now.date, book.features, labels[None])
        fva, kva = map(book.while_any_alive, means[0].unbind(1))

        # dL = D (default losses + CVA' + MVA' + FVA') + the costs of funding and of margin - CVA - MVA - FVA
        defaulted = book.sums.later_loss - after.book.sums.loss
        rate, later = self._spread(now, then) / 2, after.book.sums
        credit = defaulted + later.cva + later.mva + rate * later.posted if stack.jump_to_default else book.sums.hedged
        reserves = book.cva + book.sums.mva - rate * book.sums.posted
        remaining = Remaining(
            discount * (after.remaining.default_cva + defaulted),
            discount * after.remaining.fva + cost,
            decay * (discount * after.remaining.kva + charge),
            discount * (after.remaining.loss + credit) - reserves + (labels[:, 0] - fva),
        )
        # A sweep that began within the horizon only passes through this date, on its way to an earlier one.
        beyond = self._losses.get(stack.horizon_date(self._times, now.date))
        loss = None if beyond is None else remaining.loss - beyond / now.discount
        var, ec = map(book.while_any_alive, self._regressions.tail(capital, now.date, book.features, loss, stack.level))
        return Portfolio(book, Learned(fva, kva, var, ec), remaining, labels, loss)

    def _sources(self, now: Snapshot, book: LiveBook, then: Snapshot, after: Portfolio) -> tuple[Tensor, Tensor, float]:
        """The step's funding cost and capital charge, discounted to now, and KVA's decay over it.

        cost = spread dt (value - MVA - CVA - FVA - capital)+ and charge = h dt capital, with capital = max(EC, KVA).
        The explicit scheme takes them at the later date. Picard's takes them now, from its previous sweep.
        """
        stack, dt = self._stack, float(self._times[then.date] - self._times[now.date])
        if not stack.picard_sweeps:
            book, guess = after.book, after.learned
            discount, decay = then.discount / now.discount, math.exp(-stack.hurdle_rate * dt)
        else:
            first = after.learned._replace(ec=torch.zeros_like(book.cva))
            guess = first if self._number == 1 else self.stored(self._number - 1, now, book)
            discount, decay = torch.ones_like(now.discount), 1 / (1 + stack.hurdle_rate * dt)
        capital = torch.maximum(guess.ec, guess.kva)
        borrowed = book.sums.need - book.cva - guess.fva - (capital if stack.capital_funds else 0)
        cost = discount * self._spread(now, then) * borrowed.clamp_(min=0)
        return cost, discount * (stack.hurdle_rate * dt) * capital, decay

    def _spread(self, now: Snapshot, then: Snapshot) -> Tensor:
        """[path]: the funding spread's integral over the step."""
        dt = float(self._times[then.date] - self._times[now.date])
        hazard = then.driver_hazard[-1] - now.driver_hazard[-1]
        return self._stack.flat_spread * dt + self._stack.bank_loss * hazard

    def stored(self, number: int, now: Snapshot, book: LiveBook) -> Learned:
        """What the models of one sweep say of this book."""
        funding, capital = (self._stack.fit_name(metric, number) for metric in ("funding", "capital"))
        means = self._regressions.mean(funding, now.date, book.features, None)
        tail = self._regressions.tail(capital, now.date, book.features, None, self._stack.level)
        return Learned(*map(book.while_any_alive, (*means[0].unbind(1), *tail)))
