"""Risk: workers simulate scenarios and their labels, fit the proxies together, and then measure and hedge each case."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.errors import Diverged
from xva_cluster._xva.learning.features import Features
from xva_cluster._xva.learning.group import even_share
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.model import Model
from xva_cluster._xva.risk.proxies import FITTED, Constants, Taylor, fits_for, proxy_features, training_for
from xva_cluster._xva.risk.scenarios import Sample
from xva_cluster._xva.risk.sensitivities.parameters import Sensitivities

from ...config.load import LoadedJob
from ...config.trades.rows import TradeRows
from ...engine.engine import Engine
from ...errors import FitError
from ...findings import Findings, Flag, flag
from ...progress import Stage
from ...stages.compile import compile_shard
from ...stages.context import RunContext, context_of
from ..sensitivities.instruments import instrument_columns
from .cases import Arrays, Case, context_for
from .losses import Today, measure
from .settings import RiskSettings, RiskSpec, block_paths

_MOST_ERROR = 0.3  # of the loss's deviation; noise of this size would widen a Gaussian VaR by 4%
_LEAST_RATIO = 0.95  # of the unhedged deviation to the hedged
_REMEDIES = {
    "network": "Use more risk.paths or training.updates",
    "nested": "Use more risk.nested.inner",
    **dict.fromkeys(("least_squares", "taylor"), "CVA may not be quadratic over this horizon; prefer the network"),
}


def risk(engine: Engine, stage: Stage) -> Findings:
    """Return the risk measures and the hedges of every case. Each step skips what is already in its checkpoints."""
    pool = engine.pool
    context = engine.context
    loaded = engine.loaded
    sensitivities = engine.passed_on[Sensitivities]
    settings = RiskSettings.of(loaded)
    split = context.layout.split
    block = block_paths(loaded, split, settings.paths)
    cases = [Case(settings, mode, k, block) for mode in settings.modes for k in range(len(settings.horizons))]
    today = _today(loaded, context, sensitivities)
    unfinished = [case for case in cases if case.stored(context, "result") is None]
    shards = [(k, loaded.trades.rows.take(loaded.book.trades_in(shard))) for k, shard in enumerate(split.shards)]
    modes = dict.fromkeys(case.mode for case in unfinished)
    stage.map(pool, _compile, [(settings, mode, *shard) for mode in modes for shard in shards])
    stage.map(pool, _simulate, [(case, *task) for case in unfinished for task in _simulations(case)])
    # Least squares costs little, so a case's proxies are fitted and kept together.
    fits = {mode: fits_for(settings.chosen("proxies", mode)) for mode in modes}
    if unfitted := [case for case in unfinished if any(case.stored(context, name) is None for name in fits[case.mode])]:
        stage.together(
            pool,
            partial(_fit, cases=unfitted),
            len(unfitted),
            transport=context.transport(),
            max_workers=len(unfinished[0].blocks),
        )
    return _findings(settings, cases, stage.map(pool, partial(measure, today=today), cases), today)


def _today(loaded: LoadedJob, context: RunContext, sensitivities: Sensitivities) -> Today:
    calibration = loaded.calibration
    spec = loaded.job.block(RiskSpec)
    assert calibration is not None
    constants = [sensitivities.parameters[k] for k in Constants.among(sensitivities.parameters)]
    return Today(
        Taylor.of(sensitivities, context.compiled.layout),
        Constants.of(sensitivities, spec.parameter_volatility),
        calibration.instruments,
        calibration.slopes(constants if spec.hedges else []),
        calibration.positions(sensitivities).mean(axis=1),
    )


def _compile(worker: Worker, task: tuple[RiskSettings, str, int, TradeRows]) -> None:
    """Compile one shard's tables for one mode."""
    settings, mode, number, rows = task
    compile_shard(replace(worker, shared=context_for(context_of(worker), settings, mode)), (number, rows, False))


def _simulations(case: Case) -> list[tuple[bool, range]]:
    """Return whether it is nested, and the block, for each of the case's simulations, the longest first.

    Training labels that nothing reads are not simulated.
    """
    settings = case.settings
    readers = {*settings.chosen("proxies", case.mode), *settings.chosen("hedges", case.mode)}
    trains = case.mode == "run_off" or not readers.isdisjoint([*FITTED, "ls"])
    return [(True, block) for block in case.nested_blocks] + [(False, block) for block in case.blocks if trains]


def _simulate(worker: Worker, task: tuple[Case, bool, range]) -> None:
    case, is_nested, block = task
    if is_nested:
        case.inner(worker, block)
    else:
        case.labels(worker, block)


