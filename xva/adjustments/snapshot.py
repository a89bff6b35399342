"""One date of the paths as tensors, summed by counterparty."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..exposure.compiled_book import CompiledBook
from ..exposure.paths import Paths
from ..learning.tensors import as_tensor


def is_every_row(rows: Tensor, count: int) -> bool:
    """Return whether `rows` is 0, 1, ..., count - 1, so that selecting them would change nothing."""
    return torch.equal(rows, torch.arange(count, device=rows.device))


@dataclass(frozen=True)
class Snapshot:
    """The market and each counterparty's exposure at one date, on every path.

    Amounts are in base currency and in money of this date. R is the counterparty's recovery, and a hazard is the
    integral of an intensity since time 0. The credit drivers are the counterparties, then the common shocks, and then
    the bank where a run needs it. The "last step" is the one that ends at this date.
    """

    date: int  # an index into the grid
    # [feature, path]: short rates, second factors, FX rates, equity prices and, for first to default, `bank_intensity`.
    market: Tensor
    discount: Tensor  # [path], to time 0
    # These four are [counterparty, path], summed over netting sets.
    value: Tensor
    unsecured: Tensor  # the value less collateral
    # The loss on a default now is (1 - R) times the sum over netting sets of (value - collateral)+. With initial margin
    # it is the loss to expect beyond that margin. It is a feature, whereas `step_loss` enters the labels.
    loss_if_default: Tensor
    step_loss: Tensor  # what a default in the last step loses: (1 - R) times the sum of the step's positive exposures
    intensity: Tensor  # [counterparty, path], including its common shocks'
    hazard: Tensor  # [counterparty, path], including its common shocks'
    driver_hazard: Tensor  # [driver, path]
    bank_intensity: Tensor  # [path]: the last driver's, which is the bank's where a run needs it
    first_to_default: bool
    # These two are given where there is MVA.
    posted: Tensor | None = None  # [counterparty, path]: the initial margin posted
    spread: Tensor | None = None  # [path]: the funding spread's integral since time 0
    # Under the accurate rule: the last step's sampled time as a share of that step, [path], and two amounts then.
    sampled_share: Tensor | None = None
    sampled_unsecured: Tensor | None = None
    sampled_posted: Tensor | None = None

    @classmethod
    def of(cls, compiled: CompiledBook, paths: Paths, date: int) -> Self:
        """Take one date of the paths, and sum the netting sets of each counterparty."""
        now = paths.at(date)
        hazards = compiled.hazards
        collateral = compiled.collateral
        set_values = as_tensor(now.value[0])
        counterparty_of_set = torch.tensor(compiled.parties.counterparty_of_set, device=set_values.device)
        shape = (len(compiled.parties.counterparties), set_values.shape[1])

        def summed(by_set: Tensor) -> Tensor:
            if shape == set_values.shape:
                return by_set
            return set_values.new_zeros(shape).index_add_(0, counterparty_of_set, by_set)

        def default_loss(by_set: Tensor) -> Tensor:
            return summed(by_set.clamp(min=0)).mul_(set_values.new_tensor(hazards.loss_given_default[:, None]))

        def less_collateral(book: Paths) -> Tensor:
            values = as_tensor(book.value[0])
            if not len(collateral.sets):
                return values
            csa_sets = torch.tensor(collateral.sets).to(counterparty_of_set)
            return values.index_add(0, csa_sets, as_tensor(book.collateral[0]), alpha=-1)

        value = summed(set_values)
        by_set = less_collateral(now)
        unsecured = value if not len(collateral.sets) else summed(by_set)
        margin_sets = None
        if compiled.margin:
            by_set = by_set.clone()
            margin_sets = torch.tensor(compiled.margin.sets).to(counterparty_of_set)
            beyond_margin = (by_set[margin_sets] - as_tensor(now.received[0])).clamp_(min=0)
            by_set[margin_sets] = beyond_margin + as_tensor(now.gap[0])
        loss_if_default = default_loss(by_set)
        step_loss = loss_if_default
        sampled = now.sampled
        if compiled.is_accurate or len(collateral.sets):
            step_loss = default_loss(as_tensor(compiled.exposure(sampled, 0)))
        posted = spread = sampled_posted = None
        intensity = hazards.driver_intensity(now.dates, now.intensity)
        hazard = hazards.driver_hazard(now.dates, now.hazard)
        if compiled.margin and compiled.margin.settings.spread:
            assert margin_sets is not None
            flat_spread, bank_loss = compiled.margin.settings.spread
            owners = counterparty_of_set[margin_sets]
            posted = set_values.new_zeros(shape).index_add_(0, owners, as_tensor(now.posted[0]))
            if compiled.is_accurate:
                sampled_posted = set_values.new_zeros(shape).index_add_(0, owners, as_tensor(sampled.posted[0]))
            spread = (as_tensor(hazard[0, -1]) * bank_loss + flat_spread * float(compiled.times[date])).expand(shape[1])
        bank_intensity = as_tensor(intensity[0, -1]).expand(shape[1])
        market = [as_tensor(array[0]) for array in (now.short_rate, now.second_factor, now.fx, now.equity)]
        return cls(
            date=date,
            market=torch.cat([*market, bank_intensity[None]] if hazards.first_to_default else market),
            discount=as_tensor(now.discount[0]),
            value=value,
            unsecured=unsecured,
            loss_if_default=loss_if_default,
            step_loss=step_loss,
            intensity=as_tensor(hazards.by_counterparty(intensity)[0]).expand(shape),
            hazard=as_tensor(hazards.by_counterparty(hazard)[0]).expand(shape),
            driver_hazard=as_tensor(hazard[0]).expand(-1, shape[1]),
            bank_intensity=bank_intensity,
            first_to_default=hazards.first_to_default,
            posted=posted,
            spread=spread,
            sampled_share=as_tensor(now.sampled_share[0, 0]) if compiled.is_accurate else None,
            sampled_unsecured=summed(less_collateral(sampled)) if compiled.is_accurate else None,
            sampled_posted=sampled_posted,
        )

    def for_margin(self) -> Self:
        """Return a copy with the margin posted in place of the exposure, so that CVA's features serve for MVA."""
        assert self.posted is not None
        market = torch.cat([self.market, self.bank_intensity[None]])
        return replace(self, market=market, loss_if_default=self.posted, unsecured=self.posted * self.bank_intensity)

    def margin_rate(self, then: "Snapshot") -> Tensor:
        """Return half the spread over the step, [path]. The trapezoid rule charges it on the margin at each end."""
        assert self.spread is not None and then.spread is not None
        return (then.spread - self.spread) / 2

    @property
    def closing_margin(self) -> Tensor:
        """Return the margin posted, [counterparty, path], on which the last step is charged at its end."""
        assert self.posted is not None
        return self.posted if self.sampled_posted is None else self.sampled_posted

    def opening_margin(self, then: "Snapshot") -> Tensor:
        """Return the margin posted, [counterparty, path], on which the step to `then` is charged at its start.

        The accurate rule charges both ends on the margin at the sampled time.
        """
        assert self.posted is not None
        return self.posted if then.sampled_posted is None else then.sampled_posted * (then.discount / self.discount)

    def of_names(self, names: Tensor) -> Self:
        """Select these counterparties, and keep all the common shocks and the bank."""
        if is_every_row(names, len(self.value)):
            return self
        rows = {
            name: getattr(self, name)[names]
            for name in ("value", "loss_if_default", "step_loss", "intensity", "hazard")
        }
        rows["unsecured"] = rows["value"] if self.unsecured is self.value else self.unsecured[names]
        rows["driver_hazard"] = torch.cat([self.driver_hazard[names], self.driver_hazard[len(self.value) :]])
        for name in ("posted", "sampled_unsecured", "sampled_posted"):
            if (values := getattr(self, name)) is not None:
                rows[name] = values[names]
        return replace(self, **rows)
