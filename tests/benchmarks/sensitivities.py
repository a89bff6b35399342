"""cva500's 90 sensitivities beside one CVA run, and how often the cheap methods' intervals cover them.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.sensitivities [cost | coverage | names]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import t as student

from tests.benchmarks.common import generate, run
from tests.support.shared import PUBLISHED

JOB = PUBLISHED / "cva500" / "job.yaml"
PLAIN = {"pathwise": False, "simulation__store_cube": False}
NINETY = [
    *(f"market.rates.*.{name}" for name in ("r0", "mean_reversion", "long_run", "volatility")),
    *(f"market.fx.*.{name}" for name in ("spot", "volatility")),
    *(f"market.credit.CP*.{name}" for name in ("intensity", "mean_reversion", "long_run", "volatility")),
]


def bumped(method, job=JOB, parameters=NINETY, **settings):
    """The table, and the run's summary."""
    with tempfile.TemporaryDirectory() as folder:
        chosen = {"method": method, "parameters": parameters}
        summary = run(job, 2, folder, metrics=["sensitivities"], sensitivities=chosen, **PLAIN, **settings)
        return pd.read_csv(Path(folder, "sensitivities.csv"), index_col="parameter"), summary


def one_run(summary):
    return sum(summary["timings"][stage]["cpu"] for stage in ("compile", "simulate", "aggregate"))


def cost():
    published = pd.read_csv(JOB.with_name("sensitivities.csv"), index_col="parameter")
    bumped("partial", parameters="market.fx.USD.spot", simulation__paths=256)  # compiles the kernels
    for method in ("partial", "smart", "linear", "network"):
        found, summary = bumped(method)
        timing = summary["timings"]["bump"]
        own = found.loc[published.index]
        scores = (own["value"] - published["value"]) / np.hypot(own["stderr"], published["half_width_95"] / 1.96)
        widths = 1.96 * own["stderr"] / published["half_width_95"]
        print(
            f"{method}: {len(found)} in {timing['wall']:.1f} s, {timing['cpu']:.1f} CPU s; "
            f"one run {one_run(summary):.1f}, so {timing['cpu'] / one_run(summary):.1f} runs. "
            f"Against the published 30: z has rms {np.sqrt((scores**2).mean()):.2f}, worst {scores.abs().max():.1f}; "
            f"intervals are {widths.median():.2f} times as wide, from {widths.min():.2f} to {widths.max():.2f}"
        )
    _, summary = bumped(
        "benchmark", parameters=["market.rates.USD.r0", "market.fx.USD.spot", "market.credit.CP1.long_run"]
    )
    print(f"benchmark: {summary['timings']['bump']['cpu'] / 6:.1f} CPU s a bump; one run {one_run(summary):.1f}")


def coverage():
    truth = bumped("partial", simulation__paths=262144, simulation__seed=100)[0]
    for method, replicates in (("smart", 128), ("linear", 128), ("network", 16)):
        tables = [bumped(method, simulation__seed=seed)[0] for seed in range(2, 6)]
        scores = np.array(
            [(own["value"] - truth["value"]) / np.hypot(own["stderr"], truth["stderr"]) for own in tables]
        )
        covered = (np.abs(scores) < student.ppf(0.975, replicates - 1)).mean()
        print(f"{method}: {covered:.1%} of {scores.size} 95% intervals cover; z has deviation {scores.std():.2f}")


def names():
    with tempfile.TemporaryDirectory() as folder:
        job = generate(folder, 20_000, 500, "--currencies", 5, "--years", 15, "--seed", 1)
        found, summary = bumped("partial", job, None, simulation__paths=4096)
    timing = summary["timings"]["bump"]
    print(
        f"{len(found):,} parameters in {timing['wall']:.0f} s, or {timing['cpu'] / one_run(summary):.0f} runs; "
        f"{summary['worker_gb']:.1f} GB a worker"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cost", "coverage", "names"):
        globals()[part]()
