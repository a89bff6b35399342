"""Finds the checks that miss their tolerances."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from xva_cluster._xva.arrays import Floats

from ..config.load import LoadedJob
from ..findings import Flag, flag

_MATERIAL = 0.1  # of EC's peak; below it the loss is almost certain, and its rank says little
_MOST_EXCEEDANCES = 2.0  # times the level's, beyond three standard errors; past it, EC is overstated
_MOST_SWEEP_CHANGE = 0.01


class _Measured(NamedTuple):
    check: str
    metric: str
    tolerance: float | None
    unit: str  # a number format
    values: list[tuple[float, float]]  # each with its time


def flags(loaded: LoadedJob, summary: dict[str, Any], norms: dict[str, Floats]) -> list[Flag]:
    """For each check that misses its tolerance, the worst date. `norms` has each process's size by date."""
    found = []
    for check, metric, tolerance, unit, values in _measured(loaded, summary, norms):
        if tolerance is not None and (missed := [pair for pair in values if pair[0] > tolerance]):
            value, time = max(missed)
            message = (
                f"The {check} check of {metric} misses its tolerance of {tolerance:{unit}} on {len(missed)} of "
                f"{len(values)} dates, at worst {value:{unit}} at {time:.4g} years."
            )
            found.append(flag(check, metric, value, tolerance, message, time))
    return found


def _measured(loaded: LoadedJob, summary: dict[str, Any], norms: dict[str, Floats]) -> Iterator[_Measured]:
    tolerances = loaded.job.validation.tolerances
    peaks = {metric: norm.max() for metric, norm in norms.items()}
    for check, key in (("twin", "validation"), ("nested", "nested")):
        for metric, rows in summary[key].items():
            if peaks.get(metric):
                errors = [(row["rmse_upper"] / peaks[metric], row["time"]) for row in rows]
                yield _Measured(check, metric, getattr(tolerances, metric, None), ".2%", errors)
    if not loaded.funding_capital:
        return
    checks = summary["checks"]
    tail = 1 - loaded.funding_capital.level
    rows = [row for row, size in zip(checks["coverage"], norms["ec"], strict=False) if size > _MATERIAL * peaks["ec"]]
    # A loss that sits on its VaR never exceeds it, which is no fault.
    gaps = [(abs(row["exceedance"] - tail), row["time"]) for row in rows if row["stderr"]]
    yield _Measured("coverage", "var", tolerances.coverage, ".2%", gaps)
    least = [(row["exceedance"] - 3 * row["stderr"], row["time"]) for row in rows]
    yield _Measured("excess exceedance", "var", _MOST_EXCEEDANCES * tail, ".2%", least)
    rounding = 1e-5 * (peaks["cva"] + peaks["fva"])
    scores = [(abs(row["mean"]) / (row["stderr"] + rounding), row["time"]) for row in checks["martingale"] if rounding]
    yield _Measured("martingale", "loss", tolerances.martingale, ".1f", scores)
    *earlier, last = checks["training_fva"]
    if earlier and last:
        yield _Measured("Picard convergence", "fva", _MOST_SWEEP_CHANGE, ".2%", [(abs(earlier[-1] / last - 1), 0.0)])
