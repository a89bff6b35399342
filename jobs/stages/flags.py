"""Finds the checks that miss the job's tolerances."""

from collections.abc import Iterator
from typing import Any

from jobs.spec.load import LoadedJob


def flags(loaded: LoadedJob, summary: dict[str, Any], peaks: dict[str, float]) -> list[dict[str, Any]]:
    """For each check that misses its tolerance, the worst date. `peaks` has each process's largest norm."""
    found = []
    for check, metric, tolerance, unit, values in _measured(loaded, summary, peaks):
        if tolerance is not None and (missed := [pair for pair in values if pair[0] > tolerance]):
            value, time = max(missed)
            message = (
                f"The {check} check of {metric} misses its tolerance of {tolerance:{unit}} on {len(missed)} of "
                f"{len(values)} dates, at worst {value:{unit}} at {time:.4g} years."
            )
            found.append({"check": check, "metric": metric, "time": time, "value": value, "tolerance": tolerance})
            found[-1]["message"] = message
    return found


def _measured(
    loaded: LoadedJob, summary: dict[str, Any], peaks: dict[str, float]
) -> Iterator[tuple[str, str, float | None, str, list[tuple[float, float]]]]:
    """(check, metric, tolerance, number format, [(value, time)])."""
    tolerances = loaded.job.validation.tolerances
    for check, key in (("twin", "validation"), ("nested", "nested")):
        for metric, rows in summary[key].items():
            if peaks.get(metric):
                values = [(row["rmse_upper"] / peaks[metric], row["time"]) for row in rows]
                yield check, metric, getattr(tolerances, metric, None), ".2%", values
    if loaded.stack:
        checks, expected = summary["checks"], 1 - loaded.stack.level
        # A loss that is certain never exceeds its VaR, which is no fault.
        rows = [row for row in checks["coverage"] if row["stderr"]]
        yield (
            "coverage",
            "var",
            tolerances.coverage,
            ".2%",
            [(abs(r["exceedance"] - expected), r["time"]) for r in rows],
        )
        rounding = 1e-5 * (peaks["cva"] + peaks["fva"])
        scores = [(abs(r["mean"]) / (r["stderr"] + rounding), r["time"]) for r in checks["martingale"] if rounding]
        yield "martingale", "loss", tolerances.martingale, ".1f", scores
