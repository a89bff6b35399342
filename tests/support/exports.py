"""Three swaps with known values, and ways to save them as a desk would."""

import csv

import openpyxl
import pytest
import yaml

from xva_cluster import InputError
from xva_cluster._jobs.loading import load_job

COLUMNS = {
    "trade_id": ["T1", "T2", "T3"],
    "counterparty": ["Müller AG", "ACME", "ACME"],
    "currency": ["EUR", "USD", "EUR"],
    "notional": ["10000000", "500000", "2500000"],
    "direction": ["pay_fixed", "receive_fixed", "receive_fixed"],
    "fixed_rate": ["2.65%", "3.70%", "2.40%"],
    "start": ["2026-07-02", "2026-09-15", "2026-08-03"],
    "maturity": ["2033-07-02", "2031-09-15", "2036-08-03"],
    "fixed_frequency": ["1Y", "6M", "1Y"],
    "float_frequency": ["6M", "3M", "6M"],
    "spread": ["15bp", "25bp", "0bp"],
    "fixed_day_count": ["30/360", "ACT/360", "ACT/365F"],
    "index": ["EUR-EURIBOR-6M", "USD-SOFR", "EUR-ESTR"],
    "calendar": ["TARGET", "US", "TARGET"],
    "product": ["swap", "swap", "swap"],
}
NPVS = [186_460, -7_940, -94_254]
_RATES = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008}
_CREDIT = {"model": "curve", "hazard_rates": "2%", "recovery": 0.4}
JOB = {
    "as_of": "2026-06-30",
    "base_currency": "EUR",
    "trades": "t.csv",
    "pathwise": False,
    "simulation": {"paths": 256},
    "market": {
        "rates": {
            "EUR": _RATES | {"zero_rates": {"1Y": "2.0%", "10Y": "2.8%"}},
            "USD": _RATES | {"zero_rates": {"1Y": "3.6%", "10Y": "3.9%"}},
        },
        "fx": {"USD": {"spot": 0.85, "volatility": "8%"}},
        "credit": {"Müller AG": _CREDIT, "ACME": _CREDIT},
    },
}


def rows_of(cells=None, headers=None):
    """The table with some columns' cells replaced, added or (by None) removed, and some headers renamed."""
    columns = {name: values for name, values in (COLUMNS | (cells or {})).items() if values is not None}
    return [[(headers or {}).get(name, name) for name in columns], *map(list, zip(*columns.values(), strict=True))]


def rows_from(*trades):
    trades = [{"trade_id": f"T{k}", "counterparty": "ACME"} | trade for k, trade in enumerate(trades, 1)]
    header = list(dict.fromkeys(column for trade in trades for column in trade))
    return [header, *([trade.get(column, "") for column in header] for trade in trades)]


def trade(position, /, **changes):
    return {name: cells[position] for name, cells in COLUMNS.items() if name != "trade_id"} | changes


def save_csv(path, rows, delimiter=",", encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)


def save_workbook(path, sheets, epoch=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def save_job(folder, rows=None, market=None, **keys):
    """`market` replaces whole sections of the usual one."""
    folder.mkdir(parents=True, exist_ok=True)
    if rows:
        save_csv(folder / "t.csv", rows)
    sections = {name: section for name, section in (JOB["market"] | (market or {})).items() if section is not None}
    job = JOB | {"market": sections} | keys
    (folder / "job.yaml").write_text(yaml.safe_dump(job, allow_unicode=True, sort_keys=False), encoding="utf-8")
    return folder / "job.yaml"


def load(folder, rows=None, **keys):
    return load_job(save_job(folder, rows, **keys))


def refusal(folder, rows=None, **keys):
    with pytest.raises(InputError) as error:
        load(folder, rows, **keys)
    return str(error.value)


def values(loaded):
    return dict(zip(loaded.trades.ids, loaded.trades.checked.npv, strict=True))


def messages(loaded):
    return [flag["message"] for flag in loaded.flags]


def assert_clean(loaded):
    assert [values(loaded)[name] for name in COLUMNS["trade_id"]] == pytest.approx(NPVS, abs=0.5)
    assert len(loaded.trades.ids) == 3 and messages(loaded) == []
