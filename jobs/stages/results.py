"""Results: the aggregates are laid out as the run's tables and summary, with flags for the checks that fail."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xva_cluster._xva.adjustments.settings import DIAGNOSTICS, FundingCapitalSettings
from xva_cluster._xva.arrays import Floats, Integers, sums_by
from xva_cluster._xva.trades.book import Parties

from ..config.grid_flags import grid_flags
from ..config.load import LoadedJob
from ..config.reconciliation import reconcile
from ..findings import Findings, Flag, SetFigure, flag
from ..runs.folder import FORMAT
from .aggregate import Aggregates, Columns, Estimates
from .context import RunContext
from .fitted_values import Prices, estimate

_COVERS = (
    "Monte Carlo error on fresh paths, taken over market paths. It leaves out the error of the learned processes, "
    "which the twin and nested checks measure, and of the time step."
)
_MATERIAL = 0.1  # of EC's peak; below it the loss is almost certain, and its rank says little
_MOST_EXCEEDANCES = 2.0  # times the level's, beyond three standard errors; past it, EC is overstated
_MOST_SWEEP_CHANGE = 0.01  # of FVA, between the last two Picard sweeps


class _Reading(NamedTuple):
    """This is a check's value at one time. Readings sort by their value."""

    value: float
    time: float


class _Measured(NamedTuple):
    """These are one check's readings of one metric, and the tolerance that none should exceed."""

    check: str
    metric: str
    tolerance: float | None
    number_format: str
    readings: list[_Reading]


def tables(
    loaded: LoadedJob, series: list[tuple[str, str]], aggregates: Aggregates, prices: Prices
) -> dict[str, pd.DataFrame]:
    """Return the CSV files of every run, by name. `series` has the (metric, counterparty) of each learned process."""
    sets = loaded.book.parties.netting_sets
    every_date = range(len(loaded.times))
    labels = {"metric": [metric for metric, _ in series], "counterparty": [name for _, name in series]}
    fans = [long_table(loaded, {"metric": ["exposure"], "counterparty": [""]}, every_date, aggregates.total_exposure)]
    if series:
        fans.append(long_table(loaded, labels, every_date, aggregates.learned))
    result = {
        "npv": npv_table(loaded, prices),
        "exposure": long_table(loaded, {"netting_set": list(sets)}, every_date, aggregates.exposure),
        "profiles": pd.concat(fans).drop(columns="norm"),
    }
    checks = [
        long_table(
            loaded,
            {"method": [method] * len(series), **labels},
            check.dates,
            aggregates.errors[method] | {"norm": aggregates.learned["norm"][list(check.dates)]},
        )
        for method, check in loaded.checks.items()
    ]
    if checks:
        validation = pd.concat(checks, ignore_index=True)
        if loaded.funding_capital:
            # VaR's error is that of the probability of exceeding it, so it gets a name and a norm of its own.
            is_var = validation["metric"] == "var"
            validation.loc[is_var, ["metric", "norm"]] = ["exceedance", 1 - loaded.funding_capital.level]
        result["validation"] = validation
    return result


def summary(
    loaded: LoadedJob,
    context: RunContext,
    aggregates: Aggregates,
    prices: Prices,
    validation: pd.DataFrame | None,
    path_cost: float | None,
) -> dict[str, Any]:
    """Return summary.json as it stands before the metrics add to it.

    `path_cost` is what one market path cost, in default scenarios, or None if that was not measured.
    """
    job = loaded.job
    trades = loaded.trades
    by_set = sums_by(trades.set_of_trade, trades.checked.npv)
    figures: dict[str, Any] = {}
    for level, (names, group) in levels_of(trades.parties).items():
        fitted, error = estimate(prices.by(group[trades.set_of_trade], len(names)))
        metrics = {"npv": Estimates(sums_by(group, by_set) + fitted, error)}
        metrics |= {metric: by_level[level] for metric, by_level in aggregates.sums.items()}
        figures[level] = {
            name: {metric: {"value": value[k], "stderr": error[k]} for metric, (value, error) in metrics.items()}
            for k, name in enumerate(names)
        }
    figures["portfolio"] = figures["portfolio"][""]
    if loaded.funding_capital:
        figures["portfolio"] |= _funding_capital_figures(aggregates)
        figures["checks"] = _funding_capital_checks(loaded, loaded.funding_capital, context, aggregates, path_cost)
    result = {
        "format": FORMAT,
        "base_currency": job.base_currency,
        "as_of": job.as_of and job.as_of.isoformat(),
        "size": {
            "trades": len(trades.ids),
            "currencies": len(loaded.market.currencies),
            "paths": job.simulation.paths,
            "steps": len(loaded.times) - 1,
            "horizon": loaded.times[-1],
            "rule": "accurate" if job.simulation.is_accurate else "end_of_step",
        },
        **figures,
        "validation": _portfolio_errors(validation, "twin"),
        "nested": _portfolio_errors(validation, "nested"),
        "notes": loaded.notes,
        "skipped": trades.skipped,
    }
    series = context.layout.series
    norms = {metric: aggregates.learned["norm"][:, k] for k, (metric, name) in enumerate(series) if not name}
    return result | {"flags": [*loaded.flags, *_missed_tolerances(loaded, result, norms), *grid_flags(loaded)]}


