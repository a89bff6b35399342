"""The report's table of each metric's sensitivities."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...report.sources import read_columns
from ...report.tables import MOST_ROWS, Column, Part, Table, row_cell
from ...report.wording import term
from ...runs.folder import RunFolder


def parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
    numbers = ("value", "stderr", "gamma", "gamma_stderr", "bump")
    rows = read_columns(folder, "sensitivities", ("metric", "parameter", *numbers))
    return [_by_parameter(rows.filter(metric=name), name, own) for name, own in entry.items()]


def _by_parameter(rows: pl.DataFrame, metric: str, about: Mapping[str, Any]) -> Part:
    rows = rows.with_columns(effect=pl.col("value") * pl.col("bump"), effect_stderr=pl.col("stderr") * pl.col("bump"))
    shown = rows.sort(pl.col("effect").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    names = {"effect": "Change", "value": "Derivative"} | ({"gamma": "Gamma"} if rows["gamma"].count() else {})
    cells = [
        (row["parameter"], [(f"{row['bump']:.3g}", ""), *(row_cell(row, name) for name in names)])
        for row in shown.iter_rows(named=True)
    ]
    title = f"{term(metric).name} by parameter"
    remark = f"{about['method']} bumps, the largest change first"
    columns = list(map(Column, ("For a bump of", *names.values())))
    return Part(Table(title, remark, "Parameter", columns, cells, len(rows) - len(shown), "sensitivities.csv"))
