"""Default scenarios, several on each market path.

This is the hierarchical simulation of Saadeddine 2022, section 2.3, and Abbas-Turki et al. 2024, Remark 5.2. A default
scenario costs much less than a market path, so the paths are shared.
"""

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
    """The default times in every scenario, held as Exp(1) thresholds.

    A credit driver fires when its cumulative hazard passes its threshold. A counterparty defaults when its own driver
    fires, or any common shock of which it is a member (Marshall-Olkin).
    """

    thresholds: Tensor  # [driver, scenario, path]: the counterparties, then the shocks
    members: Tensor  # [counterparty, shock], 1 or 0

    @classmethod
    def draw(
        cls, simulator: Simulator, start: int, stop: int, scenarios: int, purpose: Purpose, replica: int = 0
    ) -> Self:
        """Draw the thresholds of `scenarios` scenarios on each of the paths from `start` to `stop`."""
        draws = as_tensor(simulator.default_thresholds(start, stop, 0, purpose, replica))
        thresholds = draws.new_empty(len(draws), scenarios, stop - start)
        thresholds[:, 0] = draws
        for scenario in range(1, scenarios):
            thresholds[:, scenario] = as_tensor(simulator.default_thresholds(start, stop, scenario, purpose, replica))
        shocks = simulator.compiled.hazards.shock_members
        members = thresholds.new_zeros(len(thresholds) - len(shocks), len(shocks))
        for shock, names in enumerate(shocks):
            members[names.tolist(), shock] = 1
        return cls(thresholds, members)

    @classmethod
    def given(cls, alive: Tensor) -> Self:
        """Return scenarios in which the states `alive` [counterparty, scenario, path] hold at every date."""
        return cls(torch.where(alive > 0, torch.inf, -torch.inf), alive.new_zeros(len(alive), 0))

    def of_names(self, names: Tensor) -> Self:
        """Select these counterparties and keep all the shocks, as `Snapshot.of_names` does."""
        if is_every_row(names, len(self.members)):
            return self
        return type(self)(
            torch.cat([self.thresholds[names], self.thresholds[len(self.members) :]]), self.members[names]
        )

    def redrawn_after(self, now: Snapshot, fresh: "Defaults") -> Self:
        """Keep the defaults up to now, and take later ones from `fresh`. An exponential threshold has no memory."""
        hazard = now.driver_hazard[: len(self.thresholds), None]
        return replace(
            self, thresholds=torch.where(self.thresholds < hazard, self.thresholds, hazard + fresh.thresholds)
        )

    def alive(self, now: Snapshot, names: slice = _ALL, paths: slice = _ALL) -> Tensor:
        """Return the survival indicators J, 1 or 0, as [counterparty, scenario, path]."""
        count, shocks = self.members.shape
        thresholds = self.thresholds[..., paths]
        hazard = now.driver_hazard[: count + shocks, None, paths]
        name_thresholds = thresholds[:count][names]
        alive = torch.ge(name_thresholds, hazard[:count][names], out=name_thresholds.new_empty(name_thresholds.shape))
        if shocks:
            fired = (thresholds[count:] < hazard[count:]).to(alive.dtype)
            alive.flatten(1).addmm_(self.members[names], fired.flatten(1), alpha=-1).clamp_(min=0)
        return alive
