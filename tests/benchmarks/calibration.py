"""Recovers random parameters from QuantLib's prices, from random starts.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.calibration [CASES]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support.calibration_cases import G2PP_SWAPS, normal_quotes, rate_entry, values_of, write_calibration
from xva_cluster._cluster.pool import Request
from xva_cluster._jobs.calibrate.command import calibrate_file
from xva_cluster._jobs.runs.folder import RunFolder

POINTS = [(expiry, tenor) for expiry in ("6M", "1Y", "2Y", "5Y", "10Y") for tenor in ("1Y", "2Y", "5Y", "10Y")]
SIZE = (0.005, 0.02)
SPEED_START = (0, 10)
SIZE_START = (0, 0.1)
RANGES = {  # of the true value, and of the start
    "hull_white": {"mean_reversion": ((0.005, 0.3), SPEED_START), "volatility": (SIZE, SIZE_START)},
    "g2pp": {
        "mean_reversion_1": ((0.25, 2), SPEED_START),
        "volatility_1": (SIZE, SIZE_START),
        "mean_reversion_2": ((0.005, 0.15), SPEED_START),
        "volatility_2": (SIZE, SIZE_START),
        "correlation": ((-0.95, 0.5), (-1, 1)),
    },
}


def recover(model, random):
    truth, start = ({name: random.uniform(*own[k]) for name, own in RANGES[model].items()} for k in (0, 1))
    with tempfile.TemporaryDirectory() as folder:
        market = {"rates": {"EUR": rate_entry("EUR", model, **start)}}
        job = write_calibration(Path(folder), {"rates.EUR": normal_quotes(truth, POINTS)}, market)
        summary = calibrate_file(
            job, [G2PP_SWAPS] * (model == "g2pp"), RunFolder(job.parent / "out"), Request(0, "cpu")
        )
    fit = summary["rates"]["EUR"]
    error = max(abs(value / truth[name] - 1) for name, value in values_of(fit).items())
    return bool(summary["failures"]), error, fit["worst_error"], summary["timings"]["rates"]["cpu"]


if __name__ == "__main__":
    cases = int(sys.argv[1]) if sys.argv[1:] else 30
    random = np.random.default_rng(1)
    for model in RANGES:
        failed, errors, misses, seconds = np.array([recover(model, random) for _ in range(cases)]).T
        print(
            f"{model}: {failed.sum():.0f} of {cases} failed; parameters within {errors.max():.1e} (relative), "
            f"quotes within {misses.max() * 1e4:.1e}bp; median {np.median(seconds):.2f} CPU s a fit"
        )
