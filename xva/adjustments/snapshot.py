"""One date of the paths as tensors, summed by counterparty."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Snapshot:
    date: int
    market: Tensor  # [feature, path]: short rates, then FX rates
    discount: Tensor  # [path]
    value: Tensor  # [counterparty, path]
    loss: Tensor  # [counterparty, path]: (1 - R) times the sum of its netting sets' positive parts
    intensity: Tensor  # [counterparty, path]
    hazard: Tensor  # [counterparty, path]
    driver_hazard: Tensor  # [driver, path]
    bank_intensity: Tensor  # [path]: the last driver's, which is the bank's where a run needs it

    @classmethod
    def of(cls, plan: Plan, paths: Paths, date: int) -> Self:
        now = paths.at(date)
        sets = as_tensor(now.value[0])
        owner = torch.tensor(plan.parties.counterparty_of_set, device=sets.device)
        shape = (len(plan.parties.counterparties), sets.shape[1])
        value, exposure = (
            part if shape == sets.shape else sets.new_zeros(shape).index_add_(0, owner, part)
            for part in (sets, sets.clamp(min=0))
        )
        intensity = plan.hazards.driver_intensity(now.dates, now.intensity)
        hazard = plan.hazards.driver_hazard(now.dates, now.hazard)
        return cls(
            date=date,
            market=torch.cat([as_tensor(now.short_rate[0]), as_tensor(now.fx[0])]),
            discount=as_tensor(now.discount[0]),
            value=value,
            loss=exposure * sets.new_tensor(plan.hazards.loss_given_default[:, None]),
            intensity=as_tensor(plan.hazards.by_counterparty(intensity)[0]).expand(shape),
            hazard=as_tensor(plan.hazards.by_counterparty(hazard)[0]).expand(shape),
            driver_hazard=as_tensor(hazard[0]).expand(-1, shape[1]),
            bank_intensity=as_tensor(intensity[0, -1]).expand(shape[1]),
        )
