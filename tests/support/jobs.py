"""Small jobs for tests, and the command line in this process."""

import copy
import sys
from unittest import mock

import pytest
import yaml

from xva_cluster._jobs.cli import main

HEADER = "trade_id,counterparty,currency,notional,direction,fixed_rate,start,maturity,fixed_frequency,float_frequency"
SWAPS = [
    "A1,A,EUR,1000000,pay_fixed,0.02,2025-02-03,2028-02-03,1Y,3M",
    "A2,A,USD,2000000,receive_fixed,0.04,2025-03-10,2027-03-10,6M,6M",
    "B1,B,EUR,3000000,receive_fixed,0.022,2025-01-15,2027-10-15,1Y,6M",
]
JOB = {
    "as_of": "2025-01-15",
    "base_currency": "EUR",
    "bank": "BANK",
    "trades": "trades.csv",
    "metrics": ["exposure", "cva"],
    "simulation": {"paths": 1024, "step": "3M", "seed": 7},
    "training": {"mode": "sync", "updates": 4},
    "validation": {"twin": {"times": [1], "inner": 8}},
    "market": {
        "rates": {
            "EUR": {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008, "zero_rates": 0.02},
            "USD": {"model": "hull_white", "mean_reversion": 0.05, "volatility": 0.011, "zero_rates": {"5Y": 0.04}},
        },
        "fx": {"USD": {"spot": 0.9, "volatility": 0.1}},
        "credit": {
            "BANK": {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4},
            "A": {
                "model": "cir",
                "intensity": 0.03,
                "mean_reversion": 0.5,
                "long_run": 0.04,
                "volatility": 0.15,
                "recovery": 0.4,
            },
            "B": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.3},
        },
        "correlations": [["rates.EUR", "rates.USD", 0.5], ["credit.A", "fx.USD", 0.3]],
    },
}


def write_job(folder, rows=SWAPS, header=HEADER, base=JOB, **changes):
    """A change is `section__key=value`; None removes the key."""
    job = copy.deepcopy(base)
    for dotted, value in changes.items():
        *parents, key = dotted.split("__")
        block = job
        for parent in parents:
            block = block.setdefault(parent, {})
        block[key] = value
        if value is None:
            del block[key]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "trades.csv").write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return folder / "job.yaml"


def xva(*arguments):
    """The exit status of the command."""
    with mock.patch.object(sys, "argv", ["xva", *map(str, arguments)]), pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code


def check_flags(summary):
    """Return the flags of the run's own checks. Small tests also draw flags with coarse grids and one-sided trades."""
    return [flag for flag in summary["flags"] if flag["check"] not in ("time grid", "trades")]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_trades(folder, trades, **changes):
    """As `write_job`, from a dictionary for each trade. They get ids, and by default the counterparty A."""
    trades = [{"trade_id": f"T{k}", "counterparty": "A"} | own for k, own in enumerate(trades)]
    header = list(dict.fromkeys(column for trade in trades for column in trade))
    rows = [",".join(str(trade.get(column, "")) for column in header) for trade in trades]
    return write_job(folder, rows, ",".join(header), **changes)
