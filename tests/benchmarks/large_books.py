"""Generated books on two workers. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.large_books PART...

The parts are `million` (5 minutes), `floor` (2), `paths` (8), `stack` (13), `scenarios` (4) and `antithetic` (1).
"""

import json
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from tests.benchmarks.common import generate, measure, run
from tests.support.flow_oracle import set_values
from xva_cluster import open_run
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.needs import Needs, gigabytes
from xva_cluster._jobs.stages.compile import compile_job
from xva_cluster._xva.kernels.cpu import CpuKernels

STACK = {"metrics": ["cva", "fva", "kva"], "pathwise": True}
SWAP = "trade_id,counterparty,currency,notional,direction,fixed_rate,start,maturity,fixed_frequency,float_frequency"
SWAP += ",index\nNEW,CP0002,EUR,100000000,pay_fixed,0.028,2026-07-02,2036-07-02,1Y,6M,EUR-EURIBOR-6M\n"


def show(label, found):
    stages = ", ".join(f"{name} {own['wall']:.1f} ({own['cpu']:.1f})" for name, own in found["timings"].items())
    print(f"{label}: {found['wall']:.1f} s, {found['cpu']:.0f} CPU s; {stages}")
    print(
        f"  {found['total_gb']:.2f} GB in all, {found['worker_gb']:.2f} GB a worker, {found['disk_gb']:.2f} GB of disk"
    )
    print(
        "  "
        + ", ".join(f"{name} {own['value']:,.0f} ± {own['stderr']:,.0f}" for name, own in found["portfolio"].items())
    )


def show_needs(loaded):
    needs = Needs.of(loaded, 2)
    print(
        f"  predicted, likewise: {gigabytes(needs.in_all)}, {gigabytes(needs.worker)}, {gigabytes(needs.disk)}",
        needs.stages,
    )


def what_if(folder, base, full):
    """Prices one swap. `full` is the summary of the run that it stands in for."""
    (folder / "new.csv").write_text(SWAP)
    found = measure("what-if", base, folder / "new.csv", "--out", out := Path(f"{base}_what_if"))
    summary = json.loads((out / "summary.json").read_text())
    shares = f"1/{full['wall'] / found['wall']:.1f} of the wall time, 1/{full['cpu'] / found['cpu']:.1f} of the CPU"
    print(f"What-if: {found['wall']:.1f} s, {found['cpu']:.1f} CPU s: {shares}; {summary['timings']}")
    for metric, own in summary["portfolio"].items():
        print(f"  {metric} {own['value']:,.0f}, change {own['change']:,.1f} ± {own['change_stderr']:,.1f}")


def million(folder):
    for trades in (100_000, 1_000_000):
        job = generate(folder / f"book_{trades}", trades, 2000)
        show(f"{trades:,} trades", found := run(job, 2, out := folder / f"run_{trades}"))
        what_if(folder, out, found)
    show_needs(loaded := load_job(job))
    exposure = open_run(out).table("exposure").set_index("netting_set")
    dates = list(range(1, 120, 9))
    counts = np.bincount(loaded.book.set_of_trade)
    eligible = [k for k in np.argsort(counts) if k not in loaded.book.csas and counts[k] < 1500]
    for position in (eligible[int(share * (len(eligible) - 1))] for share in (0, 0.25, 0.5, 0.75, 0.9, 1)):
        values = set_values(loaded, name := loaded.book.parties.netting_sets[position], dates, 8192)
        positive = np.maximum(values, 0)
        deviation = values.std(axis=1)
        own = exposure.loc[name].iloc[dates]
        gaps = np.abs([own["ee"] - positive.mean(axis=1), own["pfe"] - np.quantile(positive, 0.95, axis=1)])
        worst = (gaps[:, deviation > 0] / deviation[deviation > 0]).max()
        print(f"{name}, {counts[position]} trades: EE and PFE within {worst:.1e} of the value's deviation")


