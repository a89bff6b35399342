"""The CDS hedge against plain simulations.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.cds_hedge flat cir
"""

import sys
import tempfile
from pathlib import Path

from tests.support.cds_hedge_cases import CIR, cir_errors, cir_position, equity_job, estimate, flat_errors
from xva_cluster import run_job

PATHS = 32768
PLAIN_PATHS = 200_000


def hedge(kind, **changes):
    with tempfile.TemporaryDirectory() as folder:
        job = equity_job(Path(folder), kind, simulation__paths=PATHS, **changes)
        return run_job(job, out=Path(folder, "run"), workers=0).summary["cds_hedge"]


def show(label, *estimates):
    print(f"{label:<34}", *(f"{value:9.3f} +- {error:.3f}" for value, error in estimates), flush=True)


def figures(found, *names):
    return ((found[name]["value"], found[name]["stderr"]) for name in names)


def flat():
    print("E[e^2] unhedged and hedged: given default, then over all paths")
    for volatility in (0.2, 0.1):
        for kind in ("call", "put", "forward"):
            found = hedge(kind, market__equities__X__volatility=volatility, cds_hedge={"spread": 0.5})
            names = ("unhedged_given_default", "hedged_given_default", "unhedged", "hedged", "mean_error")
            show(f"{kind} {volatility}, and mean error", *figures(found, *names))
            for label, late_spot in (("  plain", False), ("  plain, knowing the next spot", True)):
                *errors, dies = flat_errors(kind, volatility, 52, PLAIN_PATHS, late_spot)
                show(label, *(estimate(e[dies] ** 2) for e in errors), *(estimate(e**2) for e in errors))


def cir():
    print("CIR: today's position; E[e^2] unhedged and hedged; the job's mean error, or E[e^2] hedging the jump alone")
    for rho in (-0.8, 0, 0.8):
        market = {"market__credit__A": CIR, "market__correlations": [["credit.A", "equity.X", rho]]}
        found = hedge("call", cds_hedge={"spread": 0}, **market)
        show(f"correlation {rho}", *figures(found, "position", "unhedged", "hedged", "mean_error"))
        errors = cir_errors(rho, 52, PLAIN_PATHS)
        show("  plain", cir_position(rho, PLAIN_PATHS), *(estimate(e**2) for e in errors))


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {"flat": flat, "cir": cir}[part]()
