"""What new trades change: their price, the figures before and after, and the exposure of the sets they join."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..display.amounts import ranked
from ..display.tables import MOST_ROWS, Column, Figures, Table, Term, base_cell, change_cell, metrics_of, value_cell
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
class WhatIf:
    headlines: list[Headline]
    tables: list[Table]
    exposures: list[tuple[Panel, Panel]]  # of a netting set: before and after, and the difference


def what_if(folder: RunFolder, summary: Mapping[str, Any]) -> WhatIf:
    asked = summary["what_if"]
    changed = {metric: figure for metric, figure in summary["portfolio"].items() if "change" in figure}
    parts = [metric for metric in asked["ftp_metrics"] if metric in changed]
    price = Term("Funds transfer price", "The change in " + " + ".join(term(m).name for m in asked["ftp_metrics"]))
    headlines = [Headline(price, *value_cell(asked["ftp"]), [])]
    headlines += [Headline(Term(f"Change in {term(m).name}"), *change_cell(changed[m]), []) for m in parts]

    rows = [(term(m).name, [base_cell(own), value_cell(own), change_cell(own)]) for m, own in changed.items()]
    tables = [Table("Portfolio", "", "Metric", [Column("Before"), Column("After"), Column("Change")], rows)]
    touched = ({name: summary[level][name] for name in asked[level]} for level in ("counterparties", "netting_sets"))
    tables += [_changes(title, parties) for title, parties in levels(*touched).items()]
    return WhatIf(headlines, [*tables, _new_trades(folder)], _exposures(folder))


def _changes(title: str, parties: Mapping[str, Figures]) -> Table:
    changed = {name: {m: figure for m, figure in own.items() if "change" in figure} for name, own in parties.items()}
    metrics = metrics_of(changed)
    ranking, order = ranked(changed, "change")
    rows = [(name, [change_cell(own.get(metric)) for metric in metrics]) for name, own in order[:MOST_ROWS]]
    remark = f"largest change in {term(ranking).name} first" if len(rows) > 1 else ""
    columns = [Column(term(metric).name) for metric in metrics]
    return Table(f"Change by {title.lower()}", remark, title, columns, rows, len(order) - len(rows))


def _new_trades(folder: RunFolder) -> Table:
    trades = read_columns(folder, "npv", ("trade_id", "npv"))
    shown = trades.sort(pl.col("npv").abs(), descending=True, maintain_order=True).head(MOST_ROWS)
    rows = [(name, [value_cell({"value": npv, "stderr": 0})]) for name, npv in shown.select("trade_id", "npv").rows()]
    remark = "largest NPV first" if len(rows) > 1 else ""
    return Table("New trades", remark, "Trade", [Column("NPV")], rows, len(trades) - len(rows), "npv.csv")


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
