"""The deep solvers on their published cases, at full size.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.bsde call forward basket
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support.bsde_cases import CALL, FORWARD, basket, forward_on_grid, on_grid, solver_job
from xva_cluster import run_job


def run(trade, steps, workers=0, **changes):
    with tempfile.TemporaryDirectory() as folder:
        job = solver_job(Path(folder), [trade], steps, simulation__paths=32768, **changes)
        return run_job(job, out=Path(folder, "run"), workers=workers).summary


def show(label, summary, exact):
    seconds = {name: own["cpu"] for name, own in summary["timings"].items() if name in ("price", "deep_xva")}
    print(f"{label}; CPU seconds {seconds}")
    for metric, row in summary["deep_xva"]["metrics"].items():
        print(
            f"  {metric}: BSDE {row['value']:.5f} +- {row['stderr']:.5f}, Monte Carlo {row['monte_carlo']:.5f} +- "
            f"{row['monte_carlo_stderr']:.5f}, on this grid {exact[metric]:.5f}, residual {row['residual']:.3f}",
            flush=True,
        )


def call():
    summary = run(CALL, 20, rate=0.03, metrics="cva", valuation__products={"equity_option": "bsde"})
    print(f"call: {summary['portfolio']['npv']}, exact 11.34848; worst error {summary['valuation']['worst']}")


def forward():
    """Exposure is taken at each step's end, so the bias is of first order in the step, and two grids remove it."""
    found = {}
    for steps in (20, 100, 200):
        summary = run(FORWARD, steps)
        show(f"forward, {steps} steps", summary, forward_on_grid(steps))
        found[steps] = summary["deep_xva"]["metrics"]
    for metric, limit in (("cva", 0.43780), ("fca", 0.12435)):
        coarse = found[100][metric]
        fine = found[200][metric]
        error = 2 * fine["stderr"] + coarse["stderr"]  # at most, as the two share their normals
        print(f"  {metric} extrapolated: {2 * fine['value'] - coarse['value']:.5f} +- {error:.5f}, exact {limit:.5f}")


def plain_basket_value(paths=2**21, block=2**15):
    """With the sum of the prices as a control variate. It shares no code with the product."""
    rng = np.random.default_rng(1)
    blocks = (np.exp(0.25 * rng.standard_normal((block, 100)) - 0.25**2 / 2).sum(axis=1) for _ in range(paths // block))
    forwards = 100 * np.concatenate(list(blocks)) - 10000 * np.exp(-0.01)
    samples = np.maximum(forwards, 0) - 0.65 * (forwards - 10000 * -np.expm1(-0.01))
    return samples.mean(), samples.std() / np.sqrt(paths)


def basket_call(steps=40):
    value, error = plain_basket_value()
    print(f"basket, plain simulation: {value:.3f} +- {error:.3f}")
    changes = {"valuation__products": {"basket_option": "bsde"}, "training": {"mode": "hogwild"}}
    summary = run(basket(100), steps, workers=2, rate=0.01, assets=100, **changes)
    print(f"basket, two workers: {summary['portfolio']['npv']}; worst error {summary['valuation']['worst']}")
    show(f"basket, {steps} steps", summary, on_grid(np.full(steps, value), 0.01))


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {"call": call, "forward": forward, "basket": basket_call}[part]()
