"""Each name's intensity and cumulative hazard, from curves and simulated processes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xva.arrays import DeviceArray, Floats, Integers, namespace
from xva.market.credit import Cir
from xva.market.market import Market


@dataclass(frozen=True)
class Hazards:
    """Curves are the same on every path, so only the CIR intensities, `simulated`, are generated and stored."""

    names: tuple[str, ...]
    loss_given_default: Floats  # [name]
    simulated: tuple[str, ...]
    simulated_names: Integers  # [simulated], positions in names
    curve_intensity: Floats  # [date, name], 0 for the simulated
    curve_hazard: Floats  # [date, name]

    @classmethod
    def of(cls, market: Market, names: Sequence[str], times: Floats) -> Self:
        intensity, hazard = np.zeros((2, len(times), len(names)))
        simulated = []
        for k, name in enumerate(names):
            model = market.credit[name].intensity
            if isinstance(model, Cir):
                simulated.append(k)
            else:
                intensity[:, k], hazard[:, k] = model.rate(times), model.integral(times)
        losses = np.array([1 - market.credit[name].recovery for name in names])
        positions = np.array(simulated, dtype=np.int64)
        return cls(tuple(names), losses, tuple(names[k] for k in simulated), positions, intensity, hazard)

    def intensity(self, dates: slice, simulated: DeviceArray) -> DeviceArray:
        """[date, name, path] from the simulated intensities; the last axis has length 1 if there are none."""
        return self._merge(self.curve_intensity[dates], simulated)

    def hazard(self, dates: slice, simulated: DeviceArray) -> DeviceArray:
        """Likewise for the integral of the intensity."""
        return self._merge(self.curve_hazard[dates], simulated)

    def _merge(self, curves: Floats, simulated: DeviceArray) -> DeviceArray:
        if len(self.simulated) == len(self.names):
            return simulated
        xp = namespace(simulated)
        merged = xp.asarray(curves[:, :, None], dtype=np.float32)
        if self.simulated:
            merged = xp.repeat(merged, simulated.shape[-1], axis=2)
            merged[:, xp.asarray(self.simulated_names)] = simulated
        return merged
