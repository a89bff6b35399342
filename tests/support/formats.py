"""What the Python API reads from stored runs. `python -m tests.support.formats FOLDER` prints it as JSON."""

import json
import sys
from pathlib import Path

import numpy as np

from xva_cluster import open_run

RUNS = ("stack", "analyses", "what_if")


def _digest(values):
    """Count, mean and a sum that moves if any two entries swap."""
    numbers = np.asarray(values, dtype=float).ravel()
    numbers = numbers[np.isfinite(numbers)]
    sizes = np.abs(numbers) / max(len(numbers), 1)
    return [len(numbers), float(sizes.sum()), float(sizes @ np.linspace(0, 1, len(numbers)))]


def _learned(run, time):
    states = run.states(time, 32)
    factors = states.filter(regex=r"^(rates|fx|equity|credit)")
    yield "states", states
    yield "cva", run.cva(time, states)
    yield "cva_priced_afresh", run.cva(time, factors)
    if "fva" in run.summary["portfolio"]:
        yield "portfolio", run.portfolio(time, factors)
        yield "portfolio_at_95", run.portfolio(time, states, var_level=0.95)


def readings(folder):
    run = open_run(folder)
    frames = {name: run.table(name) for name in run.summary["tables"]}
    if "what_if" not in run.summary:
        frames |= {f"{name}@{time}": frame for time in ("6M", "1Y") for name, frame in _learned(run, time)}
    found = {
        f"{name}/{column}": _digest(values)
        for name, frame in frames.items()
        for column, values in frame.select_dtypes("number").items()
    }
    return found | {f"paths/{name}": _digest(array) for name, array in run.paths().load().items()}


if __name__ == "__main__":
    lines = [
        f" {json.dumps(f'{run}/{key}')}: {json.dumps(value)}"
        for run in RUNS
        for key, value in readings(Path(sys.argv[1], run)).items()
    ]
    print("{", ",\n".join(lines), "}", sep="\n")
