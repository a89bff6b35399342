"""What each fit is given, and what it gives back: the market's new keys and a table of its errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._cluster.claims import Claim
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.calibration.quoting import OptionQuotes
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.market import Market

from ..config.problems import JobProblems
from ..config.schema.job import Job
from ..driver import Driver
from ..inputs.options import TableOptions
from ..runs.folder import RunFolder


@dataclass(frozen=True)
class CalibrationContext:
    """All that a fit needs in order to read its quotes, run, and report problems."""

    driver: Driver  # its pool starts when it is first used
    job: Job
    market: Market  # with all that has been fitted so far
    clock: Clock
    job_folder: Path  # relative paths start here
    options: TableOptions  # for reading quotes
    problems: JobProblems  # add at ["calibration", block, name, ...], then `raise_any`
    output: RunFolder
    claim: Callable[[], Claim]  # claims the output folder on its first call

    @property
    def folder(self) -> RunFolder:
        """Return the output folder, to write in. This creates it, so refuse bad input before asking for it."""
        self.claim()
        return self.output


@dataclass(frozen=True)
class Fitted:
    """The result of fitting one entry of the `calibration` block."""

    keys: dict[str, Any]  # the market entry's new keys: numbers, text, and lists and dictionaries of them
    rows: pd.DataFrame  # from `quote_rows`; further columns are kept
    facts: dict[str, Any] = field(default_factory=dict)  # for summary.json, beside the errors; `notes` are printed
    failures: list[str] = field(default_factory=list)  # with any, no market is written and the exit status is 1


def quote_rows(quotes: OptionQuotes, model: Floats) -> pd.DataFrame:
    """Return a table of the quotes beside `model`, the volatilities that the model's prices imply."""
    terms = {name: getattr(quotes, name) for name in ("row", "expiry", "strike", "forward", "weight")}
    return pd.DataFrame(terms | {"quote": quotes.volatility, "model": model, "error": model - quotes.volatility})


def tolerance_failures(
    rows: pd.DataFrame, tolerance: float, show: Callable[[float], str] = "{:.2%}".format
) -> list[str]:
    """Return one failure if any weighted quote is further than `tolerance` from the model, and otherwise none."""
    errors = rows["error"][rows["weight"] > 0].abs().fillna(np.inf)
    if not (count := int((errors > tolerance).sum())):
        return []
    worst = f"row {rows['row'][errors.idxmax()]} by {show(errors.max())}"
    return [
        f"{count} of {len(errors)} quotes are missed by more than the tolerance of {show(tolerance)}, {worst}. "
        "Check them, give them weight 0, or raise `tolerance`"
    ]


def error_summary(rows: pd.DataFrame) -> dict[str, Any]:
    """Return the count of weighted quotes and their errors in volatility, which are None if a price is missing."""
    errors = rows["error"][rows["weight"] > 0].to_numpy()
    figures = {"rms_error": np.sqrt(np.mean(errors**2)), "worst_error": np.abs(errors).max()}
    return {"quotes": len(errors)} | {
        name: float(error) if np.isfinite(error) else None for name, error in figures.items()
    }


def basis_points(volatility: float) -> str:
    return f"{volatility * 1e4:.2f}bp"


def percent(volatility: float) -> str:
    return f"{volatility:.3%}"
