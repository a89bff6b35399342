"""The report's tables of CVA's risk and its hedges."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from ...display.tables import MOST_ROWS, Column, Part, Table, row_cell
from ...runs.columns import read_columns
from ...runs.folder import RunFolder
from ..sensitivities.instruments import INSTRUMENT_COLUMNS
from ..sensitivities.report import instrument_label

_HEDGES = {"none": "Unhedged", "bump": "Bump", "ple": "PLE", "ec": "EC", "ls": "LS"}
_READING_HEDGES = (
    "Bump offsets the market sensitivities. PLE minimises the variance of the learned loss, EC its expected shortfall, "
    "and LS the variance of the simulated one. Compression is unhedged over hedged, so a hedge below 1 adds risk."
)


def parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
    return [*_mode(entry, "run_on"), *_mode(entry, "run_off"), *_positions(folder, entry["backtest"])]


def _mode(found: Mapping[str, Any], mode: str) -> Iterator[Part]:
    name = mode.replace("_", "-").capitalize()

    def table(title: str, rows: str, labels: Sequence[str], columns: Mapping[str, str]) -> Table:
        own = [row for row in found[rows] if row["mode"] == mode]
        named = zip(labels, found[rows], strict=True)
        cells = [(f"{row['horizon']:.3g}y, {k}", [row_cell(row, c) for c in columns]) for k, row in named if row in own]
        return Table(title, "on fresh scenarios", "Horizon, method", list(map(Column, columns.values())), cells)

    columns = {"var": f"VaR {100 * found['var_level']:g}%", "es": f"ES {100 * found['es_level']:g}%"}
    columns |= {"norm": "Deviation", "rmse": "Twin error", "rmse_upper": "At most"}
    proxies = [row["proxy"].replace("_", " ") for row in found["measures"]]
    if (measures := table(f"{name} risk", "measures", proxies, columns)).rows:
        reading = "The change in today's CVA if the market had moved as it may by the horizon."
        yield Part(measures, reading if mode == "run_on" else "The change in CVA by the horizon, with default losses.")
    columns = {"std": "Deviation", "std_ratio": "Compression", "es": "ES 95%", "es_ratio": "ES compression"}
    hedges = [_HEDGES[row["hedge"]] for row in found["backtest"]]
    if (tests := table(f"{name} hedges", "backtest", hedges, columns | {"trend": "Trend"})).rows:
        yield Part(tests, _READING_HEDGES)


def _positions(folder: RunFolder, backtest: Sequence[Mapping[str, Any]]) -> list[Part]:
    """Of the first mode and horizon."""
    if not backtest:
        return []
    names = INSTRUMENT_COLUMNS
    mode, horizon = (backtest[0][k] for k in ("mode", "horizon"))
    rows = read_columns(folder, "hedges", ("mode", "horizon", "hedge", *names, "position"))
    own = rows.filter(pl.col("mode") == mode, (pl.col("horizon") - horizon).abs() < 1e-9)
    wide = own.pivot("hedge", index=names, values="position")
    hedges = own["hedge"].unique(maintain_order=True)
    shown = wide.sort(pl.col(hedges[0]).abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(instrument_label(row), [row_cell(row, name) for name in hedges]) for row in shown.iter_rows(named=True)]
    remark = f"notionals to buy, {mode.replace('_', '-')} at {horizon:.3g}y"
    columns = [Column(_HEDGES[name]) for name in hedges]
    return [Part(Table("Positions", remark, "Instrument", columns, cells, len(wide) - len(shown), "hedges.csv"))]