def npv_table(loaded: LoadedJob, prices: Prices) -> pd.DataFrame:
    """Return each trade's value today. It has a standard error only if the book has fitted options."""
    trades = loaded.trades
    sets = np.array(trades.parties.netting_sets, dtype=object)[trades.set_of_trade]
    table = pd.DataFrame({"trade_id": trades.ids.to_list(), "netting_set": sets, "npv": trades.checked.npv})
    if len(prices.trades):
        value, error = np.zeros((2, len(table)))
        value[prices.trades], error[prices.trades] = estimate(prices.replicates)
        table = table.assign(npv=table["npv"] + value, npv_stderr=error)
    return table


def reconciliation_findings(loaded: LoadedJob, prices: Prices, first_trade: int = 0) -> Findings:
    """Compare the values of the trades from `first_trade` on with the user's own, if the job names any."""
    if loaded.trades.reference_npv is None:
        return Findings()
    values = npv_table(loaded, prices)
    stderr = values["npv_stderr"].to_numpy() if "npv_stderr" in values else 0.0
    compared = reconcile(loaded, values["npv"].to_numpy(), stderr).since(first_trade)
    columns = {"npv": compared.npv, "reference_npv": compared.reference, "difference": compared.difference}
    table = pd.DataFrame(
        {"trade_id": compared.ids, **columns, "tolerance": compared.tolerance, "outlier": compared.is_outlier}
    )
    return Findings({"reconciliation": compared.summary()}, {"reconciliation": table}, compared.flags())


def levels_of(parties: Parties) -> dict[str, tuple[Sequence[str], Integers]]:
    """Return the summary's levels, each with its names and the one of those that each netting set belongs to."""
    sets = len(parties.netting_sets)
    return {
        "portfolio": ([""], np.zeros(sets, dtype=int)),
        "counterparties": (parties.counterparties, parties.counterparty_of_set),
        "netting_sets": (parties.netting_sets, np.arange(sets)),
    }


def add_set_figure(summary: dict[str, Any], parties: Parties, metric: str, figure: SetFigure) -> None:
    """Put a figure that adds up over netting sets into every level of the summary."""
    for level, (names, group) in levels_of(parties).items():
        by_name = {"": summary[level]} if level == "portfolio" else summary[level]
        for name, value, error in zip(names, sums_by(group, figure.value), sums_by(group, figure.stderr), strict=True):
            by_name[name][metric] = {"value": value, "stderr": error}
    summary["portfolio"][metric]["stderr_covers"] = figure.stderr_covers


def long_table(
    loaded: LoadedJob, labels: Mapping[str, Sequence[str]], dates: Sequence[int], columns: Columns
) -> pd.DataFrame:
    """Return a table with one row for each label and date, from [date, row] columns."""
    times = loaded.times[list(dates)]
    rows = len(next(iter(labels.values())))
    days = loaded.clock.day_of(times).astype("datetime64[D]").astype(str) if loaded.job.as_of else [""] * len(times)
    return pd.DataFrame(
        {name: np.repeat(np.array(values, dtype=object), len(times)) for name, values in labels.items()}
        | {"time": np.tile(times.round(12), rows), "date": np.tile(days, rows)}
        | {name: values.T.ravel() for name, values in columns.items()}
    )


def _portfolio_errors(validation: pd.DataFrame | None, method: str) -> dict[str, Any]:
    """Return the rows of one check, twin or nested, for the portfolio's processes, by metric."""
    if validation is None:
        return {}
    rows = validation[(validation["method"] == method) & (validation["counterparty"] == "")]
    columns = ["time", "rmse", "rmse_upper", "norm"]
    return {metric: by_date[columns].to_dict("records") for metric, by_date in rows.groupby("metric", sort=False)}


def _funding_capital_figures(aggregates: Aggregates) -> dict[str, Any]:
    return {
        metric: aggregates.outcomes[metric]["estimate"] | {"stderr_covers": _COVERS} for metric in ("fva", "kva", "ec")
    }


