"""The report's tables of wrong-way risk."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...display.tables import MOST_ROWS, Column, ReportTable, SectionTable, row_cell
from ...runs.columns import read_columns
from ...runs.folder import RunFolder
from ..adjustments import Cva, figure_name

_FIGURES = {"independent": "Independent", "correlated": "Correlated", "effect": "Effect", "ratio": "Ratio"}


def parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
    """Return the portfolio's table, and that of CVA by counterparty at the scale nearest to 1."""
    numbers = [f"{name}{end}" for name in _FIGURES for end in ("", "_stderr")]
    rows = read_columns(folder, "wrong_way", ("method", "scale", "counterparty", "metric", *numbers))
    columns = list(map(Column, _FIGURES.values()))
    portfolio_rows = rows.filter(counterparty="")
    cells = [
        (f"{figure_name(row['metric'])}, {_case_text(row)}", [row_cell(row, name) for name in _FIGURES])
        for row in portfolio_rows.iter_rows(named=True)
    ]
    run_case = "independent" if entry["what_if"] else "correlated"
    reading = f"The run's other figures are the {run_case} ones. The drift's errors leave out its own bias."
    portfolio = SectionTable(
        ReportTable("Portfolio", "on the same random numbers", "Adjustment", columns, cells), reading
    )

    case = (
        portfolio_rows.filter(metric=Cva.name).sort((pl.col("scale") - 1).abs(), maintain_order=True).row(0, named=True)
    )
    counterparties = rows.filter(
        pl.col("counterparty") != "", **{key: case[key] for key in ("method", "scale", "metric")}
    )
    shown = counterparties.sort(pl.col("effect").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(row["counterparty"], [row_cell(row, name) for name in _FIGURES]) for row in shown.iter_rows(named=True)]
    title = f"{figure_name(case['metric'])} by counterparty"
    left_out = len(counterparties) - len(shown)
    table = ReportTable(title, _case_text(case), "Counterparty", columns, cells, left_out, "wrong_way.csv")
    return [portfolio, SectionTable(table)]


def _case_text(row: Mapping[str, Any]) -> str:
    return f"by {row['method']}" + ("" if row["scale"] == 1 else f" at {row['scale']:g} times the correlations")
