"""One date of the paths as tensors, summed by counterparty."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xva.arrays import DeviceArray
from xva.simulation.paths import Paths
from xva.simulation.plan import Plan


def as_tensor(array: DeviceArray) -> Tensor:
    """Shares the memory of a NumPy or CuPy array."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


def is_every_row(rows: Tensor, count: int) -> bool:
    return torch.equal(rows, torch.arange(count, device=rows.device))


@dataclass(frozen=True)
class Snapshot:
    date: int
    market: Tensor  # [feature, path]: short rates, FX rates and equity prices
    discount: Tensor  # [path]
    # Each [counterparty, path], summed over netting sets:
    value: Tensor
    unsecured: Tensor  # value less collateral
    exposed: Tensor  # (1 - R) times the positive parts of that, which is known at this date
    loss: Tensor  # (1 - R) times the positive parts of the exposures, which under a CSA are known only at close-out
    intensity: Tensor
    hazard: Tensor
    driver_hazard: Tensor  # [driver, path]
    bank_intensity: Tensor  # [path]: the last driver's, which is the bank's where a run needs it
    first_to_default: bool

    @classmethod
    def of(cls, plan: Plan, paths: Paths, date: int) -> Self:
        now, hazards, collateral = paths.at(date), plan.hazards, plan.collateral
        sets = as_tensor(now.value[0])
        owner = torch.tensor(plan.parties.counterparty_of_set, device=sets.device)
        shape = (len(plan.parties.counterparties), sets.shape[1])

        def summed(by_set: Tensor) -> Tensor:
            return by_set if shape == sets.shape else sets.new_zeros(shape).index_add_(0, owner, by_set)

        def lost(by_set: Tensor) -> Tensor:
            return summed(by_set.clamp(min=0)).mul_(sets.new_tensor(hazards.loss_given_default[:, None]))

        value = unsecured = summed(sets)
        exposed = loss = lost(sets)
        if len(collateral.sets):
            by_set = sets.index_add(0, torch.tensor(collateral.sets).to(owner), as_tensor(now.collateral[0]), alpha=-1)
            unsecured, exposed = summed(by_set), lost(by_set)
            loss = lost(as_tensor(collateral.merged(now.value[0], now.exposure[0])))
        intensity = hazards.driver_intensity(now.dates, now.intensity)
        hazard = hazards.driver_hazard(now.dates, now.hazard)
        bank_intensity = as_tensor(intensity[0, -1]).expand(shape[1])
        market = [as_tensor(array[0]) for array in (now.short_rate, now.fx, now.equity)]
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
        )

    def of_names(self, names: Tensor) -> Self:
        """These counterparties alone, with all the shocks and the bank."""
        if is_every_row(names, len(self.value)):
            return self
        rows = {name: getattr(self, name)[names] for name in ("value", "exposed", "loss", "intensity", "hazard")}
        rows["unsecured"] = rows["value"] if self.unsecured is self.value else self.unsecured[names]
        rows["driver_hazard"] = torch.cat([self.driver_hazard[names], self.driver_hazard[len(self.value) :]])
        return replace(self, **rows)
