"""Fitted option values against exact ones, at full size.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.fitted books closed_forms local basket
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support import fitted_cases as cases
from tests.support.bsde_cases import basket, solver_job
from xva_cluster import run_job

FULL = {"valuation__paths": 65536, "simulation__steps": 12, "simulation__paths": 1024}
METHODS = ("regression", "network", "gaussian_process")


def seconds(result):
    return {name: round(result.summary["timings"][name]["cpu"], 1) for name in ("price", "simulate")}


def books(folder):
    for name, (trades, exact) in cases.BOOKS.items():
        job = cases.BOOK_JOB | {"simulation__paths": 2**17}
        repriced = cases.run(folder / name / "formula", trades, **job)
        fitted = cases.run(folder / name / "fitted", trades, **job, **cases.by("gaussian_process", trades))
        ours, theirs = (own.summary["portfolio"]["cva"] for own in (fitted, repriced))
        value, error = cases.left_sum(fitted.paths())
        print(
            f"{name}: CVA {ours['value']:.7f}, repriced {theirs['value']:.7f} +- {theirs['stderr']:.5f}; "
            f"left sum {value:.5f} +- {error:.5f}, exact {exact}; CPU seconds {seconds(fitted)}"
        )


def compare(folder, trades, method, reference=cases.exact, **changes):
    result = cases.run(folder / method, cases.apart(trades), **FULL, **cases.by(method, trades), **changes)
    today, misfits = cases.misfits(result, trades, [3, 6, 9, 11], reference, 1024)
    reported = result.table("valuation").assign(share=lambda own: own["rmse"] / own["norm"]).groupby("trade_id")
    print(f"{method}; CPU seconds {seconds(result)}")
    rows = zip(trades, result.table("npv").itertuples(), today, misfits, reported["share"].max(), strict=True)
    for trade, row, exact, own, share in rows:
        print(
            f"  {trade['product']}: {row.npv:.4f} +- {row.npv_stderr:.4f}, exact {exact:.4f}; "
            f"error by date {np.round(100 * own, 3)}%, largest reported {share:.3%}"
        )


def closed_forms(folder):
    for method in METHODS:
        compare(folder, [cases.CALL, cases.DIGITAL, cases.GEOMETRIC, cases.MAX_CALL, cases.MIN_PUT], method)


def local(folder):
    share = {"currency": "EUR", "spot": 100, "local_volatility": cases.SKEW}
    for method in METHODS:
        compare(
            folder, [cases.CALL], method, lambda _, left, x, y: cases.skewed_call(left, x), market__equities__X=share
        )


def basket_call(folder):
    job = solver_job(folder, [basket(100)], 20, rate=0.01, assets=100, metrics=["cva"], simulation__paths=2**18)
    result = run_job(job, folder / "run", workers=0)
    npv, cva = (result.summary["portfolio"][name] for name in ("npv", "cva"))
    print(f"100 assets: value {npv['value']:.2f} +- {npv['stderr']:.2f}, CVA {cva['value']:.3f} +- {cva['stderr']:.3f}")
    print(f"CPU seconds {seconds(result)}\n{result.table('valuation')}")


if __name__ == "__main__":
    for part in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as temporary:
            {"books": books, "closed_forms": closed_forms, "local": local, "basket": basket_call}[part](Path(temporary))
