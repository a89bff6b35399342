"""The report's tables of CVA's risk and its hedges."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from ...display.tables import MOST_ROWS, Column, ReportTable, SectionTable, row_cell
from ...runs.columns import read_columns
from ...runs.folder import RunFolder
from ..sensitivities.instruments import INSTRUMENT_COLUMNS
from ..sensitivities.report import instrument_label

_HEDGES = {"none": "Unhedged", "bump": "Bump", "ple": "PLE", "ec": "EC", "ls": "LS"}
_READING_HEDGES = (
    "Bump offsets the market sensitivities. PLE minimises the variance of the learned loss, EC its expected shortfall, "
    "and LS the variance of the simulated one. Compression is unhedged over hedged, so a hedge below 1 adds risk."
)


def parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
    return [*_mode(entry, "run_on"), *_mode(entry, "run_off"), *_positions(folder, entry["backtest"])]


def _mode(entry: Mapping[str, Any], mode: str) -> Iterator[SectionTable]:
    """Yield the mode's table of risk measures and its table of hedges, if it has them."""
    name = mode.replace("_", "-").capitalize()
    if measures := [row for row in entry["measures"] if row["mode"] == mode]:
        columns = {"var": f"VaR {100 * entry['var_level']:g}%", "es": f"ES {100 * entry['es_level']:g}%"}
        columns |= {"norm": "Deviation", "rmse": "Twin error", "rmse_upper": "At most"}
        proxies = [row["proxy"].replace("_", " ") for row in measures]
        if mode == "run_on":
            reading = "The change in today's CVA if the market had moved as it may by the horizon."
        else:
            reading = "The change in CVA by the horizon, with default losses."
        yield SectionTable(_table(f"{name} risk", measures, proxies, columns), reading)
    if backtests := [row for row in entry["backtest"] if row["mode"] == mode]:
        columns = {"std": "Deviation", "std_ratio": "Compression", "es": "ES 95%", "es_ratio": "ES compression"}
        hedges = [_HEDGES[row["hedge"]] for row in backtests]
        yield SectionTable(_table(f"{name} hedges", backtests, hedges, columns | {"trend": "Trend"}), _READING_HEDGES)


def _table(
    title: str, rows: Sequence[Mapping[str, Any]], methods: Sequence[str], columns: Mapping[str, str]
) -> ReportTable:
    cells = [
        (f"{row['horizon']:.3g}y, {method}", [row_cell(row, column) for column in columns])
        for method, row in zip(methods, rows, strict=True)
    ]
    return ReportTable(title, "on fresh scenarios", "Horizon, method", list(map(Column, columns.values())), cells)


def _positions(folder: RunFolder, backtest: Sequence[Mapping[str, Any]]) -> list[SectionTable]:
    """Return the table of the hedges' positions in the first mode at the first horizon, if there are hedges."""
    if not backtest:
        return []
    names = INSTRUMENT_COLUMNS
    mode = backtest[0]["mode"]
    horizon = backtest[0]["horizon"]
    rows = read_columns(folder, "hedges", ("mode", "horizon", "hedge", *names, "position"))
    first_case = rows.filter(pl.col("mode") == mode, (pl.col("horizon") - horizon).abs() < 1e-9)
    wide = first_case.pivot("hedge", index=names, values="position")
    hedges = first_case["hedge"].unique(maintain_order=True)
    shown = wide.sort(pl.col(hedges[0]).abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(instrument_label(row), [row_cell(row, name) for name in hedges]) for row in shown.iter_rows(named=True)]
    remark = f"notionals to buy, {mode.replace('_', '-')} at {horizon:.3g}y"
    columns = [Column(_HEDGES[name]) for name in hedges]
    return [
        SectionTable(
            ReportTable("Positions", remark, "Instrument", columns, cells, len(wide) - len(shown), "hedges.csv")
        )
    ]
