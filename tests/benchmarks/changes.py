"""Relearned changes of FVA, KVA and EC beside full reruns on the same paths, in one process.

Run: .venv/bin/python -m tests.benchmarks.changes {xva100,generated} [CASE ...]
"""

import copy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml

from tests.benchmarks.common import generate
from tests.support.shared import PUBLISHED
from tests.support.variants import changes, learned, on_training_paths, stored
from xva_cluster._xva.statistics import mean_and_error

SEEDS = (1, 2, 3)
METRICS = ("fva", "kva", "ec")
CASES = ("tiny", "swap", "huge_swap", "new_name", "volatility", "default")
TINY = 1e-5
AMOUNTS = ("notional", "buy_amount", "sell_amount", "receive_notional", "pay_notional")


def varied(case, job, trades, swap):
    """The variant's job and trades, and the counterparties that it changes."""
    job, trades, names = copy.deepcopy(job), trades.copy(), set(trades.counterparty)
    if case == "tiny":
        for column in trades.columns.intersection(AMOUNTS):
            trades[column] = trades[column].astype(float) * (1 + TINY)
        for terms in (own["csa"] for own in job.get("netting_sets", {}).values()):
            terms |= {key: value * (1 + TINY) for key, value in terms.items() if key.startswith(("threshold", "mta"))}
    elif case == "volatility":
        for model in (*job["market"]["rates"].values(), *job["market"]["fx"].values()):
            model["volatility"] *= 1.5
    elif case == "default":
        trades = trades[trades.counterparty != swap["counterparty"]]
    else:
        names = {"NEW" if case == "new_name" else swap["counterparty"]}
        new = swap | {"counterparty": min(names), "notional": swap["notional"] * (1 if case == "swap" else 10)}
        trades = pd.concat([trades, pd.DataFrame([new])])
    return job, trades, names


def written(folder, source, job, trades, seed):
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    job = job | {"simulation": {"paths": 4096, "horizon": 6, "steps": 12, "seed": seed}}
    job["netting_sets"] = {k: own for k, own in job.get("netting_sets", {}).items() if k in set(trades.counterparty)}
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False))
    trades.to_csv(folder / "trades.csv", index=False)
    return folder / "job.yaml"


def main(book, cases, root):
    source = PUBLISHED / "xva100" if book == "xva100" else root / "book"
    if book == "generated":
        generate(source, 400, 40, "--currencies", 3, "--years", 8)
    job = yaml.safe_load((source / "job.yaml").read_text()) | {"metrics": ["fva", "kva"], "pathwise": True}
    job["market"]["credit"]["NEW"] = {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4}
    trades = pd.read_csv(source / "trades.csv", dtype=str)
    free = trades[~trades.counterparty.isin(job.get("netting_sets", {}))]
    largest = free.notional.astype(float).groupby(free.counterparty).sum().idxmax()
    swap = trades.iloc[0].to_dict() | {"trade_id": "N", "counterparty": largest, "direction": "pay_fixed"}
    swap |= {"notional": 1e5, "maturity": 7.5, "fixed_rate": 0.02} if book == "xva100" else {"notional": 1e8}

    bases = {seed: learned(written(root / f"base{seed}", source, job, trades, seed)) for seed in SEEDS}
    totals = {seed: on_training_paths(base) for seed, base in bases.items()}
    for case in cases:
        new_job, new_trades, names = varied(case, job, trades, swap)
        rows = []
        for seed, base in bases.items():
            whole = written(root / f"{case}{seed}", source, new_job, new_trades, seed)
            part = written(
                root / f"part_{case}{seed}", source, new_job, new_trades[new_trades.counterparty.isin(names)], seed
            )
            found = changes(base, base, [largest]) if case == "default" else changes(base, stored(part))
            before = {metric: own.mean() for metric, own in totals[seed].items()}
            # Every metric is proportional to the book, which gives a reference where a rerun would be all noise.
            after = (
                {m: (1 + TINY) * own for m, own in before.items()}
                if case == "tiny"
                else on_training_paths(learned(whole))
            )
            rows.append([(before[m], after[m].mean() - before[m], *mean_and_error(found[m])) for m in METRICS])
        for metric, (total, expected, value, error) in zip(METRICS, np.transpose(rows, (1, 2, 0)), strict=True):
            gaps = (value - expected) / abs(expected.mean())
            print(
                f"{case:11}{metric:4} {expected.mean() / total.mean():+9.3g} of the total; gap {gaps.mean():+7.1%} "
                f"of it (spread {gaps.std(ddof=1):.1%}), {((value - expected) / error).mean():+.1f} standard errors",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], sys.argv[2:] or CASES, Path(folder))
