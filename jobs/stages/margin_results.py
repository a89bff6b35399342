"""Backtest: workers check each margin method on fresh paths, and the results are laid out with margin's profiles.

`xva/margin/checks.py` defines the sums that the workers return.
"""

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
_MOST_MOVES = 2**18  # at one date, over all the netting sets
_TASK_TILES = 4
_MOST_SCALING = 2.0
_MOST_EXCEEDANCES = 1.25  # times the level's, beyond three standard errors


def margin_results(
    pool: Pool, context: RunContext, loaded: LoadedJob, aggregates: Aggregates, stage: Stage
) -> Findings:
    """Backtest every margin method, measure it against nested Monte Carlo, and return margin's tables and flags."""
    margin = context.compiled.margin
    check = loaded.margin_check
    assert margin and check
    paths = min(loaded.fresh_paths, _MOST_PATHS, max(_MOST_MOVES // len(margin.sets), _FEWEST_PATHS))
    nested_tiles = range(tiles_of(check.paths) if check.dates else 0)
    backtest_tiles = blocks_of(tiles_of(paths), _TASK_TILES)
    tasks: list[tuple[int | range, Check]] = [(tile, check) for tile in nested_tiles]
    tasks += [(tiles, check) for tiles in backtest_tiles]
    sums: Sums = {name: {} for name in margin.methods}
    for task_sums in stage.map(pool, _check, tasks):
        for name, method_sums in task_sums.items():
            sums[name] |= {key: sums[name].get(key, 0) + values for key, values in method_sums.items()}

    names = np.array(context.compiled.parties.netting_sets, dtype=object)[margin.sets]
    count = len(nested_tiles) * PATH_MULTIPLE
    methods: dict[MethodName, dict[str, Any]] = {
        name: _method(context, margin, name, sums[name], check, count) for name in margin.methods
    }
    factors = context.models.load(SCALING, 0)["factors"]
    scaling = {
        name: {side: float(factors[k, j]) for j, side in enumerate(SIDES) if terms.today[j] is not None}
        for k, (name, terms) in enumerate(zip(names, margin.terms, strict=True))
        if terms.today != (None, None)
    }
    exposure = {f"ee_im{end}": aggregates.exposure[f"ee{end}"][:, margin.sets] for end in ("", "_stderr")}
    labels = {"netting_set": list(names), "method": [terms.method for terms in margin.terms]}
    columns = aggregates.margin | exposure | _exceedances(margin, sums)
    tables = {"margin": long_table(loaded, labels, range(len(loaded.times)), columns)}
    if check.dates:
        tables["margin_errors"] = pd.concat(_errors(loaded, margin, names, sums, check, count))
    flags = [*_flags(methods), *_scaling_flags(scaling)]
    return Findings({"margin": {"methods": methods, "scaling": scaling}}, tables, flags)


def _check(worker: Worker, task: tuple[int | range, Check]) -> Sums:
    """Return the nested errors on one tile, or the backtest on a range of tiles."""
    tiles, check = task
    context = context_of(worker)
    if "margin" not in worker.cache:
        worker.cache.clear()
        worker.cache["margin"] = MarginProcess(compiled_with_tables(context), context.models, worker.has_gpu)
    if isinstance(tiles, int):
        return nested_errors(worker.cache["margin"], tiles, check.dates, check.inner)
    # The nested method is too slow to backtest on more than the first task's paths.
    return backtest(worker.cache["margin"], tiles, with_nested=tiles.start == 0)


def _method(
    context: RunContext, margin: CompiledMargin, name: MethodName, sums: dict[str, Floats], check: Check, count: int
) -> dict[str, Any]:
    """Return one method's entry in the summary, pooled over its netting sets. The nested check had `count` paths."""
    times = context.compiled.times.round(12)
    served = margin.served_by(name)
    fits = [context.models.load(model_name(name), date) for date in range(len(times))] if name in FITTED else []
    fallbacks, tried = sum((fit["fallbacks"] for fit in fits), np.zeros(2))
    tails = 1 - np.array([margin.terms[k].levels for k in served.tolist()])
    backtests = {}
    for k, side in enumerate(SIDES):
        exceeded, tested, exceeded_squares, products, tested_squares = sums["by_path"][k]
        scale = max(tested, 1)
        rate = exceeded / scale
        # The tests on one path are dependent, so the rate is a ratio of sums over paths, with the delta method's error.
        variance = max(exceeded_squares - 2 * rate * products + rate**2 * tested_squares, 0)
        expected = (sums["tested"][..., k] @ tails[:, k]).sum() / scale
        backtests[side] = {"rate": rate, "stderr": variance**0.5 / scale, "expected": expected, "tests": int(tested)}
    errors = []
    for row, date in enumerate(check.dates):
        for k, side in enumerate(SIDES):
            square_errors, _, means, products = (sums["errors"][row, :, k] / count).T  # each [netting set]
            square = square_errors.mean()
            error = (max(sums["pooled"][row, k] / count / len(means) ** 2 - square**2, 0) / count) ** 0.5
            roots = _roots(square, error, products.mean(), (products - means**2).mean())
            errors.append({"time": times[date], "side": side} | roots)
    seconds, timed_paths = sums["timing"]
    return {
        "netting_sets": sum(terms.method == name for terms in margin.terms),
        "fit_seconds": float(sum(fit["seconds"][0] for fit in fits)),
        "seconds_per_1000_paths": 1000 * seconds / timed_paths,
        "fallbacks": int(fallbacks),
        "fallbacks_out_of": int(tried),
        "backtest": backtests,
        "errors": errors,
    }


def _roots(square: Any, error: Any, mean_square: Any, variance: Any) -> dict[str, Any]:
    """Return the roots of a mean `square` error, of its upper bound, and of the nested margin's second moments.

    As for the twin errors, the bound adds two standard errors, and a negative estimate counts as 0.
    """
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
    """Yield the rows of margin_errors.csv, for each method and side."""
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
    """Return the levels and exceedance rates [date, set] under each set's chosen method, NaN where it has no risk."""
    exceeded, tested = np.zeros((2, len(margin.drift), len(margin.sets), len(SIDES)))
    for name in margin.methods:
        served = margin.served_by(name)
        is_chosen = np.array([margin.terms[k].method == name for k in served.tolist()])
        exceeded[:, served[is_chosen]] = sums[name]["exceeded"][:, is_chosen]
        tested[:, served[is_chosen]] = sums[name]["tested"][:, is_chosen]
    rates = exceeded / np.where(tested > 0, tested, np.nan)
    columns = {"level": np.broadcast_to([terms.levels for terms in margin.terms], rates.shape), "exceedance": rates}
    by_side = {f"{side}_{name}": values[..., k] for name, values in columns.items() for k, side in enumerate(SIDES)}
    return by_side | {"tests": tested.max(axis=-1)}


def _flags(methods: dict[MethodName, dict[str, Any]]) -> Iterator[Flag]:
    """Flag each method in use that is exceeded too often. A formula does not aim at a level, so it is spared."""
    for name, entry in methods.items():
        if not entry["netting_sets"] or name in FORMULAS:
            continue
        for side, test in entry["backtest"].items():
            most = _MOST_EXCEEDANCES * test["expected"]
            if test["rate"] - 3 * test["stderr"] > most:
                message = (
                    f"The {side} margin of the {name} method is exceeded on {test['rate']:.2%} of fresh moves, where "
                    f"its level allows {test['expected']:.2%}, so it is too low."
                )
                yield flag("backtest", "margin", test["rate"], most, message)


def _scaling_flags(scaling: Scaling) -> Iterator[Flag]:
    for name, factors in scaling.items():
        for side, factor in factors.items():
            if not 1 / _MOST_SCALING <= factor <= _MOST_SCALING:
                message = f"The {side} margin of {name} is scaled by {factor:.3g} to match today's; check that amount."
                yield flag("scaling", "margin", factor, _MOST_SCALING, message)
