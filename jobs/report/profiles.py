"""The report's sections on profiles over time: exposure, and the learned processes."""

from dataclasses import dataclass

import polars as pl

from ..display.tables import Term
from ..runs.columns import largest, read_columns
from ..runs.folder import RunFolder
from . import charts
from .charts import MOST_CHARTS, Panel
from .svg import draw
from .wording import compact, moment, term

_FAN_COLUMNS = ("mean", "q01", "q05", "q25", "q50", "q75", "q95", "q99")


@dataclass(frozen=True)
class ProfileSection:
    """The charts of one process, for the portfolio and for its largest netting sets or counterparties."""

    term: Term
    portfolio: Panel | None
    largest: list[Panel]
    parties: int  # how many the largest were chosen from


def read_profiles(folder: RunFolder) -> pl.DataFrame:
    return read_columns(folder, "profiles", ("metric", "counterparty", "time", "date", *_FAN_COLUMNS))


def exposure(folder: RunFolder, profiles: pl.DataFrame) -> ProfileSection:
    by_set = read_columns(folder, "exposure", ("netting_set", "time", "date", "epe", "ene", "ee", "pfe"))
    # A remote exposure has a PFE of zero, so EE breaks the ties.
    chosen = largest(by_set, "netting_set", [pl.col("pfe"), pl.col("ee")], MOST_CHARTS)
    panels = [Panel(name, peak(rows, "pfe", "PFE"), draw(charts.EXPOSURE, rows)) for name, rows in chosen]
    portfolio = _portfolio(profiles.filter(metric="exposure"))
    return ProfileSection(Term("Exposure"), portfolio, panels, by_set["netting_set"].n_unique())


def learned(profiles: pl.DataFrame) -> list[ProfileSection]:
    """Return a section for each learned process."""
    processes = []
    for profile in profiles.filter(pl.col("metric") != "exposure").partition_by("metric"):
        parties = profile.filter(pl.col("counterparty") != "")
        chosen = largest(parties, "counterparty", [pl.col("mean")], MOST_CHARTS)
        panels = [Panel(name, peak(rows, "mean", "Mean"), draw(charts.FAN, rows)) for name, rows in chosen]
        processes.append(
            ProfileSection(term(profile["metric"][0]), _portfolio(profile), panels, parties["counterparty"].n_unique())
        )
    return processes


def peak(rows: pl.DataFrame, column: str, label: str) -> str:
    """Return a caption that says where a column is largest in absolute value."""
    row = rows.row(rows[column].abs().arg_max() or 0, named=True)
    return f"{label} peaks at {compact(row[column])} ({moment(row)})" if row[column] else f"{label} is zero throughout"


def _portfolio(profile: pl.DataFrame) -> Panel | None:
    rows = profile.filter(counterparty="")
    return Panel("Portfolio", peak(rows, "mean", "Mean"), draw(charts.FAN, rows)) if len(rows) else None
