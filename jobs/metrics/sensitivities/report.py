"""The report's tables of the sensitivities to parameters and to instruments."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...display.tables import MOST_ROWS, Column, ReportTable, SectionTable, row_cell
from ...runs.columns import read_columns
from ...runs.folder import RunFolder
from ..adjustments import figure_name
from .instruments import INSTRUMENT_COLUMNS

_WORDS = {"bond": "bond", "fx_forward": "FX forward", "equity_forward": "forward", "cds": "CDS"}


def parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
    numbers = ("value", "stderr", "gamma", "gamma_stderr", "bump")
    rows = read_columns(folder, "sensitivities", ("metric", "parameter", *numbers))
    return [_by_parameter(rows.filter(metric=name), name, about) for name, about in entry.items()]


def instrument_parts(folder: RunFolder) -> list[SectionTable]:
    rows = read_columns(folder, "market_sensitivities", (*INSTRUMENT_COLUMNS, "value", "stderr"))
    shown = rows.sort(pl.col("value").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(instrument_label(row), [row_cell(row, "value")]) for row in shown.iter_rows(named=True)]
    table = ReportTable(
        "CVA by instrument",
        "through the calibration",
        "Instrument",
        [Column("Notional")],
        cells,
        left_out=len(rows) - len(shown),
        source="market_sensitivities.csv",
    )
    reading = "The notional to buy so that its price moves as CVA does, with volatilities held still."
    return [SectionTable(table, reading)]


def instrument_label(row: Mapping[str, Any]) -> str:
    return f"{row['underlying']} {_WORDS[row['instrument']]} {row['maturity']:.3g}y"


def _by_parameter(rows: pl.DataFrame, metric: str, about: Mapping[str, Any]) -> SectionTable:
    rows = rows.with_columns(effect=pl.col("value") * pl.col("bump"), effect_stderr=pl.col("stderr") * pl.col("bump"))
    shown = rows.sort(pl.col("effect").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    names = {"effect": "Change", "value": "Derivative"}
    if rows["gamma"].count():
        names["gamma"] = "Gamma"
    cells = [
        (row["parameter"], [(f"{row['bump']:.3g}", ""), *(row_cell(row, name) for name in names)])
        for row in shown.iter_rows(named=True)
    ]
    title = f"{figure_name(metric)} by parameter"
    remark = f"{about['method']} bumps, the largest change first"
    columns = list(map(Column, ("For a bump of", *names.values())))
    return SectionTable(
        ReportTable(title, remark, "Parameter", columns, cells, len(rows) - len(shown), "sensitivities.csv")
    )
