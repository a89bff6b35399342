"""The default grid's error and cost. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.time_grid PART...

The parts are `swaps` (6 minutes), `bermudans` (10), `books` (5), `rolling` (6), `capital` (5), `demo` (4) and
`million` (15).
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.common import generate, run
from tests.benchmarks.large_books import show
from tests.support import time_cases as cases
from tests.support import time_oracle as oracle
from tests.support.jobs import write_trades
from tests.support.time_cases import CSAS, day, put, swap, swaption
from xva_cluster import run_job

DEMO = Path(__file__).parents[2] / "configs" / "demo" / "job.yaml"
EURO_ONLY = {"market__rates__USD": None, "market__fx": None, "market__correlations": None}


def compare(folder, sets, paths, **changes):
    """Prints each set's largest gap to daily steps, for the default grid and for quarterly steps."""
    reference = cases.run_daily(folder / "daily", sets, paths, **changes)
    default = cases.run_sets(folder / "default", sets, 4 * paths, **changes)
    quarterly = cases.run_sets(folder / "quarterly", sets, 4 * paths, simulation__step="3M", **changes)
    worst = {}
    for name, figures in reference.items():
        worst[name], coarse = (
            max(cases.gaps(found, {name: figures}), key=lambda row: abs(row[2])) for found in (default, quarterly)
        )
        _, metric, gap, error = worst[name]
        print(f"  {name:24} {metric} {gap:+.1%} ± {error:.1%}; quarterly {coarse[2]:+.1%}")
    return worst


def swaps(folder):
    plain = {
        f"{direction} {years}Y": ([swap(start, years, direction=direction)], None)
        for direction, start in (("pay_fixed", 0), ("receive_fixed", 40))
        for years in (1, 2, 3, 5)
    }
    compare(folder / "plain", plain, 131072, **EURO_ONLY)
    margined = {
        f"{kind} from {start}": ([swap(start, 3, notional=3e7)], csa)
        for kind, csa in CSAS.items()
        for start in (0, 2, 9, 20, 50, 80)
    }
    compare(folder / "margined", margined, 16384, **EURO_ONLY)


def bermudans(folder):
    rights = {"fixed_rate": 0.01, "fixed_frequency": "6M", "exercise_frequency": "6M"}
    sets = {f"put {strike}": ([put(1096, strike, exercise_frequency="3M")], None) for strike in (120, 150, 200)}
    sets["between dates"] = [put(1050, 130, exercise_frequency="3M")], None
    sets["monthly"] = [put(1050, 150, exercise_frequency="1M")], None
    sets["swaption"] = [swaption(100, 2.5, **rights)], None
    for kind in ("paid", "unpaid"):
        for position in ("long", "short"):
            sets[f"{position} {kind}"] = [put(1050, 120, exercise_frequency="3M", position=position)], CSAS[kind]
    compare(folder, sets, 8192, **EURO_ONLY)


def books(folder):
    sets = cases.random_sets(seed=11, count=120, longest=900)
    worst = compare(folder, sets, 8192)
    for is_margined, tolerance in ((False, 0.01), (True, 0.03)):
        rows = [row for name, row in worst.items() if (sets[name][1] is not None) == is_margined]
        median = statistics.median(abs(gap) for _, _, gap, _ in rows)
        beyond = [name for name, _, gap, error in rows if abs(gap) > tolerance + 3 * error]
        print(f"{len(rows)} sets: median {median:.1%}; beyond {tolerance:.0%} and three standard errors: {beyond}")


def rolling(folder):
    sets = {kind: ([swap(35, 3, notional=3e7)], csa) for kind, csa in ({"plain": None} | CSAS).items()}
    sets["forward"] = [cases.forward(100)], None

    def moves(label, paths, **changes):
        """[day, set]: the log of CVA over the first day's."""
        runs = [
            cases.run_sets(folder / f"{label}{days}", sets, paths, as_of=day(days), metrics=["cva"], **changes)
            for days in range(31)
        ]
        cvas = np.array([[found[name]["cva"]["value"] for name in sets] for found in runs])
        with np.errstate(divide="ignore"):  # quarterly steps give a short forward no CVA
            return np.log(cvas / cvas[0])

    daily = moves("daily", 4096, simulation__step="1D")
    for label, changes in (("default", {}), ("quarterly", {"simulation__step": "3M"})):
        gaps = np.abs(moves(label, 16384, **changes) - daily).max(axis=0)
        print(f"{label}, beyond the daily grid's move:", *(f"{k} {gap:.1%}" for k, gap in zip(sets, gaps, strict=True)))


def capital(folder):
    """KVA against quadrature, and FVA and KVA against weekly steps. Each figure is a mean over four seeds."""

    def figures(label, trades, **changes):
        found = []
        for seed in range(1, 5):
            own = folder / f"{label}{seed}"
            job = write_trades(own, trades, metrics=["kva"], pathwise=True, simulation__seed=seed, **changes)
            summary = run_job(job, own / "run", workers=0, overrides={"validation.twin.times": []}).summary
            found.append([summary["portfolio"][metric]["value"] for metric in ("fva", "kva")])
        means = np.mean(found, axis=0)
        errors = np.std(found, axis=0, ddof=1) / 2
        print(f"  {label}: FVA {means[0]:,.0f} ± {errors[0]:,.0f}, KVA {means[1]:,.0f} ± {errors[1]:,.0f}")

    trade = oracle.forward(2.125, deviations=-0.3)
    print(f"A forward without funding: KVA by quadrature {oracle.kva(trade, steps=204):,.0f}")
    for label, changes in (("default", {}), ("quarterly", {"simulation__step": "3M"})):
        figures(f"forward {label}", [oracle.row_of(trade)], base=oracle.JOB, funding={"borrow_spread": 0}, **changes)
    print("A swap and two forwards, with funding:")
    book = [swap(20, 2.5, notional=5e7), cases.forward(100, 2e7), cases.forward(600)]
    weekly = {"simulation__step": "1W", "simulation__rule": "accurate"}
    for label, changes in (("default", {}), ("weekly", weekly), ("quarterly", {"simulation__step": "3M"})):
        figures(label, book, base=cases.JOB | {"simulation": {}}, **changes)


def cost(job, repeats):
    """The two grids take turns, so that a change in the machine's speed falls on both."""
    runs = [(run(job, 2), run(job, 2, simulation__step="3M")) for _ in range(repeats)]
    for default, quarterly in runs:
        show("Default", default)
        show("Quarterly", quarterly)
    for key in ("wall", "cpu"):
        default, quarterly = (statistics.median(found[key] for found in own) for own in zip(*runs, strict=True))
        ratio = statistics.median(first[key] / second[key] for first, second in runs)
        print(f"Median {key} seconds: {default:.0f} against {quarterly:.0f}; median ratio {ratio:.2f}")


def demo(folder):
    cost(DEMO, repeats=5)


def million(folder):
    cost(generate(folder, 1_000_000, 2000, step=None), repeats=2)


if __name__ == "__main__":
    parts = {own.__name__: own for own in (swaps, bermudans, books, rolling, capital, demo, million)}
    for part in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
