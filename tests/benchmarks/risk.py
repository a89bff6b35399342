"""CVA risk and hedges on cva500, beside the published figures.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.risk [--workers N] [full] [constants]
"""

import argparse

import pandas as pd

from tests.benchmarks.common import run
from tests.support.shared import PUBLISHED

JOB = PUBLISHED / "cva500" / "job.yaml"
HORIZONS = [0.01, 0.1, 1]
# Run-on, by the network and by nested Monte Carlo.
RANGES = {
    "var": {0.01: (431, 510), 0.1: (1618, 1686), 1: (9887, 10333)},
    "es": {0.01: (434, 514), 0.1: (1622, 1693), 1: (10090, 10654)},
}
LEAST_RATIOS = {0.01: 2.5, 0.1: 4.5, 1: 4.5}


def full(workers):
    risk = {"horizons": HORIZONS, "paths": 131072, "nested": {"paths": 2048, "inner": 32}}
    show(run(JOB, workers, pathwise=False, metrics=["risk"], simulation__paths=16384, risk=risk))


def constants(workers):
    """Measure run-on risk as the authors' code does, which differs from their text in two ways.

    The model constants move by 10% sqrt(t) and not 1% sqrt(t), and the shortest horizon is 0.012 years and not 0.01.
    """
    risk = {"horizons": [0.012, 0.1, 1], "paths": 16384, "modes": "run_on", "parameter_volatility": 0.1}
    risk |= {"proxies": ["network"], "hedges": ["bump", "ple", "ls"], "nested": {"paths": 256, "inner": 8}}
    show(run(JOB, workers, pathwise=False, metrics=["risk"], simulation__paths=4096, risk=risk))


def show(summary):
    measures, backtest = (pd.DataFrame(summary["risk"][name]) for name in ("measures", "backtest"))
    for name, ranges in RANGES.items():
        published_horizon = measures["horizon"].round(2)  # the paper reports 0.012 as 0.01
        low, high = (published_horizon.map({t: bounds[k] for t, bounds in ranges.items()}) for k in (0, 1))
        gap = measures[name] / measures[name].clip(low, high) - 1
        measures[f"{name}_off_published"] = gap.where(measures["mode"] == "run_on")
    backtest["published_least"] = backtest["horizon"].round(2).map(LEAST_RATIOS).where(backtest["mode"] == "run_on")
    for table in (measures, backtest):
        print(table.round(2).to_string(index=False, na_rep=""), end="\n\n")
    print(*(flag["message"] for flag in summary["flags"]), sep="\n")
    print(f"{summary['wall']:.0f} s, {summary['total_gb']:.1f} GB; {summary['timings']}", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["full", "constants"])
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    for part in options.parts:
        {"full": full, "constants": constants}[part](options.workers)


if __name__ == "__main__":
    main()
