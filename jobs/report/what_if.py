"""The report's section on new trades: their price, the figures before and after, and their netting sets' exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..display.amounts import ranked
from ..display.tables import (
    MOST_ROWS,
    Column,
    Figures,
    ReportTable,
    Term,
    base_cell,
    change_cell,
    metrics_of,
    value_cell,
)
from ..runs.columns import largest, read_columns
from ..runs.folder import RunFolder
from . import charts
from .charts import MOST_CHARTS, Panel
from .figures import Headline, levels
from .profiles import peak
from .svg import draw
from .wording import compact, term

_PROFILES = ("pfe", "epe", "ene")


@dataclass(frozen=True)
class WhatIfSection:
    headlines: list[Headline]
    tables: list[ReportTable]
    exposures: list[tuple[Panel, Panel]]  # for each netting set: before and after, and the difference


def what_if(folder: RunFolder, summary: Mapping[str, Any]) -> WhatIfSection:
    request = summary["what_if"]
    changed = {metric: figure for metric, figure in summary["portfolio"].items() if "change" in figure}
    formula = " + ".join(term(metric).name for metric in request["ftp_metrics"])
    price = Term("Funds transfer price", f"The change in {formula}")
    headlines = [Headline(price, *value_cell(request["ftp"]), [])]
    for metric in request["ftp_metrics"]:
        if metric in changed:
            headlines.append(Headline(Term(f"Change in {term(metric).name}"), *change_cell(changed[metric]), []))

    rows = [
        (term(metric).name, [base_cell(figure), value_cell(figure), change_cell(figure)])
        for metric, figure in changed.items()
    ]
    tables = [ReportTable("Portfolio", "", "Metric", [Column("Before"), Column("After"), Column("Change")], rows)]
    counterparties = {name: summary["counterparties"][name] for name in request["counterparties"]}
    netting_sets = {name: summary["netting_sets"][name] for name in request["netting_sets"]}
    tables += [_changes(title, parties) for title, parties in levels(counterparties, netting_sets).items()]
    return WhatIfSection(headlines, [*tables, _new_trades(folder)], _exposures(folder))


def _changes(title: str, parties: Mapping[str, Figures]) -> ReportTable:
    changed = {
        name: {metric: figure for metric, figure in figures.items() if "change" in figure}
        for name, figures in parties.items()
    }
    metrics = metrics_of(changed)
    ranking, order = ranked(changed, "change")
    rows = [(name, [change_cell(figures.get(metric)) for metric in metrics]) for name, figures in order[:MOST_ROWS]]
    remark = f"largest change in {term(ranking).name} first" if len(rows) > 1 else ""
    columns = [Column(term(metric).name) for metric in metrics]
    return ReportTable(f"Change by {title.lower()}", remark, title, columns, rows, len(order) - len(rows))


def _new_trades(folder: RunFolder) -> ReportTable:
    trades = read_columns(folder, "npv", ("trade_id", "npv"))
    shown = trades.sort(pl.col("npv").abs(), descending=True, maintain_order=True).head(MOST_ROWS)
    rows = [(name, [value_cell({"value": npv, "stderr": 0})]) for name, npv in shown.select("trade_id", "npv").rows()]
    remark = "largest NPV first" if len(rows) > 1 else ""
    return ReportTable("New trades", remark, "Trade", [Column("NPV")], rows, len(trades) - len(rows), "npv.csv")


def _exposures(folder: RunFolder) -> list[tuple[Panel, Panel]]:
    columns = ("netting_set", "time", "date", *_PROFILES, *(f"base_{name}" for name in _PROFILES))
    changes = [pl.col(name) - pl.col(f"base_{name}") for name in _PROFILES]
    pairs = []
    for name, rows in largest(read_columns(folder, "exposure", columns), "netting_set", changes, MOST_CHARTS):
        caption = f"{peak(rows, 'pfe', 'PFE')}, against {compact(rows['base_pfe'].to_numpy().max())} before"
        both = Panel(name, caption, draw(charts.BEFORE_AND_AFTER, rows))
        change = rows.with_columns(changes)
        caption = peak(change, "pfe", "The change in PFE")
        pairs.append((both, Panel("Change", caption, draw(charts.EXPOSURE_CHANGE, change))))
    return pairs