def _fit(worker: Worker, group: Group, cases: Sequence[Case]) -> None:
    """Fit each case's proxies on this worker's share of the scenarios. The first worker saves them."""
    for done, case in enumerate(cases, 1):
        models: dict[str, Model] = {}
        for name in fits_for(case.settings.chosen("proxies", case.mode)):
            try:
                models[name] = _fit_proxy(worker, group, case, name, models)
            except Diverged:
                raise FitError(
                    f"the {name} proxy of {case.mode} risk at {case.time:.4g} years diverged or gave NaN. "
                    "Try a lower training.learning_rate"
                ) from None
        if group.rank == 0:
            checkpoints = case.checkpoints(context_of(worker))
            for name, model in models.items():
                checkpoints.remove(name)  # an earlier attempt's model may not match this attempt's other proxy
                checkpoints.save(name, 0, model.to_arrays())
        group.report(done)


def _fit_proxy(worker: Worker, group: Group, case: Case, name: str, models: Mapping[str, Model]) -> Model:
    """Fit one proxy to the labels. Its features may include the predictions of the `models` fitted before it."""
    horizon = case.horizon(worker)
    count = len(case.blocks)
    blocks = case.blocks[even_share(count, group.rank, group.size)]
    parts = [proxy_features(name, horizon, horizon.scenarios(block, Sample.TRAINING), models) for block in blocks]
    features = Features(
        torch.cat([part.market for part in parts], dim=-1), torch.cat([part.by_head for part in parts], dim=-1)
    )
    del parts
    labels = np.hstack([case.labels(worker, block)["labels"] for block in blocks])[:, None, None]
    learner = Learner(training_for(name, context_of(worker).training), group)
    model = learner.fit_mean(features, torch.as_tensor(labels, device=features.by_head.device))[0]
    if not all(np.isfinite(array).all() for array in model.to_arrays().values()):
        raise Diverged
    return model


def _findings(settings: RiskSettings, cases: Sequence[Case], results: Sequence[Arrays], today: Today) -> Findings:
    rows: dict[str, list[dict[str, Any]]] = {"risk": [], "hedge_backtest": []}
    columns = instrument_columns(today.instruments)
    position_tables = []
    for case, result in zip(cases, results, strict=True):
        place = {"mode": case.mode, "horizon": case.time}
        for name, table_rows in json.loads(result["rows"].item()).items():
            rows[name] += [place | row for row in table_rows]
        for hedge, positions in zip(settings.chosen("hedges", case.mode), result["positions"], strict=True):
            position_tables.append(pd.DataFrame({**place, "hedge": hedge, **columns, "position": positions}))
    tables = {name: pd.DataFrame(table_rows) for name, table_rows in rows.items() if table_rows}
    if position_tables:
        numbers = tables["hedge_backtest"].columns[4:]  # a ratio that does not exist is None
        tables["hedge_backtest"] = tables["hedge_backtest"].astype(dict.fromkeys(numbers, float))
        tables["hedges"] = pd.concat(position_tables, ignore_index=True)
    summary = settings.spec.model_dump(include={"var_level", "es_level", "parameter_volatility"})
    summary |= {"inner": settings.spec.nested.inner, "measures": rows["risk"], "backtest": rows["hedge_backtest"]}
    return Findings({"risk": summary}, tables, [*_proxy_flags(rows["risk"]), *_hedge_flags(rows["hedge_backtest"])])


def _proxy_flags(rows: Sequence[dict[str, Any]]) -> Iterator[Flag]:
    """Flag each mode and proxy whose twin error is too large, at its worst horizon."""
    missed: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for row in rows:
        if row["rmse"] > _MOST_ERROR * row["norm"]:
            share = row["rmse"] / (row["norm"] or row["rmse"])
            missed.setdefault((row["mode"], row["proxy"]), []).append((share, row["horizon"]))
    for (mode, proxy), misses in missed.items():
        value, time = max(misses)
        message = (
            f"The {proxy} proxy of {mode} risk has a twin error of {value:.0%} of the loss's deviation at "
            f"{time:.4g} years, so its VaR and ES are unreliable. {_REMEDIES[proxy]}."
        )
        yield flag(f"{mode} {proxy}", "risk", value, _MOST_ERROR, message, time)


def _hedge_flags(rows: Sequence[dict[str, Any]]) -> Iterator[Flag]:
    """Flag a least-squares hedge that adds risk on fresh scenarios. It could hold nothing, so it fitted noise."""
    for row in rows:
        if row["hedge"] == "ple" and row["std_ratio"] is not None and row["std_ratio"] < _LEAST_RATIO:
            message = (
                f"The fitted hedges of {row['mode']} risk at {row['horizon']:.4g} years are overfitted: ple leaves "
                f"{row['std']:,.4g} of deviation, more than no hedge. Use more risk.paths, as defaults are rare."
            )
            yield flag(f"{row['mode']} ple", "risk", row["std_ratio"], _LEAST_RATIO, message, row["horizon"])
