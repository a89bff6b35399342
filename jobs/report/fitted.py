"""The report's tables on how well the trades that have no formula are valued."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ..display.tables import MOST_ROWS, Column, ReportTable, SectionTable, row_cell
from ..runs.columns import read_columns
from ..runs.folder import RunFolder


def fitted(folder: RunFolder, summary: Mapping[str, Any]) -> list[SectionTable]:
    parts = []
    if summary.get("valuation", {}).get("worst"):
        parts.append(_values(folder))
    if "exercise" in summary:
        parts.append(_exercise(folder))
    return parts


def _values(folder: RunFolder) -> SectionTable:
    """Tabulate the errors of the fitted values, with the largest first."""
    numbers = {"norm": "Size", "rmse": "Error", "rmse_upper": "At most"}
    rows = read_columns(folder, "valuation", ("trade_id", "method", "against", *numbers))
    worst = rows.group_by("trade_id", "method", "against", maintain_order=True).max()
    shown = worst.sort("rmse", descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [
        (
            row["trade_id"],
            [(row["method"].replace("_", " "), ""), (row["against"], ""), *(row_cell(row, n) for n in numbers)],
        )
        for row in shown.iter_rows(named=True)
    ]
    columns = list(map(Column, ("Method", "Against", *numbers.values())))
    table = ReportTable(
        "Fitted values", "on fresh states", "Trade", columns, cells, len(worst) - len(shown), "valuation.csv"
    )
    return SectionTable(
        table, "Root mean squares of the value and of its error, each at the checked time where it is largest."
    )


def _exercise(folder: RunFolder) -> SectionTable:
    """Tabulate the bounds on the Bermudan options' values, with the widest gap first."""
    numbers = {"fitted": "Value", "lower": "Lower bound", "upper": "Upper bound", "exercised": "Chance of exercise"}
    errors = [f"{name}_stderr" for name in list(numbers)[1:]]
    rows = read_columns(folder, "exercise", ("trade_id", *numbers, *errors))
    shown = rows.sort(pl.col("upper") - pl.col("lower"), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(row["trade_id"], [row_cell(row, name) for name in numbers]) for row in shown.iter_rows(named=True)]
    columns = list(map(Column, numbers.values()))
    table = ReportTable(
        "Bermudan options", "to the holder", "Trade", columns, cells, len(rows) - len(shown), "exercise.csv"
    )
    reading = "The lower bound follows the fitted rule on fresh paths, and the upper is its dual."
    return SectionTable(table, reading)
