"""The results that a metric or a check adds to a run after its aggregation: figures, tables and flags."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

    from xva_cluster._xva.arrays import Floats

Flag = dict[str, Any]


def flag(check: str, metric: str, value: float, tolerance: float, message: str, time: float | None = None) -> Flag:
    """Return the entry of summary.json for a check whose `value` misses its tolerance, at its worst `time` in years."""
    return {"check": check, "metric": metric, "time": time, "value": value, "tolerance": tolerance, "message": message}


class SetFigure(NamedTuple):
    """One figure for each netting set. The error of a sum over sets is the sum of their errors, an upper bound."""

    value: Floats
    stderr: Floats
    stderr_covers: str  # says which errors `stderr` includes, for the footnote to the portfolio's figure


@dataclass(frozen=True)
class Findings:
    """The results that one metric or check adds to a run; see `Engine.add`."""

    summary: dict[str, Any] = field(default_factory=dict)  # by key of summary.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by the name of the CSV file
    flags: list[Flag] = field(default_factory=list)
    set_figures: dict[str, SetFigure] = field(default_factory=dict)  # these stand beside NPV and CVA at every level
