"""Sensitivities, CVA's risk over a horizon, and its hedges."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from xva_cluster._jobs.report.sources import read_columns
from xva_cluster._jobs.report.tables import MOST_ROWS, Column, Part, Table, row_cell
from xva_cluster._jobs.report.wording import term
from xva_cluster._jobs.runs.folder import RunFolder

_HEDGES = {"none": "Unhedged", "bump": "Bump", "ple": "PLE", "ec": "EC", "ls": "LS"}
_INSTRUMENTS = {"bond": "bond", "fx_forward": "FX forward", "equity_forward": "forward", "cds": "CDS"}


def sensitivities(folder: RunFolder, summary: Mapping[str, Any]) -> list[Part]:
    if "sensitivities" not in summary:
        return []
    numbers = ("value", "stderr", "gamma", "gamma_stderr", "bump")
    rows = read_columns(folder, "sensitivities", ("metric", "parameter", *numbers))
    parts = [_by_parameter(rows.filter(metric=name), name, own) for name, own in summary["sensitivities"].items()]
    if "market_sensitivities" in summary:
        names = ("instrument", "underlying", "maturity")
        rows = read_columns(folder, "market_sensitivities", (*names, "value", "stderr"))
        shown = rows.sort(pl.col("value").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
        cells = [(_instrument(row), [row_cell(row, "value")]) for row in shown.iter_rows(named=True)]
        table = ("CVA by instrument", "through the calibration", "Instrument", [Column("Notional")], cells)
        reading = "The notional to buy so that its price moves as CVA does, with volatilities held still."
        parts.append(Part(Table(*table, len(rows) - len(shown), "market_sensitivities.csv"), reading))
    return parts


def risk(folder: RunFolder, summary: Mapping[str, Any]) -> list[Part]:
    parts = []
    if found := summary.get("risk"):
        parts += [part for mode in ("run_on", "run_off") for part in _mode(found, mode)]
        parts += _positions(folder, found["backtest"])
    return parts + ([_dynamic(folder)] if "cds_hedge" in summary else [])


def _instrument(row: Mapping[str, Any]) -> str:
    return f"{row['underlying']} {_INSTRUMENTS[row['instrument']]} {row['maturity']:.3g}y"


def _by_parameter(rows: pl.DataFrame, metric: str, about: Mapping[str, Any]) -> Part:
    rows = rows.with_columns(effect=pl.col("value") * pl.col("bump"), effect_stderr=pl.col("stderr") * pl.col("bump"))
    shown = rows.sort(pl.col("effect").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    names = {"effect": "Change", "value": "Derivative"} | ({"gamma": "Gamma"} if rows["gamma"].count() else {})
    cells = [
        (row["parameter"], [(f"{row['bump']:.3g}", ""), *(row_cell(row, name) for name in names)])
        for row in shown.iter_rows(named=True)
    ]
    title, remark = f"{term(metric).name} by parameter", f"{about['method']} bumps, the largest change first"
    columns = list(map(Column, ("For a bump of", *names.values())))
    return Part(Table(title, remark, "Parameter", columns, cells, len(rows) - len(shown), "sensitivities.csv"))


def _mode(found: Mapping[str, Any], mode: str) -> Iterator[Part]:
    name = mode.replace("_", "-").capitalize()

    def table(title: str, rows: str, labels: Sequence[str], columns: Mapping[str, str]) -> Table:
        own = [row for row in found[rows] if row["mode"] == mode]
        named = zip(labels, found[rows], strict=True)
        cells = [(f"{row['horizon']:.3g}y, {k}", [row_cell(row, c) for c in columns]) for k, row in named if row in own]
        return Table(title, "on fresh scenarios", "Horizon", list(map(Column, columns.values())), cells)

    columns = {"var": f"VaR {100 * found['var_level']:g}%", "es": f"ES {100 * found['es_level']:g}%"}
    columns |= {"norm": "Deviation", "rmse": "Twin error", "rmse_upper": "At most"}
    proxies = [row["proxy"].replace("_", " ") for row in found["measures"]]
    if (measures := table(f"{name} risk", "measures", proxies, columns)).rows:
        reading = "The change in today's CVA if the market had moved as it may by the horizon."
        yield Part(measures, reading if mode == "run_on" else "The change in CVA by the horizon, with default losses.")
    columns = {"std": "Deviation", "std_ratio": "Compression", "es": "ES 95%", "es_ratio": "Its compression"}
    hedges = [_HEDGES[row["hedge"]] for row in found["backtest"]]
    if (tests := table(f"{name} hedges", "backtest", hedges, columns | {"trend": "Trend"})).rows:
        yield Part(tests, "Compression is unhedged over hedged, so a hedge below 1 adds risk.")


def _positions(folder: RunFolder, backtest: Sequence[Mapping[str, Any]]) -> list[Part]:
    """Of the first mode and horizon."""
    if not backtest:
        return []
    names, (mode, horizon) = ("instrument", "underlying", "maturity"), (backtest[0][k] for k in ("mode", "horizon"))
    rows = read_columns(folder, "hedges", ("mode", "horizon", "hedge", *names, "position"))
    own = rows.filter(pl.col("mode") == mode, (pl.col("horizon") - horizon).abs() < 1e-9)
    wide, hedges = own.pivot("hedge", index=names, values="position"), own["hedge"].unique(maintain_order=True)
    shown = wide.sort(pl.col(hedges[0]).abs(), descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [(_instrument(row), [row_cell(row, name) for name in hedges]) for row in shown.iter_rows(named=True)]
    remark, columns = (
        f"notionals to buy, {mode.replace('_', '-')} at {horizon:.3g}y",
        [Column(_HEDGES[h]) for h in hedges],
    )
    return [Part(Table("Positions", remark, "Instrument", columns, cells, len(wide) - len(shown), "hedges.csv"))]


def _dynamic(folder: RunFolder) -> Part:
    columns = {"position": "Notional today", "ratio": "Deviation left", "ratio_given_default": "Given default"}
    numbers = [f"{name}{end}" for name in columns for end in ("", "_stderr")]
    rows = read_columns(folder, "cds_hedge", ("counterparty", "cva", *numbers))
    shown = rows.sort("cva", descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [
        (row["counterparty"] or "Portfolio", [row_cell(row, c) for c in columns]) for row in shown.iter_rows(named=True)
    ]
    table = ("Dynamic CDS hedge", "on fresh paths", "Counterparty", list(map(Column, columns.values())), cells)
    reading = "The root mean square of credit losses less CVA and the hedge's gains, as a share of that with no hedge."
    return Part(Table(*table, len(rows) - len(shown), "cds_hedge.csv"), reading)
