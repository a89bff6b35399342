"""Backtest: workers check each margin method on fresh paths, and the results are laid out with margin's profiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.exposure.compiled_margin import CompiledMargin
from xva_cluster._xva.exposure.margin_settings import FITTED, FORMULAS, SCALING, SIDES, model_name
from xva_cluster._xva.margin.checks import Sums, backtest, nested_errors
from xva_cluster._xva.margin.process import MarginProcess, Scaling
from xva_cluster._xva.trades.csa import MethodName

from ..config.load import Check, LoadedJob
from ..findings import Findings, Flag, flag
from ..progress import Stage
from ..runs.split import PATH_MULTIPLE, blocks_of, tiles_of
from .aggregate import Aggregates
from .context import RunContext, compiled_with_tables, context_of
from .results import long_table

_MOST_PATHS = 8192
_FEWEST_PATHS = 1024
_MOST_MOVES = 2**18  # the last is a date's, over all the sets
_TASK_TILES = 4
_MOST_SCALING = 2.0
_MOST_EXCEEDANCES = 1.25  # times the level's, beyond three standard errors


def margin_results(pool: Pool, context: RunContext, loaded: LoadedJob, found: Aggregates, stage: Stage) -> Findings:
    margin = context.compiled.margin
    check = loaded.margin_check
    assert margin and check
    paths = min(loaded.fresh_paths, _MOST_PATHS, max(_MOST_MOVES // len(margin.sets), _FEWEST_PATHS))
    nested_tiles = range(tiles_of(check.paths) if check.dates else 0)
    tasks = [(tile, check) for tile in nested_tiles] + [
        (tiles, check) for tiles in blocks_of(tiles_of(paths), _TASK_TILES)
    ]
    sums: Sums = {name: {} for name in margin.methods}
    for name, own in (item for part in stage.map(pool, _check, tasks) for item in part.items()):
        sums[name] |= {key: sums[name].get(key, 0) + values for key, values in own.items()}

    names = np.array(context.compiled.parties.netting_sets, dtype=object)[margin.sets]
    count = len(nested_tiles) * PATH_MULTIPLE
    methods = {name: _method(context, margin, name, sums[name], check, count) for name in margin.methods}
    factors = context.models.load(SCALING, 0)["factors"]
    scaling = {
        name: {side: float(factors[k, j]) for j, side in enumerate(SIDES) if own.today[j] is not None}
        for k, (name, own) in enumerate(zip(names, margin.terms, strict=True))
        if own.today != (None, None)
    }
    exposure = {f"ee_im{end}": found.exposure[f"ee{end}"][:, margin.sets] for end in ("", "_stderr")}
    labels = {"netting_set": list(names), "method": [own.method for own in margin.terms]}
    columns = found.margin | exposure | _exceedances(margin, sums)
    tables = {"margin": long_table(loaded, labels, range(len(loaded.times)), columns)}
    if check.dates:
        tables["margin_errors"] = pd.concat(_errors(loaded, margin, names, sums, check, count))
    flags = [*_flags(methods), *_scaling_flags(scaling)]
    return Findings({"margin": {"methods": methods, "scaling": scaling}}, tables, flags)


def _check(worker: Worker, task: tuple[int | range, Check]) -> Sums:
    tiles, check = task
    context = context_of(worker)
    if "margin" not in worker.cache:
        worker.cache.clear()
        worker.cache["margin"] = MarginProcess(compiled_with_tables(context), context.models, worker.has_gpu)
    if isinstance(tiles, int):
        return nested_errors(worker.cache["margin"], tiles, check.dates, check.inner)
    return backtest(worker.cache["margin"], tiles, with_nested=tiles.start == 0)  # it is too slow for more


def _method(
    context: RunContext, margin: CompiledMargin, name: MethodName, sums: dict[str, Floats], check: Check, count: int
) -> dict[str, Any]:
    times = context.compiled.times.round(12)
    served = margin.served_by(name)
    fits = [context.models.load(model_name(name), date) for date in range(len(times))] if name in FITTED else []
    fallbacks, tried = sum((own["fallbacks"] for own in fits), np.zeros(2))
    tails = 1 - np.array([margin.terms[k].levels for k in served.tolist()])
    backtests = {}
    for k, side in enumerate(SIDES):
        exceeded, tested, *products = sums["by_path"][k]
        rate = exceeded / max(tested, 1)
        scale = max(tested, 1)
        variance = max(products[0] - 2 * rate * products[1] + rate**2 * products[2], 0)
        expected = (sums["tested"][..., k] @ tails[:, k]).sum() / scale
        backtests[side] = {"rate": rate, "stderr": variance**0.5 / scale, "expected": expected, "tests": int(tested)}
    errors = []
    for row, date in enumerate(check.dates):
        for k, side in enumerate(SIDES):
            own = sums["errors"][row, :, k] / count
            square = own[:, 0].mean()
            error = (max(sums["pooled"][row, k] / count / len(own) ** 2 - square**2, 0) / count) ** 0.5
            spreads = own[:, 3].mean(), (own[:, 3] - own[:, 2] ** 2).mean()
            errors.append({"time": times[date], "side": side} | _roots(square, error, *spreads))
    return {
        "netting_sets": sum(own.method == name for own in margin.terms),
        "fit_seconds": float(sum(own["seconds"][0] for own in fits)),
        "seconds_per_1000_paths": 1000 * sums["timing"][0] / sums["timing"][1],
        "fallbacks": int(fallbacks),
        "fallbacks_out_of": int(tried),
        "backtest": backtests,
        "errors": errors,
    }


def _roots(square: Any, error: Any, mean_square: Any, variance: Any) -> dict[str, Any]:
    """As for the twin errors; `norm` and `deviation` are of the nested margin."""
    squares = {
        "rmse": square,
        "rmse_upper": np.maximum(square, 0) + 2 * error,
        "norm": mean_square,
        "deviation": variance,
    }
    return {name: np.sqrt(np.maximum(value, 0)) for name, value in squares.items()}


def _errors(
    loaded: LoadedJob, margin: CompiledMargin, names: np.ndarray, sums: Sums, check: Check, count: int
) -> Iterator[pd.DataFrame]:
    for name in margin.methods:
        sets = list(names[margin.served_by(name)])
        for k, side in enumerate(SIDES):
            square, fourth, mean, product = np.moveaxis(sums[name]["errors"][:, :, k] / count, -1, 0)
            columns = _roots(square, np.sqrt(np.maximum(fourth - square**2, 0) / count), product, product - mean**2)
            yield long_table(
                loaded,
                {"netting_set": sets, "method": [name] * len(sets), "side": [side] * len(sets)},
                check.dates,
                columns,
            )


def _exceedances(margin: CompiledMargin, sums: Sums) -> dict[str, Floats]:
    """[date, set] under each set's own method; NaN where it has no risk."""
    counts = np.zeros((2, len(margin.drift), len(margin.sets), len(SIDES)))
    for name in margin.methods:
        served = margin.served_by(name)
        is_own = np.array([margin.terms[k].method == name for k in served.tolist()])
        counts[:, :, served[is_own]] = np.stack([sums[name]["exceeded"], sums[name]["tested"]])[:, :, is_own]
    rates = counts[0] / np.where(counts[1] > 0, counts[1], np.nan)
    columns = {"level": np.broadcast_to([own.levels for own in margin.terms], rates.shape), "exceedance": rates}
    by_side = {f"{side}_{name}": own[..., k] for name, own in columns.items() for k, side in enumerate(SIDES)}
    return by_side | {"tests": counts[1].max(axis=-1)}


def _flags(methods: dict[MethodName, dict[str, Any]]) -> Iterator[Flag]:
    for name, own in methods.items():
        for side, test in own["backtest"].items() if own["netting_sets"] and name not in FORMULAS else ():
            if test["rate"] - 3 * test["stderr"] > (most := _MOST_EXCEEDANCES * test["expected"]):
                message = (
                    f"The {side} margin of the {name} method is exceeded on {test['rate']:.2%} of fresh moves, where "
                    f"its level allows {test['expected']:.2%}, so it is too low."
                )
                yield flag("backtest", "margin", test["rate"], most, message)


def _scaling_flags(scaling: Scaling) -> Iterator[Flag]:
    for name, side, factor in ((name, *item) for name, own in scaling.items() for item in own.items()):
        if not 1 / _MOST_SCALING <= factor <= _MOST_SCALING:
            message = f"The {side} margin of {name} is scaled by {factor:.3g} to match today's; check that amount."
            yield flag("scaling", "margin", factor, _MOST_SCALING, message)
