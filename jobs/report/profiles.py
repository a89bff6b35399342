"""What the page shows over time: exposure, learned processes and their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from markupsafe import Markup

from jobs.report.charts import Charts
from jobs.report.wording import Term, compact, moment, term

MOST_CHARTS = 6


@dataclass(frozen=True)
class Panel:
    name: str
    peak: str
    svg: Markup


@dataclass(frozen=True)
class Process:
    term: Term
    portfolio: Panel | None
    largest: list[Panel]
    parties: int  # how many the largest were chosen from


@dataclass(frozen=True)
class Check:
    metric: Term
    svg: Markup
    rows: list[list[str]]


def exposure(profiles: pd.DataFrame, by_set: pd.DataFrame, charts: Charts) -> Process:
    # A remote exposure has a PFE of zero, so EE breaks the ties.
    largest = _largest(by_set, "netting_set", ["pfe", "ee"])
    panels = [Panel(name, _peak(rows, "pfe", "PFE"), charts.exposure(rows)) for name, rows in largest]
    portfolio = _portfolio(profiles[profiles["metric"] == "exposure"], charts)
    return Process(Term("Exposure"), portfolio, panels, by_set["netting_set"].nunique())


def learned(profiles: pd.DataFrame, charts: Charts) -> list[Process]:
    processes = []
    for metric, own in profiles[profiles["metric"] != "exposure"].groupby("metric", sort=False):
        parties = own[own["counterparty"] != ""]
        largest = _largest(parties, "counterparty", ["mean"])
        panels = [Panel(name, _peak(rows, "mean", "Mean"), charts.fan(rows)) for name, rows in largest]
        processes.append(Process(term(metric), _portfolio(own, charts), panels, parties["counterparty"].nunique()))
    return processes


def checks(validation: pd.DataFrame, profiles: pd.DataFrame, charts: Charts) -> dict[Term, list[Check]]:
    """The portfolio's checks, by method."""
    horizon = profiles.drop_duplicates("time").sort_values("time")
    found: dict[Term, list[Check]] = {}
    portfolio = validation[validation["counterparty"] == ""]
    for (method, metric), rows in portfolio.groupby(["method", "metric"], sort=False):
        cells = [_error_cells(row) for _, row in rows.iterrows()]
        found.setdefault(term(method), []).append(Check(term(metric), charts.errors(rows, horizon), cells))
    return found


def stack_checks(summary: Mapping[str, Any], profiles: pd.DataFrame, charts: Charts) -> list[Panel]:
    """The martingale test of the loss, and the coverage of VaR."""
    if "checks" not in summary:
        return []
    found, dates = summary["checks"], profiles[["time", "date"]].drop_duplicates("time")
    tail = 100 * (1 - found["capital"]["level"])

    def chart(key: str, column: str, expected: float, scale: float) -> Markup:
        rows = pd.merge_asof(pd.DataFrame(found[key]), dates, on="time", direction="nearest")
        centre, error = scale * rows[column], 2 * scale * rows["stderr"]
        return charts.against_expected(
            rows.assign(found=centre, expected=expected, low=centre - error, high=centre + error)
        )

    return [
        Panel(
            "Martingale test",
            "The mean discounted loss since today should stay at 0",
            chart("martingale", "mean", 0, 1),
        ),
        Panel("Coverage", f"{tail:g}% of losses should exceed VaR", chart("coverage", "exceedance", tail, 100)),
    ]


def _error_cells(row: pd.Series) -> list[str]:
    amounts = [row[column] for column in ("rmse", "rmse_upper", "norm")]
    written = [f"{amount:,.0f}" if amount >= 100 or not amount else f"{amount:.3g}" for amount in amounts]
    return [moment(row), *written, f"{row['rmse_upper'] / row['norm']:.1%}" if row["norm"] else "\N{EN DASH}"]


def _portfolio(profile: pd.DataFrame, charts: Charts) -> Panel | None:
    rows = profile[profile["counterparty"] == ""]
    return Panel("Portfolio", _peak(rows, "mean", "Mean"), charts.fan(rows, large=True)) if len(rows) else None


def _largest(table: pd.DataFrame, names: str, sizes: list[str]) -> list[tuple[str, pd.DataFrame]]:
    peaks = table[sizes].abs().groupby(table[names], sort=False).max()
    return [(name, table[table[names] == name]) for name in peaks.nlargest(MOST_CHARTS, sizes).index]


def _peak(rows: pd.DataFrame, column: str, label: str) -> str:
    row = rows.iloc[rows[column].abs().argmax()]
    return f"{label} peaks at {compact(row[column])} ({moment(row)})" if row[column] else f"{label} is zero throughout"
