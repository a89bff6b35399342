"""100 Bermudan swaptions beside ORE's regression engine, at equal paths and on the same portfolio.xml.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.bermudans [PATHS]
It needs the `bench` extra, and takes about three minutes. Both times are of whole commands, start-up and fits included.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from tests.benchmarks import ore_bermudans
from tests.benchmarks.common import XVA

TRADES = 100
PATHS = 16384


def job_of(parameters, paths):
    rates = {"model": "hull_white"} | parameters["currencies"]["EUR"]
    credit = {
        name: {"model": "curve", "hazard_rates": own["hazard_rate"], "recovery": own["recovery"]}
        for name, own in parameters["credit"].items()
    }
    return {
        "as_of": parameters["asof"],
        "base_currency": "EUR",
        "trades": "in/portfolio.xml",
        "metrics": ["exposure", "cva"],
        "pathwise": False,
        "simulation": {"paths": paths, "step": f"{ore_bermudans.STEP_DAYS}D", "steps": ore_bermudans.DATES},
        "market": {"rates": {"EUR": rates}, "credit": credit},
    }


def our_seconds(folder, out):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    command = [XVA, "run", folder / "job.yaml", "--out", folder / out, "--workers", "0"]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return used() - before


def compare(folder, parameters, summary):
    ours = pd.read_csv(folder / "run" / "npv.csv").set_index("trade_id")["npv"]
    gaps = (ours / pd.read_csv(folder / "out" / "npv.csv").set_index("#TradeId")["NPV(Base)"] - 1).abs()
    print(f"NPV against ORE's grid: median gap {gaps.median():.3%}, largest {gaps.max():.3%}")
    xva = pd.read_csv(folder / "out" / "xva.csv")
    exposure = pd.read_csv(folder / "run" / "exposure.csv")
    cva = xva[xva["#TradeId"].isna()].set_index("NettingSetId")["CVA"]
    for name, own in parameters["netting_sets"].items():
        found = summary["counterparties"][own["counterparty"]]["cva"]
        epe = exposure[exposure["netting_set"] == name]["epe"].to_numpy()[1:]
        theirs = pd.read_csv(folder / "out" / f"exposure_nettingset_{name}.csv")["EPE"].to_numpy()[1:]
        print(
            f"{name}: CVA {found['value']:,.0f} +- {found['stderr']:,.0f}, ORE {cva[name]:,.0f}; "
            f"EPE differs by {np.abs(epe - theirs).mean() / theirs.max():.2%} of its peak on average"
        )
    total = summary["portfolio"]["cva"]
    print(f"Total CVA {total['value']:,.0f} +- {total['stderr']:,.0f}, ORE {cva.sum():,.0f}")


def main(paths):
    parameters, legs = ore_bermudans.book(TRADES)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        theirs = ore_bermudans.run(parameters, legs, folder, paths)
        (folder / "job.yaml").write_text(yaml.safe_dump(job_of(parameters, paths)))
        ours = sorted(our_seconds(folder, out) for out in ("warm", "again", "run"))[1]
        summary = json.loads((folder / "run" / "summary.json").read_text())
        print(f"{paths:,} paths: ORE {theirs:.1f} CPU s, ours {ours:.1f}: {theirs / ours:.1f} x")
        print(", ".join(f"{stage} {own['cpu']:.2f}" for stage, own in summary["timings"].items()))
        compare(folder, parameters, summary)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else PATHS)
