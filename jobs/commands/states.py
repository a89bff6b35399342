"""A finished run's learned models, evaluated at states that the user gives."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.exposure.states import paths_through
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.learning.settings import LEVEL_RANGE
from xva_cluster._xva.learning.tail import TailModel

from ..config.problems import suggestion
from ..config.times import years
from ..errors import InputError
from ..loading import load_job
from ..metrics.registry import JobWithMetrics
from ..runs.folder import RunFolder
from ..runs.split import Split
from ..stages.compile import compile_job
from ..stages.context import make_simulator

_SAME_DATE = 0.5 / 365
_RANGE_PATHS = 8192  # enough to tell where the training paths lie
_FACTORS = ("short_rate", "fx", "intensity", "equity", "second_factor")
_LOWEST = {"fx": 1e-30, "equity": 1e-30, "intensity": 0.0}  # the least possible value of these factors

States: TypeAlias = pd.DataFrame | Mapping[str, Any]


class LearnedRun:
    """This loads and compiles a finished run's job once, to serve `Run`'s methods that take a time and states."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        with folder.local_job(JobWithMetrics) as job:
            self._loaded = load_job(job, as_run=folder.as_run)
        folder.require_job(self._loaded.job)
        self._compiled = compile_job(self._loaded)
        layout = self._compiled.layout
        self._columns = {
            "short_rate": [f"rates.{currency}" for currency in layout.currencies],
            "second_factor": [f"rates2.{currency}" for currency in layout.two_factor_currencies],
            "fx": [f"fx.{currency}" for currency in layout.currencies[1:]],
            "equity": [f"equity.{name}" for name in layout.equities],
            "intensity": [f"credit.{name}" for name in layout.intensities],
            "value": [f"value.{name}" for name in self._compiled.parties.netting_sets],
            "collateral": [
                f"collateral.{self._compiled.parties.netting_sets[k]}" for k in self._compiled.collateral.sets
            ],
        }
        self._alive_columns = [f"alive.{name}" for name in self._compiled.parties.counterparties]

    def states(self, time: float | str, count: int) -> pd.DataFrame:
        """Return the first `count` simulated states at a time on the grid."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count {count!r}: expected a whole number of states, at least 1")
        if not Split.of(self._loaded).stores_cube:
            raise InputError(f"{self._folder.root}: this run did not store its cube; set simulation.store_cube: true")
        date = self._date(time)
        store = self._folder.store
        parts = [
            pd.DataFrame(store.read(array, date, slice(None), slice(count)).T.astype(float), columns=columns)
            for array, columns in self._columns.items()
            if columns
        ]
        return pd.concat(parts, axis=1)

    def cva(self, time: float | str, states: States) -> pd.DataFrame:
        """Return each counterparty's learned CVA, with a row for each state."""
        if not self._loaded.job.learns:
            raise InputError(f"{self._folder.root}: this run learned no CVA; it needs that metric and pathwise: true")
        frame, now, _ = self._snapshot(time, states)
        cva = Sweep(self._compiled.times, Regressions(self._folder.models)).evaluate(now, None).cva
        return pd.DataFrame(cva.numpy().T, frame.index, list(self._compiled.parties.counterparties), dtype=float)

    def portfolio(self, time: float | str, states: States, level: float | None) -> pd.DataFrame:
        """Return the portfolio's learned processes, with a row for each state. A `level` sets that of the VaR."""
        funding_capital = self._loaded.funding_capital
        models = self._folder.models
        if funding_capital is None:
            raise InputError(f"{self._folder.root}: this run learned no FVA or KVA; it needs one of those metrics")
        if level is not None and (self._loaded.job.training.quantile == "single" or not _in_range(level)):
            low, high = LEVEL_RANGE
            raise InputError(f"level {level}: needs a many-level training.quantile, and must lie in {low} to {high}")
        frame, now, alive = self._snapshot(time, states)
        portfolio = Sweep(self._compiled.times, Regressions(models), funding_capital).evaluate(now, alive).portfolio
        assert portfolio is not None
        columns = {"cva": portfolio.book.cva, **portfolio.learned._asdict()}
        if self._loaded.job.has_mva:
            columns["mva"] = portfolio.book.sums.mva
        if level is not None and now.date < len(self._compiled.times) - 1:
            tail = TailModel.from_arrays(models.load("capital", now.date), alive.device)
            columns["var"] = tail.quantile(portfolio.book.features, level)
        return pd.DataFrame(
            {name: values.flatten().numpy() for name, values in columns.items()}, frame.index, dtype=float
        )

    def _snapshot(self, time: float | str, states: States) -> tuple[pd.DataFrame, Snapshot, torch.Tensor]:
        """Return the checked states, the book at them, and which counterparties are alive [name, 1, state]."""
        date = self._date(time)
        frame = self._checked(states)
        compiled = self._compiled
        short_rate, fx, intensity, equity, second_factor = (self._rows(frame, array) for array in _FACTORS)
        if outside := self._outside(time, frame):
            if date == 0:
                raise InputError(f"states, {outside}: at time 0 only today's state was learned; use a later time")
            warnings.warn(f"{outside}: far outside the simulated range, so the result is extrapolated", stacklevel=5)
            # The tables cover only the simulated range of the rate factors, so they are compiled for a wider one.
            reach = np.abs(short_rate - compiled.rate_shift[date, :, None]).max()
            compiled = compile_job(self._loaded, reach=reach + np.abs(second_factor).max(initial=0))
        simulator = make_simulator(compiled, self._folder.models)
        paths = paths_through(simulator, self._loaded.market, date, short_rate, fx, intensity, equity, second_factor)
        for row, column in enumerate(self._columns["value"]):
            if column in frame:
                paths.value[0, row] = frame[column]
        compiled.collateral.fill(paths.collateral, paths.value, date)
        for row, column in enumerate(self._columns["collateral"]):
            if column in frame:
                paths.collateral[0, row] = frame[column]
        alive = frame.reindex(columns=self._alive_columns, fill_value=1.0).to_numpy(dtype=np.float32).T
        return frame, Snapshot.of(compiled, paths, date), torch.tensor(alive[:, None])

    def _rows(self, frame: pd.DataFrame, array: str) -> Floats:
        return frame[self._columns[array]].to_numpy(dtype=float).T

    def _date(self, time: float | str) -> int:
        """Return the position on the run's grid of a time, which must be within half a day of it."""
        try:
            wanted = years(str(time), self._loaded.clock)
        except ValueError as error:
            raise InputError(f"time {time!r}: {error}") from None
        times = self._compiled.times
        nearest = np.argsort(np.abs(times - wanted))[:2]
        if abs(times[nearest[0]] - wanted) > _SAME_DATE:
            choices = " and ".join(f"{t:.6g}" for t in np.sort(times[nearest]))
            raise InputError(f"time {time!r}: not on the run's grid; the nearest times are {choices}")
        return int(nearest[0])

    def _checked(self, states: States) -> pd.DataFrame:
        """Return the states as a table of floats, or refuse them with every problem that they have."""
        try:
            is_one = isinstance(states, Mapping) and all(map(np.isscalar, states.values()))
            frame = pd.DataFrame([states] if is_one else states).astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"states: expected columns of numbers, all of one length ({error})") from None
        if frame.columns.has_duplicates:
            raise InputError(f"states: column {frame.columns[frame.columns.duplicated()][0]!r} is given twice")
        required = [column for array in _FACTORS for column in self._columns[array]]
        known = required + self._columns["value"] + self._columns["collateral"] + self._alive_columns
        problems = [f"states: unknown column {c!r}; {suggestion(str(c), known)}" for c in frame if c not in known]
        if missing := [column for column in required if column not in frame]:
            problems.append(f"states: add the columns {', '.join(missing)}; `Run.states` gives examples")
        lowest = {column: least for array, least in _LOWEST.items() for column in self._columns[array]}
        for column in frame.columns.intersection(known):
            values = frame[column]
            if column in self._alive_columns:
                bad = ~values.isin([0, 1])
            else:
                bad = ~np.isfinite(values) | (values < lowest.get(column, -np.inf))
            if bad.any():
                problems.append(f"states, row {values.index[bad][0]}, {column}: {values[bad].iloc[0]} is not possible")
        if frame.empty:
            problems.append("states: there are none")
        if problems:
            raise InputError(*problems)
        return frame

    def _outside(self, time: float | str, frame: pd.DataFrame) -> str:
        """Name the columns that lie outside the simulated range by over a quarter of its width."""
        seen = self.states(time, _RANGE_PATHS).reindex(columns=frame.columns, fill_value=1.0)
        low = seen.min()
        high = seen.max()
        if self._date(time):
            low[low.index.isin(self._alive_columns)] = 0.0
        margin = (high - low) / 4 + 1e-5 * high.abs() + 1e-7
        return ", ".join(frame.columns[((frame < low - margin) | (frame > high + margin)).any()])


def _in_range(level: float) -> bool:
    return LEVEL_RANGE[0] <= level <= LEVEL_RANGE[1]
