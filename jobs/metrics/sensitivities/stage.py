"""Sensitivities: bumps every chosen parameter, by partial revaluation or by whole reruns, and lays out the result."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.risk.sensitivities.parameters import Bump, Parameter, Sensitivities, replicates
from xva_cluster._xva.statistics import mean_and_error

from ...config.market.keys import Key, with_values
from ...config.problems import JobProblems
from ...config.scenarios import Scenario
from ...config.schema.job import Feature
from ...engine.engine import Engine
from ...findings import Findings
from ...progress import Stage
from ..adjustments import ADJUSTMENT_OF, Cva
from .bumps import bump
from .instruments import instrument_columns
from .parameters import cva_keys, factor_parameters, parameters_of
from .settings import InstrumentsSpec, SensitivitiesSpec, chosen_keys, has_instruments, rerun_metrics, takers

_ROUNDING = 2e-7  # of a metric: what float32 leaves in a second difference, however many the paths
_MOST_IN_SUMMARY = 10


def sensitivities(engine: Engine, stage: Stage, is_asked: bool) -> Findings:
    """Bump what the job chooses, if it asks for this metric, and what later metrics need. Pass on CVA's to those."""
    loaded = engine.loaded
    before = engine.summary
    job = loaded.job
    spec = loaded.job.block(SensitivitiesSpec)
    rerun = rerun_metrics(loaded)
    chosen = chosen_keys(loaded, JobProblems(loaded.document)) if is_asked else []
    takes_all = bool(takers(job))
    calibrated = set(loaded.calibration.parameters if loaded.calibration else ())
    needed = [key for key in cva_keys(loaded) if takes_all or str(key) in calibrated]
    keys = list(dict.fromkeys([*chosen, *needed]))
    parameters = parameters_of(loaded, keys, spec.bump)
    found = {}
    if Cva.name not in rerun and (Cva.name in spec.metrics or has_instruments(job)):
        factors = factor_parameters(loaded.market, spec.bump) if takes_all else []
        found[Cva.name] = bump(engine.pool, engine.context, loaded, [*parameters, *factors], stage)
    if rerun and (count := len(keys if Cva.name in rerun else chosen)):
        bumped = dict(zip(keys[:count], parameters, strict=False))
        found |= _rerun(engine, bumped, rerun, stage)

    methods = {metric: "benchmark" if metric in rerun else spec.method for metric in found}
    tables = {name: _table(name, own, methods[name], before["portfolio"][name]["value"]) for name, own in found.items()}
    summary = {name: {"method": methods[name], **_largest(own)} for name, own in tables.items()}
    if Cva.name in found:
        engine.passed_on[Sensitivities] = found[Cva.name]
    return Findings({"sensitivities": summary}, {"sensitivities": pd.concat(tables.values())})


def market_sensitivities(engine: Engine) -> Findings:
    """Carry CVA's sensitivities through the calibration, from the parameters to the instruments' values."""
    calibration = engine.loaded.calibration
    assert calibration is not None
    instruments = calibration.instruments
    value, stderr = mean_and_error(calibration.positions(engine.passed_on[Sensitivities]))
    table = pd.DataFrame({"metric": Cva.name, **instrument_columns(instruments), "value": value, "stderr": stderr})
    entry = {
        "instruments": len(instruments),
        "by_instrument": dict(Counter(instruments.kinds)),
        "parameters": len(calibration.parameters),
        "cds_loss": engine.loaded.job.block(InstrumentsSpec).cds_loss,
    }
    return Findings({"market_sensitivities": entry}, {"market_sensitivities": table})


def _rerun(
    engine: Engine, bumped: dict[Key, Parameter], metrics: Sequence[str], stage: Stage
) -> dict[str, Sensitivities]:
    """Each bump is a variant of the run, as a scenario is, and a checkpoint."""
    loaded = engine.loaded
    context = engine.context
    name = f"reruns.{engine.checkpoint_key()}"
    parameters = list(bumped.values())
    ways = [(key, own, way) for key, own in bumped.items() for way in (own.up, own.down)]

    def changes(number: int, key: Key, parameter: Parameter, way: Bump) -> dict[str, Floats]:
        if not way.size:
            return {metric: replicates(np.zeros(samples)) for metric in metrics}
        job = with_values(loaded.job, {key: parameter.value + way.size})
        market = way.applied(loaded.market)
        scenario = Scenario(f"bump {number}", job, market, (), [], key.section not in ("credit", "funding"))
        relearns = any(Feature.FUNDING_AND_CAPITAL in ADJUSTMENT_OF[metric].features for metric in metrics)
        change = engine.market_change(scenario, ["sensitivities"], relearns)
        with engine.revalued(change, stage.step(number, len(ways))) as found:
            return {metric: replicates(found.changes[metric]) for metric in metrics}

    samples = loaded.job.simulation.paths // (1 + context.compiled.antithetic)
    kept = [context.checkpoints.kept(name, k, partial(changes, k, *way)) for k, way in enumerate(ways)]
    found = {}
    for metric in metrics:
        up, down = (np.stack([own[metric] for own in kept[way::2]]) for way in (0, 1))
        gammas = np.stack([own.gamma(*pair) for own, *pair in zip(parameters, up, down, strict=True)])
        # A second difference of fitted models would be mostly their noise, which the paths' error leaves out.
        gammas = (
            np.full_like(gammas, np.nan)
            if ADJUSTMENT_OF[metric].rests_on_fits or context.compiled.margin or context.compiled.fitted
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
