"""The report's section on stress scenarios, which shows them side by side and then each against the base."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from ..display.amounts import ranked, scenario_change
from ..display.tables import Cell, Column, Figure, Figures, ReportTable, change_cell, metrics_of, value_cell
from ..runs.columns import read_columns
from ..runs.folder import RunFolder
from . import charts
from .charts import Panel
from .profiles import peak
from .svg import draw
from .wording import compact, term

MOST_DETAILED = 30
_MOST_MOVERS = 8
_MOST_SHOCKS = 12
_LARGEST_SHARE = 10  # times the base; a percentage beyond it says only that the base is small


class Bar(NamedTuple):
    """The bar for one change. Its positions and width are in percent of its cell's width."""

    zero: float  # where a change of 0 lies
    left: float
    width: float
    is_negative: bool
    label: str


@dataclass(frozen=True)
class ScenarioDetail:
    """One scenario's shocks, its exposure against the base, and the counterparties that it moves most."""

    name: str
    shocks: list[str]
    exposure: Panel | None
    movers: ReportTable | None


@dataclass(frozen=True)
class ScenarioSection:
    changes: ReportTable
    values: ReportTable
    bars: dict[str, list[Bar | None]]  # by scenario, in the tables' columns
    details: list[ScenarioDetail]


def scenarios(folder: RunFolder, summary: Mapping[str, Any], profiles: pl.DataFrame) -> ScenarioSection | None:
    if not (runs := summary.get("scenarios")):
        return None
    portfolios = {name: run["portfolio"] for name, run in runs.items()}
    metrics = sorted(metrics_of(portfolios), key=lambda metric: metric == "default_loss")
    changes = {
        name: {metric: scenario_change(figure) for metric, figure in figures.items()}
        for name, figures in portfolios.items()
    }
    columns = [Column(term(metric).name) for metric in metrics]
    change_rows = [
        (name, [change_cell(figures.get(metric)) for metric in metrics]) for name, figures in changes.items()
    ]
    value_rows = [("Base", _values(summary["portfolio"], metrics))]
    value_rows += [(name, _values(figures, metrics)) for name, figures in portfolios.items()]
    bars = [_bars([figures.get(metric) for figures in changes.values()]) for metric in metrics]

    exposures = read_columns(folder, "scenario_profiles", ("scenario", "time", "date", "mean", "change", "q95"))
    base = profiles.filter(metric="exposure", counterparty="").select("time", base_q95="q95")
    detailed = {name for name, _ in ranked(changes, "change")[1][:MOST_DETAILED]}
    return ScenarioSection(
        ReportTable("Change from base", "with its paired standard error", "Scenario", columns, change_rows),
        ReportTable("Under each scenario", "", "Scenario", columns, value_rows),
        {name: [column[row] for column in bars] for row, name in enumerate(runs)},
        [_detail(name, run, exposures.filter(scenario=name), base) for name, run in runs.items() if name in detailed],
    )


def _values(portfolio: Figures, metrics: list[str]) -> list[Cell]:
    return [value_cell(portfolio.get(metric)) for metric in metrics]


def _bars(figures: list[Figure | None]) -> list[Bar | None]:
    """Return the bars of one metric's changes, on one scale. All are labelled as shares of the base, or none is."""
    changes = [0, *(figure["change"] for figure in figures if figure)]
    base = next(abs(figure["value"] - figure["change"]) for figure in figures if figure)
    low = min(changes)
    scale = 100 / (max(changes) - min(changes) or 1)
    as_shares = max(map(abs, changes)) < _LARGEST_SHARE * base

    def bar(change: float) -> Bar:
        label = f"{change / base:+.1%}" if as_shares else compact(change, signed=True)
        return Bar(
            zero=-low * scale,
            left=(min(change, 0) - low) * scale,
            width=abs(change) * scale,
            is_negative=change < 0,
            label=label if change else "0",
        )

    return [bar(figure["change"]) if figure else None for figure in figures]


def _detail(name: str, run: Mapping[str, Any], exposure: pl.DataFrame, base: pl.DataFrame) -> ScenarioDetail:
    shocks = run.get("shocks", [])
    panel = None
    if len(shocks) > _MOST_SHOCKS:
        shocks = [*shocks[:_MOST_SHOCKS], f"and {len(shocks) - _MOST_SHOCKS:,} more"]
    if len(exposure):
        rows = exposure.join_asof(base, on="time", strategy="nearest")
        rows = rows.with_columns(base_mean=pl.col("mean") - pl.col("change"))
        panel = Panel("Exposure", peak(rows, "change", "The change in the mean"), draw(charts.SCENARIO, rows))
    return ScenarioDetail(name, shocks, panel, _movers(run.get("counterparties", {})))


def _movers(counterparties: Mapping[str, Figures]) -> ReportTable | None:
    """Tabulate the counterparties whose figure changes most, or return None if none changes."""
    if not counterparties:
        return None
    metric, order = ranked(counterparties, "change")
    moved = [(name, figures[metric]) for name, figures in order[:_MOST_MOVERS] if figures[metric]["change"]]
    rows = [(name, [(value_cell(figure)[0], ""), change_cell(figure)]) for name, figure in moved]
    return ReportTable("", "", "Largest moves", [Column(term(metric).name), Column("Change")], rows) if rows else None