def _funding_capital_checks(
    loaded: LoadedJob,
    funding_capital: FundingCapitalSettings,
    context: RunContext,
    aggregates: Aggregates,
    path_cost: float | None,
) -> dict[str, Any]:
    """Return the summary's checks of the backward scheme. docs/methods/learning.md describes them."""
    times = loaded.times.round(12)
    loss, exceedance = (
        {key: aggregates.diagnostics[key][:, DIAGNOSTICS.index(name)] for key in ("mean", "mean_stderr")}
        for name in ("loss", "exceedance")
    )
    # The bank's loss is centred on the training paths' means, so it carries their sampling error too.
    loss_error = loss["mean_stderr"] * np.sqrt(1 + loaded.fresh_paths / loaded.job.simulation.paths)
    best = {}
    for metric, outcome in aggregates.outcomes.items():
        # The best number of scenarios grows with the root of a path's cost. It is None where either is unknown.
        at_equal_cost = outcome["best_scenarios_at_equal_cost"]
        best[metric] = path_cost and at_equal_cost and max(1, round(at_equal_cost * path_cost**0.5))
    return {
        "capital": {"level": funding_capital.level, "horizon": funding_capital.horizon_used(times)},
        "default_based_cva": aggregates.outcomes["default_cva"]["estimate"],
        "martingale": _rows(time=times[1:], mean=loss["mean"][1:], stderr=loss_error[1:]),
        "coverage": _rows(time=times[:-1], exceedance=exceedance["mean"][:-1], stderr=exceedance["mean_stderr"][:-1]),
        "oversimulation": {"scenarios": funding_capital.scenarios, "path_cost": path_cost, "best": best},
        "training_fva": [
            _training_fva(context, funding_capital.fit_name("funding", sweep)) for sweep in funding_capital.sweeps
        ],
    }


def _training_fva(context: RunContext, name: str) -> float:
    """Return a sweep's FVA today on the training paths. At time 0 the model is the mean of its labels."""
    import torch

    from xva_cluster._xva.learning.model import Model

    return float(Model.from_arrays(context.models.load(name, 0), torch.device("cpu")).labels.centre[0, 0, 0, 0])


def _rows(**columns: np.ndarray) -> list[dict[str, float]]:
    return [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]


def _missed_tolerances(loaded: LoadedJob, summary: dict[str, Any], norms: dict[str, Floats]) -> list[Flag]:
    """Flag each check that misses its tolerance, at its worst date. `norms` has each process's size by date."""
    flags = []
    for check, metric, tolerance, form, readings in _measured(loaded, summary, norms):
        if tolerance is None:
            continue
        if missed := [reading for reading in readings if reading.value > tolerance]:
            worst = max(missed)
            message = (
                f"The {check} check of {metric} misses its tolerance of {tolerance:{form}} on {len(missed)} of "
                f"{len(readings)} dates, at worst {worst.value:{form}} at {worst.time:.4g} years."
            )
            flags.append(flag(check, metric, worst.value, tolerance, message, worst.time))
    return flags


def _measured(loaded: LoadedJob, summary: dict[str, Any], norms: dict[str, Floats]) -> Iterator[_Measured]:
    """Yield every check of the learned processes, on the scale of its tolerance."""
    tolerances = loaded.job.validation.tolerances
    peaks = {metric: norm.max() for metric, norm in norms.items()}
    for check, key in (("twin", "validation"), ("nested", "nested")):
        for metric, rows in summary[key].items():
            if peaks.get(metric):
                errors = [_Reading(row["rmse_upper"] / peaks[metric], row["time"]) for row in rows]
                yield _Measured(check, metric, getattr(tolerances, metric, None), ".2%", errors)
    if not loaded.funding_capital:
        return
    checks = summary["checks"]
    tail = 1 - loaded.funding_capital.level
    rows = [row for row, size in zip(checks["coverage"], norms["ec"], strict=False) if size > _MATERIAL * peaks["ec"]]
    # A loss that sits on its VaR never exceeds it, which is no fault.
    gaps = [_Reading(abs(row["exceedance"] - tail), row["time"]) for row in rows if row["stderr"]]
    yield _Measured("coverage", "var", tolerances.coverage, ".2%", gaps)
    least = [_Reading(row["exceedance"] - 3 * row["stderr"], row["time"]) for row in rows]
    yield _Measured("excess exceedance", "var", _MOST_EXCEEDANCES * tail, ".2%", least)
    rounding = 1e-5 * (peaks["cva"] + peaks["fva"])
    scores = [
        _Reading(abs(row["mean"]) / (row["stderr"] + rounding), row["time"]) for row in checks["martingale"] if rounding
    ]
    yield _Measured("martingale", "loss", tolerances.martingale, ".1f", scores)
    *earlier, last = checks["training_fva"]
    if earlier and last:
        change = _Reading(abs(earlier[-1] / last - 1), 0.0)
        yield _Measured("Picard convergence", "fva", _MOST_SWEEP_CHANGE, ".2%", [change])
