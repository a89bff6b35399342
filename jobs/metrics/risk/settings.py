"""The horizons, grid and sizes that follow from the job's `risk` block."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.risk.sensitivities.instruments import EQUITY_FORWARD, FX_FORWARD

from ...config.load import LoadedJob
from ...config.times import years
from ...runs.split import PATH_MULTIPLE, Split, block_size, path_bytes, tiles_of
from . import Risk

RUN_ON_ONLY = {"proxies": "taylor", "hedges": "ls"}
_FEWEST_NESTED_PATHS = 1024
_MOST_NESTED_PATHS = 16384  # by default


@dataclass(frozen=True)
class RiskSettings:
    spec: Risk
    horizons: Floats  # rising, in years
    times: Floats  # the job's grid, with the horizons and the forwards' maturities before the last of them
    paths: int  # for training, and as many fresh; whole tiles
    nested_paths: int

    @classmethod
    def of(cls, loaded: LoadedJob) -> Self:
        spec = loaded.job.risk
        times = loaded.times
        horizons = np.sort([years(text, loaded.clock) for text in spec.horizons])
        assert loaded.calibration is not None
        instruments = loaded.calibration.instruments
        forwards = instruments.maturities[np.isin(instruments.kinds, [FX_FORWARD, EQUITY_FORWARD])]
        for time in (*horizons, *np.unique(forwards[forwards < horizons[-1]])):
            if np.abs(times - time).min() > SAME_TIME:
                times = np.sort(np.append(times, time))
        paths = _whole_tiles(spec.paths or loaded.job.simulation.paths)
        nested = spec.nested.paths or min(max(paths // 16, _FEWEST_NESTED_PATHS), _MOST_NESTED_PATHS)
        return cls(spec, horizons, times, paths, _whole_tiles(nested))

    @property
    def modes(self) -> list[str]:
        return list(dict.fromkeys(self.spec.modes))

    def chosen(self, key: str, mode: str) -> list[str]:
        """The `proxies` or `hedges` of this mode."""
        names = dict.fromkeys(getattr(self.spec, key))
        return [name for name in names if mode == "run_on" or name != RUN_ON_ONLY[key]]

    def hedged_proxy(self, mode: str) -> str | None:
        """The one whose loss the hedges are fitted to and judged on."""
        return next((name for name in self.chosen("proxies", mode) if name != "nested"), None)


def block_paths(loaded: LoadedJob, split: Split, paths: int) -> int:
    """Whole tiles of this many scenarios. A job of few paths has smaller blocks than memory asks for."""
    simulation = loaded.job.simulation
    is_free = not (simulation.block_paths or simulation.memory)
    most = block_size(paths, path_bytes(loaded, split.costs))
    return most if is_free else min(most, max(split.block_paths // PATH_MULTIPLE, 1) * PATH_MULTIPLE)


def _whole_tiles(paths: int) -> int:
    return tiles_of(paths) * PATH_MULTIPLE
