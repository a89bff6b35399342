"""Initial margin. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.margin PART...

The parts are `put` and `swaption` (3 minutes each), `xva100` (2), `batch` (5) and `refit` (1).
"""

import sys
import tempfile
from pathlib import Path

import yaml

from tests.benchmarks.common import generate, measure, run
from tests.support import margin_cases as cases
from tests.support.jobs import HEADER
from tests.support.shared import PUBLISHED
from xva_cluster import open_run

METHODS = ("network", "gaussian", "johnson_moments", "johnson_percentiles")
CSA = {"mpor_flows": "unpaid"}


def closed_form(folder, job, truth):
    for method in METHODS:
        found = run(
            job(folder, method, simulation__steps=240, margin__draws=16, training=None), 2, out := folder / method
        )
        own = found["margin"]["methods"][method]
        result = open_run(out)
        print(
            f"{method}: MSE {cases.square_error(result, truth(result)):.4f} in {found['wall']:.0f} s; exceeded "
            f"{own['backtest']['received']['rate']:.2%}; fallbacks {own['fallbacks']:,} of {own['fallbacks_out_of']:,}"
        )


def put(folder):
    closed_form(folder, cases.put_job, cases.put_margins)


def swaption(folder):
    closed_form(folder, cases.swaption_job, cases.swaption_margins)


def show_methods(found):
    for name, own in found["margin"]["methods"].items():
        tests = ", ".join(f"{side} {test['rate']:.3%} ± {test['stderr']:.3%}" for side, test in own["backtest"].items())
        print(f"  {name}: {tests}; fit {own['fit_seconds']:.1f} s, {own['seconds_per_1000_paths']:.2f} s a 1,000 paths")
        cells = (
            f"{r['time']:.1f}y {r['side']} {r['rmse'] / r['deviation']:.1%} ({r['rmse_upper'] / r['deviation']:.1%})"
            for r in own["errors"]
        )
        print("    over the deviation:", *cells)


def xva100(folder):
    settings = {
        "netting_sets": {f"CP{k}": {"csa": CSA | {"initial_margin": {}}} for k in range(1, 9)},
        "validation": {"margin": {"times": [2.5, 5, 7.5], "paths": 512, "inner": 16384}},
        "margin": {"compare": ["gaussian", "johnson_moments"]},
    }
    found = run(PUBLISHED / "xva100/job.yaml", 2, folder / "run", metrics=["cva", "mva"], pathwise=False, **settings)
    print(f"xva100 in {found['wall']:.0f} s: {found['portfolio']}, {found['timings']}")
    show_methods(found)
    errors = open_run(folder / "run").table("margin_errors").query("method == 'network' and deviation > 0")
    shares = errors[["rmse", "rmse_upper"]].div(errors["deviation"], axis=0)
    print("  the worst netting set and side:", shares.groupby(errors["time"]).max().round(3).to_dict("index"))


def batch(folder):
    generate(folder, 10000, 200, "--years", 10)
    names = [name for name in yaml.safe_load((folder / "job.yaml").read_text())["market"]["credit"] if name != "BANK"]
    for pathwise in (False, True):
        bare, covered = (
            run(
                folder / "job.yaml",
                2,
                pathwise=pathwise,
                metrics=metrics,
                netting_sets={name: {"csa": CSA | terms} for name in names},
            )
            for metrics, terms in ((["cva"], {}), (["cva", "mva"], {"initial_margin": {}}))
        )
        print(
            f"pathwise {pathwise}: ",
            *(
                f"{key} {covered[key]:.0f} s against {bare[key]:.0f}, {covered[key] / bare[key]:.2f} x;"
                for key in ("wall", "cpu")
            ),
        )
        for own in (bare, covered):
            print(
                "  ",
                {stage: round(timing["wall"], 1) for stage, timing in own["timings"].items()},
                own["worker_gb"],
                own["flags"],
            )
        show_methods(covered)


def refit(folder):
    """Trades that cancel change nothing, so what a what-if reports for them is the noise of fitting margin again."""
    generate(folder, 1000, 10, "--years", 10)
    sets = {f"CP{k:02}": {"csa": CSA | {"initial_margin": {}}} for k in range(1, 11)}
    run(folder / "job.yaml", 2, folder / "run", metrics=["cva", "mva"], netting_sets=sets)
    rows = [
        f"{name}{side},{name},EUR,1000000,{side},0.03,2026-07-02,2030-07-02,1Y,6M,EUR-EURIBOR-6M"
        for name in sets
        for side in ("pay_fixed", "receive_fixed")
    ]
    (folder / "new.csv").write_text("\n".join([f"{HEADER},index", *rows]))
    measure("what-if", folder / "run", folder / "new.csv", "--out", folder / "what_if")
    found = open_run(folder / "what_if").summary["netting_sets"].values()
    for metric in ("cva", "mva"):
        print(
            metric, "moves by at most", f"{max(abs(own[metric]['change'] / own[metric]['value']) for own in found):.4%}"
        )


if __name__ == "__main__":
    for part in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            {own.__name__: own for own in (put, swaption, xva100, batch, refit)}[part](Path(scratch))
