"""Generation and valuation on cva500 beside ORE. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.simulation

It needs the `bench` extra, and takes about five minutes.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc

from tests.benchmarks.common import run
from tests.support.shared import PUBLISHED, SHARED
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.stages.compile import compile_job
from xva_cluster._xva.exposure.simulator import Simulator

JOB = PUBLISHED / "cva500" / "job.yaml"
TRADES = 500
DATES = 100
PATHS = 131072
BLOCK = 8192
ORE_MODES = {"regression": (["--amc"], 250, 1000), "optimised swap engine": (["--optimized"], 50, 300)}


def ore_rate(flags, few, many):
    """Valuations per CPU second from the difference of two runs, which leaves out ORE's start-up."""
    seconds = []
    for paths in (few, many):
        with tempfile.TemporaryDirectory() as folder:
            size = ["--swaps", str(TRADES), "--currencies", "10", "--paths", str(paths)]
            command = [sys.executable, SHARED / "tools" / "ore_case.py", "bench", "--work", folder, *size, *flags]
            seconds.append(json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["cpu_s"])
    return TRADES * DATES * (many - few) / (seconds[1] - seconds[0])


def generate(simulator, paths):
    started = time.process_time()
    buffers = {}
    for start in range(0, paths, BLOCK):
        simulator.paths(start, start + BLOCK, buffers=buffers)
    return time.process_time() - started


def show(label, seconds, peer):
    rate = TRADES * DATES * PATHS / seconds
    print(f"{label}: {seconds:.2f} CPU s, {rate / 1e6:,.0f} million valuations a CPU second, {rate / peer:,.0f} x ORE")


def main():
    rates = {mode: ore_rate(*settings) for mode, settings in ORE_MODES.items()}
    for mode, rate in rates.items():
        print(f"ORE, {mode}: {rate / 1e6:.2f} million valuations a CPU second")
    peer = max(rates.values())

    simulator = Simulator(compile_job(load_job(JOB)))
    generate(simulator, BLOCK)
    show("Generation and valuation", statistics.median(generate(simulator, PATHS) for _ in range(3)), peer)

    timings = {1: [], 2: []}
    for workers in (1, 2) * 3:
        time.sleep(5)  # deleting the last run leaves warm memory behind, which would flatter this one
        timings[workers].append(run(JOB, workers, pathwise=False)["timings"]["simulate"])
    for workers, runs in timings.items():
        show(f"With the store, {workers} workers", statistics.median(timing["cpu"] for timing in runs), peer)
    one, two = (statistics.median(timing["wall"] for timing in timings[workers]) for workers in (1, 2))
    print(f"Wall time: {one:.2f} s on one worker, {two:.2f} s on two: {one / two:.2f} x")

    for paths in (4 * BLOCK, 40 * BLOCK):
        tracemalloc.start()
        generate(simulator, paths)
        print(f"Peak arrays for {paths:,} paths: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
