"""Sensitivities: every chosen parameter is bumped, by partial revaluation or by whole reruns."""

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
from .bumps import bump_cva
from .instruments import instrument_columns
from .parameters import cva_keys, factor_parameters, parameters_of
from .settings import (
    InstrumentsSpec,
    SensitivitiesSpec,
    chosen_keys,
    has_instruments,
    metrics_taking_sensitivities,
    rerun_metrics,
)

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
    takes_all = bool(metrics_taking_sensitivities(job))
    calibrated = set(loaded.calibration.parameters if loaded.calibration else ())
    needed = [key for key in cva_keys(loaded) if takes_all or str(key) in calibrated]
    keys = list(dict.fromkeys([*chosen, *needed]))
    parameters = parameters_of(loaded, keys, spec.bump)
    by_metric = {}
    if Cva.name not in rerun and (Cva.name in spec.metrics or has_instruments(job)):
        factors = factor_parameters(loaded.market, spec.bump) if takes_all else []
        by_metric[Cva.name] = bump_cva(engine.pool, engine.context, loaded, [*parameters, *factors], stage)
    # The chosen keys come first. The others are needed only for CVA.
    count = len(keys if Cva.name in rerun else chosen)
    if rerun and count:
        bumped = dict(zip(keys[:count], parameters, strict=False))
        by_metric |= _rerun(engine, bumped, rerun, stage)

    methods = {metric: "benchmark" if metric in rerun else spec.method for metric in by_metric}
    tables = {
        name: _table(name, by_metric[name], methods[name], before["portfolio"][name]["value"]) for name in by_metric
    }
    summary = {name: {"method": methods[name], **_largest(table)} for name, table in tables.items()}
    if Cva.name in by_metric:
        engine.passed_on[Sensitivities] = by_metric[Cva.name]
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
    """Return these metrics' sensitivities. The engine revalues each bump as a scenario, and each is a checkpoint."""
    loaded = engine.loaded
    context = engine.context
    name = f"reruns.{engine.checkpoint_key()}"
    samples = loaded.job.simulation.paths // (1 + context.compiled.antithetic)
    parameters = list(bumped.values())
    ways = [(key, parameter, way) for key, parameter in bumped.items() for way in (parameter.up, parameter.down)]

    def changes(number: int, key: Key, parameter: Parameter, way: Bump) -> dict[str, Floats]:
        if not way.size:
            return {metric: replicates(np.zeros(samples)) for metric in metrics}
        job = with_values(loaded.job, {key: parameter.value + way.size})
        market = way.applied(loaded.market)
        moves_values = key.section not in ("credit", "funding")
        scenario = Scenario(f"bump {number}", job, market, defaults=(), shocks=[], moves_values=moves_values)
        relearns = any(Feature.FUNDING_AND_CAPITAL in ADJUSTMENT_OF[metric].features for metric in metrics)
        change = engine.market_change(scenario, ["sensitivities"], relearns)
        with engine.revalued(change, stage.step(number, len(ways))) as comparison:
            return {metric: replicates(comparison.changes[metric]) for metric in metrics}

    by_bump = [context.checkpoints.load_or_compute(name, k, partial(changes, k, *way)) for k, way in enumerate(ways)]
    widths = np.array([[parameter.width] for parameter in parameters])
    by_metric = {}
    for metric in metrics:
        up = np.stack([changed[metric] for changed in by_bump[::2]])
        down = np.stack([changed[metric] for changed in by_bump[1::2]])
        gammas = np.stack([parameter.gamma(up[k], down[k]) for k, parameter in enumerate(parameters)])
        # A second difference of fitted models would be mostly their noise, which the paths' error leaves out.
        if ADJUSTMENT_OF[metric].rests_on_fits or context.compiled.margin or context.compiled.fitted:
            gammas = np.full_like(gammas, np.nan)
        by_metric[metric] = Sensitivities(parameters, (up - down) / widths, gammas)
    return by_metric


def _table(metric: str, derivatives: Sensitivities, method: str, size: float) -> pd.DataFrame:
    """Return one metric's rows of sensitivities.csv. `size` is its value, which sets the rounding in a gamma."""
    value, error = mean_and_error(derivatives.deltas)
    gamma, gamma_error = mean_and_error(derivatives.gammas)
    bumps = np.array([max(parameter.up.size, -parameter.down.size) for parameter in derivatives.parameters])
    columns = {
        "metric": metric,
        "parameter": [parameter.name for parameter in derivatives.parameters],
        "value": value,
        "stderr": error,
        "gamma": gamma,
        "gamma_stderr": np.hypot(gamma_error, (value != 0) * _ROUNDING * size / bumps**2),
        "base": [parameter.value for parameter in derivatives.parameters],
        "bump": bumps,
        "method": method,
    }
    # The starts of the rate factors are bumped only for other metrics, and are no numbers of the job.
    is_in_job = [parameter.up.factor is None for parameter in derivatives.parameters]
    return pd.DataFrame(columns)[is_in_job]


def _largest(table: pd.DataFrame) -> dict[str, Any]:
    """Return the number of parameters, and the rows of those whose bump has the largest effect."""
    rows = table.iloc[np.argsort(-(table["value"] * table["bump"]).abs().to_numpy(), kind="stable")[:_MOST_IN_SUMMARY]]
    return {"parameters": len(table), "largest": rows[["parameter", "value", "stderr", "bump"]].to_dict("records")}
