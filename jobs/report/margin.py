"""The report's section on initial margin: its profiles, its effect on exposure, its backtest and its methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from xva_cluster._xva.exposure.margin_settings import SIDES

from ..display.tables import BLANK, Cell, Column, ReportTable
from ..runs.columns import largest, read_columns
from ..runs.folder import RunFolder
from . import charts
from .charts import MOST_CHARTS, Panel
from .profiles import peak
from .svg import draw

_AMOUNTS = (*SIDES, "ee_uncollateralised", "ee_vm", "ee_im")
_COLUMNS = ("Sets", "Received exceeded", "Posted exceeded", "Error", "Fit, CPU s", "CPU s per 1,000 paths", "Fallbacks")


@dataclass(frozen=True)
class MarginSection:
    profile: Panel
    exposure: Panel
    backtests: list[Panel]
    largest: list[Panel]
    sets: int
    methods: ReportTable


def margin(folder: RunFolder, summary: Mapping[str, Any]) -> MarginSection | None:
    if "margin" not in summary:
        return None
    tests = ("tests", *(f"{side}_{name}" for side in SIDES for name in ("exceedance", "level")))
    rows = read_columns(folder, "margin", ("netting_set", "time", "date", *_AMOUNTS, *tests))
    total = rows.group_by("time", "date", maintain_order=True).agg(pl.col(_AMOUNTS).sum())
    chosen = largest(rows, "netting_set", [pl.max_horizontal(SIDES)], MOST_CHARTS)
    methods = [(name.replace("_", " "), _cells(method)) for name, method in summary["margin"]["methods"].items()]
    return MarginSection(
        Panel("All netting sets", peak(total, "posted", "Posted margin"), draw(charts.MARGIN, total)),
        Panel("Expected exposure", peak(total, "ee_im", "With both margins, it"), draw(charts.COVER, total)),
        [_backtest(rows, side) for side in SIDES if rows[f"{side}_exceedance"].count()],
        [Panel(name, peak(profile, "posted", "Posted"), draw(charts.MARGIN, profile)) for name, profile in chosen],
        rows["netting_set"].n_unique(),
        ReportTable("Methods", "on fresh paths", "Method", list(map(Column, _COLUMNS)), methods),
    )


def _backtest(rows: pl.DataFrame, side: str) -> Panel:
    """Chart the share of moves that exceed one side's margin, over all netting sets, against the expected share.

    The band is two binomial standard errors. Netting sets share their paths, so their tests are not independent, and
    the band counts only those of the set that has most.
    """
    tests = pl.col("tests")
    observed = (pl.col(f"{side}_exceedance") * tests).sum() / tests.sum()
    expected = ((1 - pl.col(f"{side}_level")) * tests).sum() / tests.sum()
    error = 2 * (expected * (1 - expected) / tests.max()).sqrt()
    columns = {"observed": observed, "expected": expected, "low": expected - error, "high": expected + error}
    by_date = rows.drop_nulls(f"{side}_exceedance").group_by("time", "date", maintain_order=True)
    chart = draw(charts.EXPECTED_PERCENT, by_date.agg(**{name: 100 * share for name, share in columns.items()}))
    return Panel(f"Margin {side}", "The share of fresh moves that exceed it", chart)


def _cells(method: Mapping[str, Any]) -> list[Cell]:
    """Return one method's row of the table, in the order of `_COLUMNS`."""
    rates = [
        (f"{backtest['rate']:.2%}", f"± {backtest['stderr']:.2%}") if backtest["tests"] else BLANK
        for backtest in method["backtest"].values()
    ]
    squared_norm = sum(row["norm"] ** 2 for row in method["errors"])
    error = (sum(row["rmse"] ** 2 for row in method["errors"]) / (squared_norm or 1)) ** 0.5
    bound = (sum(row["rmse_upper"] ** 2 for row in method["errors"]) / (squared_norm or 1)) ** 0.5
    tried = method["fallbacks_out_of"]
    return [
        (f"{method['netting_sets']:,}", ""),
        *rates,
        (f"{error:.1%}", f"at most {bound:.1%}") if squared_norm else BLANK,
        (f"{method['fit_seconds']:,.1f}", ""),
        (f"{method['seconds_per_1000_paths']:,.2f}", ""),
        (f"{method['fallbacks']:,}", f"of {tried:,}") if tried else BLANK,
    ]
