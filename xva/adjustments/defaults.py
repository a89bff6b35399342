"""Default scenarios, several on each market path."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from xva.adjustments.snapshot import Snapshot, as_tensor
from xva.simulation.counters import Purpose
from xva.simulation.simulator import Simulator


@dataclass(frozen=True)
class Defaults:
    """A driver fires when its hazard passes its threshold. A name dies with its own driver or any of its shocks."""

    thresholds: Tensor  # [driver, scenario, path]
    shock_members: tuple[Tensor, ...]

    @classmethod
    def draw(
        cls, simulator: Simulator, start: int, stop: int, scenarios: int, purpose: Purpose, replica: int = 0
    ) -> Self:
        draws = [as_tensor(simulator.default_thresholds(start, stop, k, purpose, replica)) for k in range(scenarios)]
        members = tuple(torch.tensor(names, device=draws[0].device) for names in simulator.plan.hazards.shock_members)
        return cls(torch.stack(draws, dim=1), members)

    def redrawn_after(self, now: Snapshot, fresh: "Defaults") -> Self:
        """The same defaults up to now and new ones later: an exponential threshold has no memory."""
        hazard = now.driver_hazard[: len(self.thresholds), None]
        return type(self)(
            torch.where(self.thresholds < hazard, self.thresholds, hazard + fresh.thresholds), self.shock_members
        )

    def alive(self, now: Snapshot) -> Tensor:
        """[counterparty, scenario, path], 1 or 0."""
        quiet = torch.ge(
            self.thresholds, now.driver_hazard[: len(self.thresholds), None], out=torch.empty_like(self.thresholds)
        )
        count = len(now.value)
        for shock, members in enumerate(self.shock_members, count):
            quiet[members] *= quiet[shock]
        return quiet[:count]
