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
    numbers = [f"{name}{end}" for name in _FIGURES for end in ("", "_stderr")]
    rows = read_columns(folder, "wrong_way", ("method", "scale", "counterparty", "metric", *numbers))
    columns = list(map(Column, _FIGURES.values()))
    whole = rows.filter(counterparty="")
    cells = [
        (f"{figure_name(row['metric'])}, {_case(row)}", [row_cell(row, name) for name in _FIGURES])
        for row in whole.iter_rows(named=True)
    ]
    own = "independent" if entry["what_if"] else "correlated"
    reading = f"The run's other figures are the {own} ones. The drift's errors leave out its own bias."
    portfolio = SectionTable(
        ReportTable("Portfolio", "on the same random numbers", "Adjustment", columns, cells), reading
    )

    first = whole.filter(metric=Cva.name).sort((pl.col("scale") - 1).abs(), maintain_order=True).row(0, named=True)
    names = rows.filter(pl.col("counterparty") != "", **{key: first[key] for key in ("method", "scale", "metric")})
    shown = names.sort(pl.col("effect").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(row["counterparty"], [row_cell(row, name) for name in _FIGURES]) for row in shown.iter_rows(named=True)]
    table = (f"{figure_name(first['metric'])} by counterparty", _case(first), "Counterparty", columns, cells)
    return [portfolio, SectionTable(ReportTable(*table, len(names) - len(shown), "wrong_way.csv"))]


def _case(row: Mapping[str, Any]) -> str:
    return f"by {row['method']}" + ("" if row["scale"] == 1 else f" at {row['scale']:g} times the correlations")
