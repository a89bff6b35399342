"""The whole stack on xva100. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.xva100 [PART...]"""

import sys

from tests.benchmarks.common import run
from tests.support.shared import PUBLISHED

JOB = PUBLISHED / "xva100" / "job.yaml"
EQUATIONS = {"funding": {}, "capital": {"hurdle_rate": 0.12}}
FIGURES_ONLY = {"validation__twin__times": []}


def show(label, summary):
    figures = ", ".join(f"{m} {f['value']:.1f} +- {f['stderr']:.1f}" for m, f in summary["portfolio"].items())
    walls = ", ".join(f"{stage} {timing['wall']:.1f}" for stage, timing in summary["timings"].items())
    print(f"{label}: {figures}\n  {summary['wall']:.0f} s ({walls}), {summary['worker_gb']:.2f} GB a worker")
    for method in ("validation", "nested"):
        for metric, every_row in summary[method].items():
            rows = [row for row in every_row if row["norm"]]
            cells = (f"{r['time']:.1f}y {r['rmse'] / r['norm']:.1%}/{r['rmse_upper'] / r['norm']:.1%}" for r in rows)
            print(f"  {method} {metric}:", " ".join(cells))
    checks = summary["checks"]
    print(f"  by sweep {checks['training_fva']}, {checks['oversimulation']}, flags {summary['flags']}", flush=True)
    return summary


def speed():
    two, one = (show(f"{workers} workers", run(JOB, workers)) for workers in (2, 1))
    stages = ("simulate", "learn", "validate", "aggregate")
    work = [sum(summary["timings"][stage]["wall"] for stage in stages) for summary in (one, two)]
    learn = one["timings"]["learn"]["wall"] / two["timings"]["learn"]["wall"]
    print(f"Two workers against one: {learn:.2f} x in learning, {work[0] / work[1]:.2f} x over the workers' stages")


def steps():
    for count in (32, 64, 256):
        show(f"{count} steps", run(JOB, 2, simulation__steps=count, **FIGURES_ONLY))


def picard():
    show("Picard, 32 steps", run(JOB, 2, simulation__steps=32, funding__scheme="picard", **FIGURES_ONLY))


def equations():
    nested = {"times": [2.5, 5], "paths": 256, "inner": 512}
    show("The equations, 32 steps", run(JOB, 2, simulation__steps=32, validation__nested=nested, **EQUATIONS))
    show("The equations, 128 steps", run(JOB, 2, **EQUATIONS, **FIGURES_ONLY))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, steps, picard, equations)}
    for name in sys.argv[1:] or parts:
        parts[name]()
