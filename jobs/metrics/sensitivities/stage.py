"""Sensitivities: bumps every chosen parameter, by partial revaluation or by whole reruns, and lays out the result."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.risk.sensitivities.parameters import Bump, Parameter, Sensitivities, replicates
from xva_cluster._xva.statistics import mean_and_error

from ...config.market.keys import Key, with_values
from ...config.parameters import chosen_keys, cva_keys, factor_parameters, parameters_of
from ...config.problems import JobProblems
from ...config.scenarios import Scenario
from ...findings import Findings
from ...progress import Stage
from ...stages.base_run import BaseRun
from ...stages.shocked import checkpoint_key, shocked_run
from .bumps import bump
from .checks import rerun_metrics

_ROUNDING = 2e-7  # of a metric: what float32 leaves in a second difference, however many the paths
_LEARNED = ("fva", "kva", "ec", "mva")
_MOST_IN_SUMMARY = 10


def sensitivities(run: BaseRun, stage: Stage) -> Findings:
    """Passes on each metric's `Sensitivities`."""
    loaded = run.loaded
    before = run.summary
    job = loaded.job
    spec = loaded.job.sensitivities
    rerun = rerun_metrics(loaded)
    chosen = chosen_keys(loaded, JobProblems(loaded.document)) if "sensitivities" in job.metrics else []
    calibrated = set(loaded.calibration.parameters if loaded.calibration else ())
    needed = [key for key in cva_keys(loaded) if "risk" in job.metrics or str(key) in calibrated]
    keys = list(dict.fromkeys([*chosen, *needed]))
    parameters = parameters_of(loaded, keys, spec.bump)
    found = {}
    if "cva" not in rerun and ("cva" in spec.metrics or job.has_instruments):
        factors = factor_parameters(loaded.market, spec.bump) if "risk" in job.metrics else []
        found["cva"] = bump(run.pool, run.work, loaded, [*parameters, *factors], stage)
    if count := len(keys if "cva" in rerun else chosen) * bool(rerun):
        bumped = dict(zip(keys[:count], parameters, strict=False))
        found |= _rerun(run, bumped, rerun, stage)

    methods = {metric: "benchmark" if metric in rerun else spec.method for metric in found}
    tables = {name: _table(name, own, methods[name], before["portfolio"][name]["value"]) for name, own in found.items()}
    summary = {name: {"method": methods[name], **_largest(own)} for name, own in tables.items()}
    run.passed_on["sensitivities"] = found
    return Findings({"sensitivities": summary}, {"sensitivities": pd.concat(tables.values())})


def _rerun(
    run: BaseRun, bumped: dict[Key, Parameter], metrics: Sequence[str], stage: Stage
) -> dict[str, Sensitivities]:
    """Each bump is a variant of the run, as a scenario is, and a checkpoint."""
    loaded = run.loaded
    work = run.work
    name = f"reruns.{checkpoint_key(run)}"
    parameters = list(bumped.values())
    ways = [(key, own, way) for key, own in bumped.items() for way in (own.up, own.down)]

    def changes(number: int, key: Key, parameter: Parameter, way: Bump) -> dict[str, Floats]:
        if not way.size:
            return {metric: replicates(np.zeros(samples)) for metric in metrics}
        job = with_values(loaded.job, {key: parameter.value + way.size})
        market = way.applied(loaded.market)
        scenario = Scenario(f"bump {number}", job, market, (), [], key.section not in ("credit", "funding"))
        with shocked_run(run, scenario, stage.step(number, len(ways)), ["sensitivities"], metrics) as (_, found):
            return {metric: replicates(found.changes[metric]) for metric in metrics}

    samples = loaded.job.simulation.paths // (1 + work.compiled.antithetic)
    kept = [work.checkpoints.kept(name, k, partial(changes, k, *way)) for k, way in enumerate(ways)]
    found = {}
    for metric in metrics:
        up, down = (np.stack([own[metric] for own in kept[way::2]]) for way in (0, 1))
        gammas = np.stack([own.gamma(*pair) for own, *pair in zip(parameters, up, down, strict=True)])
        # A second difference of fitted models would be mostly their noise, which the paths' error leaves out.
        gammas = (
            np.full_like(gammas, np.nan)
            if metric in _LEARNED or work.compiled.margin or work.compiled.fitted
            else gammas
        )
        found[metric] = Sensitivities(parameters, (up - down) / np.array([[own.width] for own in parameters]), gammas)
    return found


def _table(metric: str, found: Sensitivities, method: str, size: float) -> pd.DataFrame:
    value, error = mean_and_error(found.deltas)
    gamma, gamma_error = mean_and_error(found.gammas)
    bumps = np.array([max(own.up.size, -own.down.size) for own in found.parameters])
    columns = {
        "metric": metric,
        "parameter": [own.name for own in found.parameters],
        "value": value,
        "stderr": error,
        "gamma": gamma,
        "gamma_stderr": np.hypot(gamma_error, (value != 0) * _ROUNDING * size / bumps**2),
        "base": [own.value for own in found.parameters],
        "bump": bumps,
        "method": method,
    }
    return pd.DataFrame(columns)[[own.factor is None for own in (parameter.up for parameter in found.parameters)]]


def _largest(table: pd.DataFrame) -> dict[str, Any]:
    """By the effect of one bump."""
    rows = table.iloc[np.argsort(-(table["value"] * table["bump"]).abs().to_numpy(), kind="stable")[:_MOST_IN_SUMMARY]]
    return {"parameters": len(table), "largest": rows[["parameter", "value", "stderr", "bump"]].to_dict("records")}
