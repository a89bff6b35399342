"""The backward sweep: the pathwise equations, one date at a time.

The same code trains, replays a checkpoint and validates; only its `Regressions` differ. A prime marks the later
date, and D is the discount factor over the step.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from xva.adjustments.defaults import Defaults
from xva.adjustments.features import LiveBook, counterparty_features, over_live
from xva.adjustments.regressions import Regressions
from xva.adjustments.settings import Stack
from xva.adjustments.snapshot import Snapshot
from xva.arrays import Floats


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


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
    cva_label: Tensor  # the discounted expected losses along the rest of the path
    portfolio: Portfolio | None


@dataclass(frozen=True)
class Sweep:
    times: Floats
    regressions: Regressions
    stack: Stack | None = None
    number: int = 0  # which of Picard's sweeps this is; by default the last

    def run(self, snapshots: Iterable[Snapshot], defaults: Defaults | None) -> Iterator[Step]:
        """From snapshots that run backward. The first takes its values from stored models, or 0 at the last date."""
        later = None
        losses: dict[int, Tensor] = {}  # by date, the remaining loss discounted to time 0
        for now in snapshots:
            alive = defaults.alive(now) if self.stack and defaults else None
            later = self.evaluate(now, alive) if later is None else self._back(now, later, alive, losses)
            if self.stack and later.portfolio:
                horizon = self.stack.horizon_date(self.times, max(now.date - 1, 0))
                losses = {date: loss for date, loss in losses.items() if date <= horizon}
                losses[now.date] = later.portfolio.remaining.loss * now.discount
            yield later

    def evaluate(self, now: Snapshot, alive: Tensor | None) -> Step:
        """The learned values at one date, from stored models."""
        is_last = now.date == len(self.times) - 1
        cva = torch.zeros_like(now.value) if is_last else self._cva(now, None)
        if self.stack is None or alive is None:
            return Step(now, cva, cva, None)
        book = LiveBook.of(now, cva, alive, self.stack)
        zero = torch.zeros_like(book.cva)
        learned = Learned(zero, zero, zero, zero) if is_last else self._stored(self.stack, self._sweep, now, book)
        return Step(now, cva, cva, Portfolio(book, learned, Remaining(book.cva, learned.fva, learned.kva, zero)))

    def _back(self, now: Snapshot, later: Step, alive: Tensor | None, losses: dict[int, Tensor]) -> Step:
        """y = D (p (1 - R) V'+ + (1 - p) y') and CVA = E[y | market], p being the chance of default in the step."""
        then, discount = later.snapshot, later.snapshot.discount / now.discount
        default = -torch.expm1(now.hazard - then.hazard)
        label = later.cva_label.lerp(then.loss, default) * discount
        if now.first_to_default:
            bank_survival = (now.driver_hazard[-1] - then.driver_hazard[-1]).exp()
            label = bank_survival * label + (1 - bank_survival) / 2 * discount * default * then.loss
        cva = self._cva(now, label)
        if self.stack is None or alive is None or later.portfolio is None:
            return Step(now, cva, label, None)

        stack, book, after = self.stack, LiveBook.of(now, cva, alive, self.stack), later.portfolio
        cost, charge, decay = self._sources(stack, now, book, then, after)
        labels = torch.stack([discount * after.learned.fva + cost, decay * (discount * after.learned.kva + charge)], 1)
        names = [stack.fit_name(metric, self._sweep) for metric in ("funding", "capital")]
        means = self.regressions.mean(names[0], now.date, book.features, labels[None])
        fva, kva = map(book.while_any_alive, means[0].unbind(1))

        # dL = D (default losses + CVA' + FVA') + funding cost - CVA - FVA
        defaulted = over_live(alive - after.book.alive, then.loss)
        hedged = not stack.jump_to_default
        credit = over_live(alive, later.cva.lerp(then.loss, default)) if hedged else defaulted + after.book.cva
        remaining = Remaining(
            discount * (after.remaining.default_cva + defaulted),
            discount * after.remaining.fva + cost,
            decay * (discount * after.remaining.kva + charge),
            discount * (after.remaining.loss + credit) - book.cva + (labels[:, 0] - fva),
        )
        # A sweep that began within the horizon only passes through this date, on its way to an earlier one.
        beyond = losses.get(stack.horizon_date(self.times, now.date))
        loss = None if beyond is None else remaining.loss - beyond / now.discount
        var, ec = map(book.while_any_alive, self.regressions.tail(names[1], now.date, book.features, loss, stack.level))
        return Step(now, cva, label, Portfolio(book, Learned(fva, kva, var, ec), remaining, labels, loss))

    def _sources(
        self, stack: Stack, now: Snapshot, book: LiveBook, then: Snapshot, after: Portfolio
    ) -> tuple[Tensor, Tensor, float]:
        """The step's funding cost and capital charge, discounted to now, and KVA's decay over it.

        cost = spread dt (need - CVA - FVA - capital)+ and charge = h dt capital, with capital = max(EC, KVA).
        The explicit scheme takes them at the later date. Picard's takes them now, from its previous sweep.
        """
        dt = float(self.times[then.date] - self.times[now.date])
        if not stack.picard_sweeps:
            book, guess = after.book, after.learned
            discount, decay = then.discount / now.discount, math.exp(-stack.hurdle_rate * dt)
        else:
            first = after.learned._replace(ec=torch.zeros_like(book.cva))
            guess = first if self._sweep == 1 else self._stored(stack, self._sweep - 1, now, book)
            discount, decay = torch.ones_like(now.discount), 1 / (1 + stack.hurdle_rate * dt)
        capital = torch.maximum(guess.ec, guess.kva)
        borrowed = book.need - book.cva - guess.fva - (capital if stack.capital_funds else 0)
        spread = stack.flat_spread * dt + stack.bank_loss * (then.driver_hazard[-1] - now.driver_hazard[-1])
        return discount * spread * borrowed.clamp_(min=0), discount * (stack.hurdle_rate * dt) * capital, decay

    def _cva(self, now: Snapshot, labels: Tensor | None) -> Tensor:
        shaped = None if labels is None else labels[:, None, None]
        return self.regressions.mean("cva", now.date, counterparty_features(now), shaped)[:, 0, 0]

    def _stored(self, stack: Stack, sweep: int, now: Snapshot, book: LiveBook) -> Learned:
        means = self.regressions.mean(stack.fit_name("funding", sweep), now.date, book.features, None)
        tail = self.regressions.tail(stack.fit_name("capital", sweep), now.date, book.features, None, stack.level)
        return Learned(*map(book.while_any_alive, (*means[0].unbind(1), *tail)))

    @property
    def _sweep(self) -> int:
        return self.number or (self.stack.sweeps[-1] if self.stack else 1)