def floor(folder):
    """What the million-trade run must do on each path, and how fast one core can do that at best."""
    compiled = compile_job(load_job(generate(folder, 1_000_000, 2000)))
    tables = [own for shard in compiled.values for own in shard.values()]
    weights, terms = (sum(len(getattr(own, name)) for own in tables) for name in ("weights", "term_fx"))
    normals = len(compiled.steps.noise_ids) * (len(compiled.times) - 1)
    cube = (
        len(compiled.parties.netting_sets) + 2 * len(compiled.collateral.sets) + 2 * len(compiled.layout.intensities)
    ) * len(compiled.times)
    print(f"Each path: {weights:,} weights, {terms:,} terms, {normals:,} normals, {cube:,} numbers in the cube")
    square = np.ones((1024, 1024), np.float32)
    long = np.ones((2, 2**25), np.float32)
    kernels = CpuKernels()
    calls = {
        "multiply-adds": (weights, 2**30, lambda: square @ square),
        "normals": (normals, 2**18, lambda: kernels.normals(1, 0, 0, compiled.steps.noise_ids[:1024], 0, 1)),
        "numbers written and read": (cube, 2**25, lambda: np.copyto(*long)),
    }
    for name, (count, done, call) in calls.items():
        each = min(timeit.repeat(call, timer=time.process_time, number=3, repeat=10)) / 3 / done
        print(f"  {name}: {1e9 * each:.3f} ns each, {8192 * count * each:.1f} CPU s for 8,192 paths")


def paths(folder):
    show("1,000,000 trades, 81,920 paths", run(generate(folder, 1_000_000, 2000), 2, simulation__paths=81920))


def stack(folder):
    job = generate(folder / "book", 100_000, 1000)
    show("The whole stack", found := run(job, 2, folder / "stack", **STACK))
    for metric, rows in found["validation"].items():
        peak = max(row["norm"] for row in rows)
        print(
            f"  twin {metric}:",
            *(f"{row['time']:.1f}y {row['rmse'] / peak:.1%} ({row['rmse_upper'] / peak:.1%})" for row in rows),
        )
    print("  flags:", [flag["message"] for flag in found["flags"]], found["checks"]["default_based_cva"])
    show_needs(load_job(folder / "stack/inputs/job.yaml"))
    what_if(folder, folder / "stack", found)


def scenarios(folder):
    job = generate(folder, 100_000, 500)
    names = ["rates_up", "rates_down", "steepener", "flattener", "rate_vol_up", "fx_up", "fx_down", "fx_vol_up"]
    show("Base", base := run(job, 2))
    show("Ten scenarios", found := run(job, 2, scenarios={"standard": [*names, "spreads_wider", "crisis"]}))
    print(f"The ten cost {found['timings']['scenarios']['wall'] / base['wall']:.1f} runs")
    for name, own in found["scenarios"].items():
        print(
            f"  {name}: CVA {own['portfolio']['cva']['change']:+,.0f} ± {own['portfolio']['cva']['change_stderr']:,.0f}"
        )


def antithetic(folder):
    job = generate(folder, 10_000, 200)
    plain, paired = (run(job, 2, simulation__paths=32768, simulation__antithetic=flag) for flag in (False, True))
    cost = paired["timings"]["simulate"]["cpu"] / plain["timings"]["simulate"]["cpu"]

    def gain(before, after):
        return (before["cva"]["stderr"] / after["cva"]["stderr"]) ** 2 / cost

    gains = [gain(own, paired["netting_sets"][name]) for name, own in plain["netting_sets"].items()]
    print(f"Cost {cost:.2f} x. Gain per second: portfolio {gain(plain['portfolio'], paired['portfolio']):.2f}")
    print("  netting sets, least, quartiles and most:", np.quantile(gains, [0, 0.25, 0.5, 0.75, 1]).round(2))


if __name__ == "__main__":
    for part in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            {own.__name__: own for own in (million, floor, paths, stack, scenarios, antithetic)}[part](Path(scratch))
