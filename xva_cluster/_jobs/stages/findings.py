"""What a stage after the aggregation adds to a run's results."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any] = field(default_factory=dict)  # by key of summary.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    flags: list[dict[str, Any]] = field(default_factory=list)
