"""Evaluates a finished run's models at states that the user gives."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jobs.errors import InputError
from jobs.runs.folder import RunFolder
from jobs.spec.load import load_job
from jobs.spec.problems import suggestion
from jobs.spec.times import years
from jobs.stages.compile import compile_job
from xva.arrays import Floats

_SAME_DATE = 0.5 / 365
_RANGE_PATHS = 8192  # enough to tell where the training paths lie


class LearnedRun:
    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._loaded = load_job(folder.job_file)
        self._plan, _ = compile_job(self._loaded)
        layout = self._plan.layout
        self._columns = {
            "short_rate": [f"rates.{currency}" for currency in layout.currencies],
            "fx": [f"fx.{currency}" for currency in layout.currencies[1:]],
            "intensity": [f"credit.{name}" for name in layout.intensities],
            "value": [f"value.{name}" for name in self._plan.parties.netting_sets],
        }

    def states(self, time: float | str, count: int) -> pd.DataFrame:
        date, store = self._date(time), self._folder.store
        parts = [
            pd.DataFrame(store.read(array, date, slice(None), slice(count)).T.astype(float), columns=columns)
            for array, columns in self._columns.items()
            if columns
        ]
        return pd.concat(parts, axis=1)

    def cva(self, time: float | str, states: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        from xva.adjustments.regressions import Regressions
        from xva.adjustments.snapshot import Snapshot
        from xva.adjustments.sweep import learned_cva
        from xva.simulation.simulator import Simulator
        from xva.simulation.states import paths_through

        if not self._loaded.job.learns:
            raise InputError(f"{self._folder.root}: this run learned no CVA; run it with cva in metrics and pathwise on")
        date, frame, plan = self._date(time), self._checked(states), self._plan
        result = pd.DataFrame(0.0, index=frame.index, columns=list(plan.parties.counterparties))
        if date == len(plan.times) - 1 or frame.empty:
            return result
        short_rate, fx, intensity = (self._rows(frame, array) for array in ("short_rate", "fx", "intensity"))
        if self._warn_if_outside(time, frame):
            plan, _ = compile_job(self._loaded, reach=np.abs(short_rate - plan.rate_shift[date, :, None]).max())
        paths = paths_through(Simulator(plan), self._loaded.market, date, short_rate, fx, intensity)
        for row, column in enumerate(self._columns["value"]):
            if column in frame:
                paths.value[0, row] = frame[column]
        result[:] = learned_cva(Snapshot.of(plan, paths, date), Regressions(self._folder.models)).numpy().T
        return result

    def _rows(self, frame: pd.DataFrame, array: str) -> Floats:
        return frame[self._columns[array]].to_numpy(dtype=float).T

    def _date(self, time: float | str) -> int:
        try:
            wanted = years(str(time), self._loaded.clock)
        except ValueError as error:
            raise InputError(f"time {time!r}: {error}") from None
        times = self._plan.times
        nearest = np.argsort(np.abs(times - wanted))[:2]
        if abs(times[nearest[0]] - wanted) > _SAME_DATE:
            choices = " and ".join(f"{t:.6g}" for t in np.sort(times[nearest]))
            raise InputError(f"time {time!r}: not on the run's grid; the nearest times are {choices}")
        return int(nearest[0])

    def _checked(self, states: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        try:
            is_one = not isinstance(states, pd.DataFrame) and all(map(np.isscalar, states.values()))
            frame = pd.DataFrame([states] if is_one else states).astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"states: expected columns of numbers, all of one length ({error})") from None
        known = [column for columns in self._columns.values() for column in columns]
        problems = [f"states: unknown column {c!r}; {suggestion(str(c), known)}" for c in frame if c not in known]
        if missing := [c for c in known if c not in frame and c not in self._columns["value"]]:
            problems.append(f"states: add the columns {', '.join(missing)}; `Run.states` gives examples")
        for column in frame.columns.intersection(known):
            values = frame[column]
            lowest = {"fx": np.finfo(np.float32).tiny, "credit": 0.0}.get(column.split(".")[0], -np.inf)
            if (bad := ~np.isfinite(values) | (values < lowest)).any():
                problems.append(f"states, row {values.index[bad][0]}, {column}: {values[bad].iloc[0]} is not possible")
        if problems:
            raise InputError(*problems)
        return frame

    def _warn_if_outside(self, time: float | str, frame: pd.DataFrame) -> bool:
        seen = self.states(time, _RANGE_PATHS)[frame.columns]
        low, high = seen.min(), seen.max()
        margin = (high - low) / 4 + 1e-6 * high.abs()
        outside = frame.columns[((frame < low - margin) | (frame > high + margin)).any()]
        if len(outside):
            names = ", ".join(outside)
            warnings.warn(f"{names}: far outside the simulated range, so the CVA is extrapolated", stacklevel=4)
        return bool(len(outside))
