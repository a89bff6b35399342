"""What a stage after the aggregation adds to a run's results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

    from xva_cluster._xva.arrays import Floats

Flag = dict[str, Any]


def flag(check: str, metric: str, value: float, tolerance: float, message: str, time: float | None = None) -> Flag:
    """A check whose `value` misses its tolerance, at its worst `time` in years, as summary.json lists it."""
    return {"check": check, "metric": metric, "time": time, "value": value, "tolerance": tolerance, "message": message}


class SetFigure(NamedTuple):
    """A figure of each netting set. A sum's error is the sum of the errors, which is an upper bound."""

    value: Floats
    stderr: Floats
    stderr_covers: str  # what the error is, for the portfolio's footnote


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any] = field(default_factory=dict)  # by key of summary.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by the name of the CSV file
    flags: list[Flag] = field(default_factory=list)
    set_figures: dict[str, SetFigure] = field(default_factory=dict)  # these stand beside NPV and CVA at every level
