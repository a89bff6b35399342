"""Default scenarios, several on each market path."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..exposure.simulator import Simulator
from ..learning.tensors import as_tensor
from ..simulation.counters import Purpose
from .snapshot import Snapshot, is_every_row

_ALL = slice(None)


@dataclass(frozen=True)
class Defaults:
    """A driver fires when its hazard passes its threshold. A name dies with its own driver or any of its shocks."""

    thresholds: Tensor  # [driver, scenario, path]: the counterparties, then the shocks
    members: Tensor  # [counterparty, shock], 1 or 0

    @classmethod
    def draw(
        cls, simulator: Simulator, start: int, stop: int, scenarios: int, purpose: Purpose, replica: int = 0
    ) -> Self:
        for scenario in range(scenarios):
            draws = as_tensor(simulator.default_thresholds(start, stop, scenario, purpose, replica))
            if scenario == 0:
                thresholds = draws.new_empty(len(draws), scenarios, stop - start)
            thresholds[:, scenario] = draws
        shocks = simulator.compiled.hazards.shock_members
        members = thresholds.new_zeros(len(thresholds) - len(shocks), len(shocks))
        for shock, names in enumerate(shocks):
            members[names.tolist(), shock] = 1
        return cls(thresholds, members)

    @classmethod
    def given(cls, alive: Tensor) -> Self:
        """These names [counterparty, scenario, path] are alive at every date, and the others at none."""
        return cls(torch.where(alive > 0, torch.inf, -torch.inf), alive.new_zeros(len(alive), 0))

    def of_names(self, names: Tensor) -> Self:
        """To go with `Snapshot.of_names`."""
        if is_every_row(names, len(self.members)):
            return self
        return type(self)(
            torch.cat([self.thresholds[names], self.thresholds[len(self.members) :]]), self.members[names]
        )

    def redrawn_after(self, now: Snapshot, fresh: "Defaults") -> Self:
        """The same defaults up to now and new ones later: an exponential threshold has no memory."""
        hazard = now.driver_hazard[: len(self.thresholds), None]
        return replace(
            self, thresholds=torch.where(self.thresholds < hazard, self.thresholds, hazard + fresh.thresholds)
        )

    def alive(self, now: Snapshot, names: slice = _ALL, paths: slice = _ALL) -> Tensor:
        """[counterparty, scenario, path], 1 or 0."""
        count, shocks = self.members.shape
        thresholds = self.thresholds[..., paths]
        hazard = now.driver_hazard[: count + shocks, None, paths]
        own = thresholds[:count][names]
        alive = torch.ge(own, hazard[:count][names], out=own.new_empty(own.shape))
        if shocks:
            fired = (thresholds[count:] < hazard[count:]).to(alive.dtype)
            alive.flatten(1).addmm_(self.members[names], fired.flatten(1), alpha=-1).clamp_(min=0)
        return alive
