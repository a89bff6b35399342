"""The report's section on validation: the learned processes' errors, and the checks of the loss on fresh paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl
from markupsafe import Markup

from ..display.tables import Term
from ..runs.columns import read_columns
from ..runs.folder import RunFolder
from . import charts
from .charts import Panel
from .svg import Chart, draw
from .wording import moment, term

_AMOUNTS = ("rmse", "rmse_upper", "norm")


@dataclass(frozen=True)
class ErrorCheck:
    """The error of one learned process over time, as a chart and as the rows of a table."""

    metric: Term
    svg: Markup | None  # one date makes no chart
    rows: list[list[str]]


def checks(folder: RunFolder, horizon: float) -> dict[Term, list[ErrorCheck]]:
    """Return the checks of the portfolio's learned processes, by method."""
    by_method: dict[Term, list[ErrorCheck]] = {}
    if folder.table_file("validation").exists():
        errors = read_columns(folder, "validation", ("method", "metric", "counterparty", "time", "date", *_AMOUNTS))
        for rows in errors.filter(counterparty="").partition_by("method", "metric"):
            cells = [_error_cells(row) for row in rows.rows(named=True)]
            svg = draw(charts.ERRORS, rows, horizon) if len(rows) > 1 else None
            check = ErrorCheck(term(rows["metric"][0]), svg, cells)
            by_method.setdefault(term(rows["method"][0]), []).append(check)
    return by_method


def funding_capital_checks(summary: Mapping[str, Any], profiles: pl.DataFrame) -> list[Panel]:
    """Chart the martingale test of the loss and the coverage of VaR, if the run has them."""
    if "checks" not in summary:
        return []
    results = summary["checks"]
    dates = profiles.select("time", "date").unique("time").sort("time")
    tail = 100 * (1 - results["capital"]["level"])

    def drawn(chart: Chart, key: str, column: str, expected: float, scale: float) -> Markup:
        rows = pl.DataFrame(results[key]).cast(pl.Float64).join_asof(dates, on="time", strategy="nearest")
        centre = scale * pl.col(column)
        error = 2 * scale * pl.col("stderr")
        rows = rows.with_columns(observed=centre, expected=expected, low=centre - error, high=centre + error)
        return draw(chart, rows)

    martingale = drawn(charts.EXPECTED, "martingale", "mean", 0.0, 1)
    coverage = drawn(charts.EXPECTED_PERCENT, "coverage", "exceedance", tail, 100)
    return [
        Panel("Martingale test", "The mean discounted loss since today should stay at 0", martingale),
        Panel("Coverage", f"{tail:g}% of losses should exceed VaR, while any risk is left", coverage),
    ]


def _error_cells(row: Mapping[str, Any]) -> list[str]:
    amounts = [row[column] for column in _AMOUNTS]
    written = [f"{amount:,.0f}" if amount >= 100 or not amount else f"{amount:.3g}" for amount in amounts]
    return [moment(row), *written, f"{row['rmse_upper'] / row['norm']:.1%}" if row["norm"] else "\N{EN DASH}"]
