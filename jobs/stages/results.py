"""Lays the aggregates out as the run's tables and summary.

The summary's account of FVA, EC and KVA.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._xva.adjustments.settings import DIAGNOSTICS, FundingCapitalSettings
from xva_cluster._xva.arrays import sums_by

from ..config.grid_flags import grid_flags
from ..config.load import LoadedJob
from ..config.reconciliation import reconcile
from ..findings import Findings
from ..runs.folder import FORMAT
from . import results as stack_results
from .aggregate import Aggregates, Columns
from .fitted_values import Prices, estimate
from .flags import flags
from .work import Work


def tables(
    loaded: LoadedJob, series: list[tuple[str, str]], found: Aggregates, prices: Prices
) -> dict[str, pd.DataFrame]:
    sets = loaded.book.parties.netting_sets
    every_date = range(len(loaded.times))
    labels = dict(zip(("metric", "counterparty"), zip(*series, strict=True), strict=False))
    fans = [long_table(loaded, {"metric": ["exposure"], "counterparty": [""]}, every_date, found.total_exposure)]
    fans += [long_table(loaded, labels, every_date, found.learned)] if series else []
    result = {
        "npv": npv_table(loaded, prices),
        "exposure": long_table(loaded, {"netting_set": list(sets)}, every_date, found.exposure),
        "profiles": pd.concat(fans).drop(columns="norm"),
    }
    if found.allocated_cva is not None:
        cva, error = found.allocated_cva
        result["allocation"] = result["npv"][["trade_id", "netting_set"]].assign(cva=cva, cva_stderr=error)
    checks = [
        long_table(
            loaded,
            {"method": [method] * len(series), **labels},
            check.dates,
            found.errors[method] | {"norm": found.learned["norm"][list(check.dates)]},
        )
        for method, check in loaded.checks.items()
    ]
    if checks:
        result["validation"] = validation = pd.concat(checks, ignore_index=True)
    if checks and loaded.funding_capital:
        # VaR's error is that of the probability of exceeding it, so it gets a name and a norm of its own.
        validation.loc[validation["metric"] == "var", ["metric", "norm"]] = [
            "exceedance",
            1 - loaded.funding_capital.level,
        ]
    return result


def npv_table(loaded: LoadedJob, prices: Prices) -> pd.DataFrame:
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
    found = reconcile(loaded, values["npv"].to_numpy(), stderr).since(first_trade)
    columns = {"npv": found.npv, "reference_npv": found.reference, "difference": found.difference}
    table = pd.DataFrame({"trade_id": found.ids, **columns, "tolerance": found.tolerance, "outlier": found.is_outlier})
    return Findings({"reconciliation": found.summary()}, {"reconciliation": table}, found.flags())


def summary(
    loaded: LoadedJob,
    work: Work,
    found: Aggregates,
    prices: Prices,
    validation: pd.DataFrame | None,
    path_cost: float | None,
) -> dict[str, Any]:
    job = loaded.job
    trades = loaded.trades
    parties = loaded.trades.parties
    by_set = sums_by(trades.set_of_trade, trades.checked.npv)
    more = {name: own for metric in job.analyses for name, own in metric.set_figures(loaded, work, found).items()}
    levels = {
        "portfolio": ([""], np.zeros(len(by_set), dtype=int)),
        "counterparties": (parties.counterparties, parties.counterparty_of_set),
        "netting_sets": (parties.netting_sets, np.arange(len(by_set))),
    }
    figures: dict[str, Any] = {}
    for level, (names, group) in levels.items():
        fitted, error = estimate(prices.by(group[trades.set_of_trade], len(names)))
        metrics = {"npv": (sums_by(group, by_set) + fitted, error)}
        metrics |= {metric: own[level] for metric, own in found.sums.items()}
        metrics |= {metric: (sums_by(group, own.value), sums_by(group, own.stderr)) for metric, own in more.items()}
        figures[level] = {
            name: {metric: {"value": value[k], "stderr": error[k]} for metric, (value, error) in metrics.items()}
            for k, name in enumerate(names)
        }
    figures["portfolio"] = figures["portfolio"][""]
    for metric, own in more.items():
        figures["portfolio"][metric]["stderr_covers"] = own.stderr_covers
    if loaded.funding_capital:
        figures["portfolio"] |= stack_results.figures(found)
        figures["checks"] = stack_results.checks(loaded, loaded.funding_capital, work, found, path_cost)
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
    series = work.layout.series
    norms = {metric: found.learned["norm"][:, k] for k, (metric, name) in enumerate(series) if not name}
    return result | {"flags": [*loaded.flags, *flags(loaded, result, norms), *grid_flags(loaded)]}


def _portfolio_errors(validation: pd.DataFrame | None, method: str) -> dict[str, Any]:
    if validation is None:
        return {}
    rows = validation[(validation["method"] == method) & (validation["counterparty"] == "")]
    columns = ["time", "rmse", "rmse_upper", "norm"]
    return {metric: own[columns].to_dict("records") for metric, own in rows.groupby("metric", sort=False)}


def long_table(
    loaded: LoadedJob, labels: Mapping[str, Sequence[str]], dates: Sequence[int], columns: Columns
) -> pd.DataFrame:
    """One row per label and date, from [date, row] columns."""
    times = loaded.times[list(dates)]
    rows = len(next(iter(labels.values())))
    days = loaded.clock.day_of(times).astype("datetime64[D]").astype(str) if loaded.job.as_of else [""] * len(times)
    return pd.DataFrame(
        {name: np.repeat(np.array(values, dtype=object), len(times)) for name, values in labels.items()}
        | {"time": np.tile(times.round(12), rows), "date": np.tile(days, rows)}
        | {name: values.T.ravel() for name, values in columns.items()}
    )


_COVERS = (
    "Monte Carlo error on fresh paths, taken over market paths. It leaves out the error of the learned processes, "
    "which the twin and nested checks measure, and of the time step."
)


def figures(found: Aggregates) -> dict[str, Any]:
    return {metric: found.outcomes[metric]["estimate"] | {"stderr_covers": _COVERS} for metric in ("fva", "kva", "ec")}


def checks(
    loaded: LoadedJob, funding_capital: FundingCapitalSettings, work: Work, found: Aggregates, path_cost: float | None
) -> dict[str, Any]:
    times = loaded.times.round(12)
    loss, exceedance = (
        {key: found.diagnostics[key][:, DIAGNOSTICS.index(name)] for key in ("mean", "mean_stderr")}
        for name in ("loss", "exceedance")
    )
    # L is centred on the training paths' means, so it carries their sampling error too.
    loss_error = loss["mean_stderr"] * np.sqrt(1 + loaded.fresh_paths / loaded.job.simulation.paths)
    best = {
        metric: path_cost and ratio and max(1, round(ratio * path_cost**0.5))
        for metric, ratio in ((metric, own["best_scenarios_at_equal_cost"]) for metric, own in found.outcomes.items())
    }
    return {
        "capital": {"level": funding_capital.level, "horizon": funding_capital.horizon_used(times)},
        "default_based_cva": found.outcomes["default_cva"]["estimate"],
        "martingale": _rows(time=times[1:], mean=loss["mean"][1:], stderr=loss_error[1:]),
        "coverage": _rows(time=times[:-1], exceedance=exceedance["mean"][:-1], stderr=exceedance["mean_stderr"][:-1]),
        "oversimulation": {"scenarios": funding_capital.scenarios, "path_cost": path_cost, "best": best},
        "training_fva": [
            _training_fva(work, funding_capital.fit_name("funding", sweep)) for sweep in funding_capital.sweeps
        ],
    }


def _training_fva(work: Work, name: str) -> float:
    """At time 0 the model is the mean of its labels."""
    import torch

    from xva_cluster._xva.learning.model import Model

    return float(Model.from_arrays(work.models.load(name, 0), torch.device("cpu")).labels.centre[0, 0, 0, 0])


def _rows(**columns: np.ndarray) -> list[dict[str, float]]:
    return [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
