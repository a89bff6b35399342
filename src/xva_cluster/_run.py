"""Runs a job, and opens a finished run."""

import json
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xva_cluster._cluster.locations import LocalFile
from xva_cluster._cluster.pool import Request
from xva_cluster._jobs.commands.run import run_job_file
from xva_cluster._jobs.errors import InputError, RunError, explaining_failures
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.runs.tables import read_table

if TYPE_CHECKING:
    from xva_cluster._jobs.commands.states import LearnedRun


class Run:
    """A finished run. Get one from `run_job` or `open_run`."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        root = folder.root
        self.path: Path | str = root.path if isinstance(root, LocalFile) else str(root)  # a string for a URL
        self.summary: dict[str, Any] = self._folder.summary()

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @explaining_failures()
    def table(self, name: str) -> pd.DataFrame:
        """Return a result table by its CSV file's name, such as `npv`, `exposure` or `sensitivities`."""
        tables = self.summary["tables"]
        file = self._folder.table_file(name)
        if name not in tables:
            raise InputError(f"{self.path}: there is no table {name!r}; this run has {', '.join(tables)}")
        if not file.exists():
            raise RunError(f"{file} is missing; repeat the command that wrote the run")
        return read_table(file)

    @explaining_failures()
    def paths(self) -> xr.Dataset:
        """Return the stored paths, which are read lazily. Loading a missing or damaged chunk raises."""
        return self._folder.store.open_dataset()

    @explaining_failures()
    def states(self, time: float | str, count: int = 1000) -> pd.DataFrame:
        """Return the first `count` simulated states at a grid time, in the form that `cva` takes."""
        return self._learned.states(time, count)

    @explaining_failures()
    def cva(self, time: float | str, states: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """Return the learned CVA at a grid time: a row per state, a column per counterparty, given that it is alive.

        `time` is in years, or a date or tenor. `states` has a column for each factor: `rates.EUR` (the short rate),
        `fx.USD`, `equity.NAME`, and `credit.NAME` for CIR intensities. `value.SET` and `collateral.SET` are optional;
        without them the set is priced at the state, as if along the expected path to it, and margin is called afresh.
        """
        return self._learned.cva(time, states)

    @explaining_failures()
    def portfolio(
        self, time: float | str, states: pd.DataFrame | Mapping[str, Any], *, var_level: float | None = None
    ) -> pd.DataFrame:
        """Return the portfolio's learned `cva`, `fva`, `kva`, `var` and `ec` at a grid time, a row per state.

        `states` is as for `cva`; an `alive.NAME` column of 0 and 1 marks defaults. `var_level` reads VaR at another
        level, where the job's `training.quantile` learned many.
        """
        return self._learned.portfolio(time, states, var_level)

    @cached_property
    def _learned(self) -> "LearnedRun":
        from xva_cluster._jobs.commands.states import LearnedRun  # PyTorch takes seconds to import

        return LearnedRun(self._folder)


@explaining_failures()
def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a finished run's folder, or its `s3://`, `gs://` or `az://` URL."""
    return Run(RunFolder(path))


@explaining_failures()
def run_job(
    job: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    address: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Run:
    """Run a job file into the folder or URL `out`, or resume it there.

    `workers` defaults to one per GPU, else one per core; 0 runs in this process, without Ray. `address` joins a
    running Ray cluster. `overrides` maps dotted job keys to values, as in `{"simulation.paths": 4096}`.
    Bad input raises `InputError` before any work starts; a failure after that raises `RunError`.
    """
    settings = [f"{key}={_as_yaml(value)}" for key, value in (overrides or {}).items()]
    folder = RunFolder(out)
    run_job_file(Path(job), settings, folder, Request(workers), address, progress)
    return Run(folder)


def _as_yaml(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return "~" if value is None else json.dumps(value, default=plain, ensure_ascii=False)
