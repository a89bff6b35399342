"""One date of the paths as tensors, summed by counterparty."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..exposure.compiled_book import CompiledBook
from ..exposure.paths import Paths
from ..learning.tensors import as_tensor


def is_every_row(rows: Tensor, count: int) -> bool:
    return torch.equal(rows, torch.arange(count, device=rows.device))


@dataclass(frozen=True)
class Snapshot:
    date: int
    market: Tensor  # [feature, path]: short rates, second factors, FX rates and equity prices
    discount: Tensor  # [path]
    # Each [counterparty, path], summed over netting sets:
    value: Tensor
    unsecured: Tensor  # value less collateral
    exposed: Tensor  # (1 - R) times the positive parts of that, or with initial margin the loss to expect
    loss: Tensor  # what a default in the last step loses: (1 - R) times the positive parts of the sampled exposures
    intensity: Tensor
    hazard: Tensor
    driver_hazard: Tensor  # [driver, path]
    bank_intensity: Tensor  # [path]: the last driver's, which is the bank's where a run needs it
    first_to_default: bool
    # Where there is MVA: the initial margin posted [counterparty, path], and the funding spread's integral [path].
    posted: Tensor | None = None
    spread: Tensor | None = None
    # Under the accurate rule: the last step's sampled time, as a share of it [path], and two of the above at that time.
    sampled_share: Tensor | None = None
    sampled_unsecured: Tensor | None = None
    sampled_posted: Tensor | None = None

    @classmethod
    def of(cls, compiled: CompiledBook, paths: Paths, date: int) -> Self:
        now = paths.at(date)
        hazards = compiled.hazards
        collateral = compiled.collateral
        sets = as_tensor(now.value[0])
        owner = torch.tensor(compiled.parties.counterparty_of_set, device=sets.device)
        shape = (len(compiled.parties.counterparties), sets.shape[1])

        def summed(by_set: Tensor) -> Tensor:
            return by_set if shape == sets.shape else sets.new_zeros(shape).index_add_(0, owner, by_set)

        def lost(by_set: Tensor) -> Tensor:
            return summed(by_set.clamp(min=0)).mul_(sets.new_tensor(hazards.loss_given_default[:, None]))

        def less_collateral(book: Paths) -> Tensor:
            values = as_tensor(book.value[0])
            if not len(collateral.sets):
                return values
            return values.index_add(0, torch.tensor(collateral.sets).to(owner), as_tensor(book.collateral[0]), alpha=-1)

        value = summed(sets)
        by_set = less_collateral(now)
        unsecured = value if not len(collateral.sets) else summed(by_set)
        if compiled.margin:
            by_set = by_set.clone()
            rows = torch.tensor(compiled.margin.sets).to(owner)
            by_set[rows] = (by_set[rows] - as_tensor(now.received[0])).clamp_(min=0) + as_tensor(now.gap[0])
        exposed = loss = lost(by_set)
        sampled = now.sampled
        if compiled.is_accurate or len(collateral.sets):
            loss = lost(as_tensor(compiled.exposure(sampled, 0)))
        posted = spread = sampled_posted = None
        intensity = hazards.driver_intensity(now.dates, now.intensity)
        hazard = hazards.driver_hazard(now.dates, now.hazard)
        if compiled.margin and compiled.margin.settings.spread:
            flat, bank_loss = compiled.margin.settings.spread
            posted = sets.new_zeros(shape).index_add_(0, owner[rows], as_tensor(now.posted[0]))
            if compiled.is_accurate:
                sampled_posted = sets.new_zeros(shape).index_add_(0, owner[rows], as_tensor(sampled.posted[0]))
            spread = (as_tensor(hazard[0, -1]) * bank_loss + flat * float(compiled.times[date])).expand(shape[1])
        bank_intensity = as_tensor(intensity[0, -1]).expand(shape[1])
        market = [as_tensor(array[0]) for array in (now.short_rate, now.second_factor, now.fx, now.equity)]
        return cls(
            date=date,
            market=torch.cat([*market, bank_intensity[None]] if hazards.first_to_default else market),
            discount=as_tensor(now.discount[0]),
            value=value,
            unsecured=unsecured,
            exposed=exposed,
            loss=loss,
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
        """With the margin posted in the place of the exposure, which gives CVA's features their form for MVA."""
        assert self.posted is not None
        market = torch.cat([self.market, self.bank_intensity[None]])
        return replace(self, market=market, exposed=self.posted, unsecured=self.posted * self.bank_intensity)

    def margin_rate(self, then: "Snapshot") -> Tensor:
        """[path]: half the spread over the step, which the trapezoid rule charges on the margin at each end."""
        assert self.spread is not None and then.spread is not None
        return (then.spread - self.spread) / 2

    @property
    def closing_margin(self) -> Tensor:
        """[counterparty, path]: the margin posted that the last step is charged on at its end."""
        assert self.posted is not None
        return self.posted if self.sampled_posted is None else self.sampled_posted

    def opening_margin(self, then: "Snapshot") -> Tensor:
        """Likewise for the next step at its start. The accurate rule charges both ends on the sampled time's margin."""
        assert self.posted is not None
        return self.posted if then.sampled_posted is None else then.sampled_posted * (then.discount / self.discount)

    def of_names(self, names: Tensor) -> Self:
        """These counterparties alone, with all the shocks and the bank."""
        if is_every_row(names, len(self.value)):
            return self
        rows = {name: getattr(self, name)[names] for name in ("value", "exposed", "loss", "intensity", "hazard")}
        rows["unsecured"] = rows["value"] if self.unsecured is self.value else self.unsecured[names]
        rows["driver_hazard"] = torch.cat([self.driver_hazard[names], self.driver_hazard[len(self.value) :]])
        for name in ("posted", "sampled_unsecured", "sampled_posted"):
            if (values := getattr(self, name)) is not None:
                rows[name] = values[names]
        return replace(self, **rows)
