"""Curves, spots, credit and CSAs from tables give the job that has them written in."""

import pytest

from tests.support.exports import JOB, load, refusal, rows_of, save_csv, save_job, save_workbook
from xva_cluster import run_job
from xva_cluster._jobs.loading import load_job

pytestmark = pytest.mark.usefixtures("no_report")
MODEL = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008}
WRITTEN = {
    "rates": JOB["market"]["rates"] | {"USD": MODEL | {"swap_rates": {"1Y": "3.6%", "10Y": "3.9%"}}},
    "indices": {"EURIBOR 6M": {"currency": "EUR", "zero_rates": {"2031-06-30": "2.7%"}}},
    "fx": {"USD": {"spot": 0.8, "volatility": "8%"}},
    "credit": {
        "Müller AG": {"model": "curve", "recovery": 0.4, "cds_spreads": {"1Y": "60bp", "5Y": "120bp"}},
        "ACME": {"model": "curve", "recovery": 0.25, "cds_spreads": {"5Y": "300bp"}},
    },
}
CSA = {"threshold_receive": 1e6, "threshold_pay": 1e6, "mta_pay": 5e4, "mpor_flows": "unpaid"}
TABLES = {
    "curves": [
        ["Curve", "Tenor", "Zero rate (%)", "Swap rate (%)"],
        ["EUR", "1Y", 2.0, ""],
        ["EUR", "10Y", 2.8, ""],
        ["USD", "1Y", "", 3.6],
        ["USD", "10Y", "N/A", 3.9],
        ["EURIBOR 6M", "30/06/2031", 2.7, ""],
    ],
    "spots": [["Pair", "Spot", "Vol", "Source"], ["EUR/USD", 1.25, "8%", "close"]],
    "credit": [["Name", "Recovery", "1Y (bp)", "5Y (bp)"], ["Müller AG", "40%", 60, 120], ["ACME", "25%", "", 300]],
    "csas": [["Netting set", "Cpty", "Threshold", "MTA pay", "mpor_flows"], ["ISDA", "ACME", "1m", "50k", "Unpaid"]],
}
BARE = {"rates": {"EUR": MODEL, "USD": MODEL}, "fx": None, "credit": None}


def with_tables(folder, market=None, **tables):
    for kind, rows in (TABLES | tables).items():
        save_csv(folder / f"{kind}.csv", rows)
    return {"rows": rows_of(), "market": BARE | (market or {}), "tables": {kind: f"{kind}.csv" for kind in TABLES}}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    sets = {"ISDA": {"counterparty": "ACME", "csa": CSA}}
    return load(tmp_path_factory.mktemp("written"), rows_of(), market=WRITTEN, netting_sets=sets).job


def test_tables_give_the_written_job_and_a_run_stands_without_them(tmp_path, written):
    run = run_job(save_job(tmp_path, **with_tables(tmp_path)), tmp_path / "run", workers=0)
    for kind in TABLES:
        (tmp_path / f"{kind}.csv").unlink()
    stored = load_job(run.path / "inputs" / "job.yaml").job
    assert stored.model_dump(exclude={"trades"}) == written.model_dump(exclude={"trades"})


@pytest.mark.parametrize("row", [["usd", 0.8, "8%"], ["eurusd", 1.25, "8%"], ["Usd/Eur", 0.8, "8%"]])
def test_a_spots_currency_may_be_in_any_case(tmp_path, written, row):
    loaded = load(tmp_path, **with_tables(tmp_path, spots=[["Name", "Spot", "Vol"], row]))
    assert loaded.job.market.fx == written.market.fx


def test_credit_by_pillar_in_a_workbook_and_an_override(tmp_path, written):
    keys = with_tables(tmp_path)
    rows = [
        ["Counterparty", "Tenor", "Spread (bp)", "Recovery"],
        ["Müller AG", "1Y", 60, 0.4],
        ["Müller AG", "5Y", 120, 0.4],
    ]
    save_workbook(tmp_path / "credit.xlsx", {"CDS": [*rows, ["ACME", None, 300, 0.9]]})
    overrides = ["tables.credit=credit.xlsx", "market.credit.ACME.recovery=0.25"]
    assert load_job(save_job(tmp_path, **keys), overrides).job.market == written.market


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"market": {"fx": JOB["market"]["fx"]}}, "spots.csv, row 2: market.fx.USD.spot is also given on line"),
        ({"curves": [*TABLES["curves"], ["EUR", "1Y", 2.1]]}, "row 7: market.rates.EUR.zero_rates.1Y is also given in"),
        (
            {"curves": [["curve", "tenor", "zero_rate"], ["EUR", "1Y", 2.1]]},
            "row 2, zero_rate '2.1': large for a decimal",
        ),
        ({"curves": [["curve", "tenor", "rate"], ["EUR", "1Y", "2%"]]}, "column 'rate': unknown (did you mean"),
        ({"spots": [["name", "spot"], ["GBPUSD", 1.3]]}, "a pair without the base currency"),
        ({"credit": [*TABLES["credit"][:2], ["ACME", "25%", 900, 50]]}, "credit.csv, row 3, market.credit.ACME.cds_"),
        ({"credit": [["name", "tenor", "spread"], ["ACME", "1Y", "n/a"]]}, "row 2, tenor '1Y': has no quote"),
        ({"csas": [["netting_set", "mta"], ["ACME", "N/A"]]}, "row 2, threshold: the row has no terms"),
        ({"csas": [["netting_set", "threshold_pay", "mta"], ["ACME", "N/A", 0]]}, "threshold of 0 or of infinity"),
        ({"csas": [["netting_set", "threshold"], ["ACME", -5]]}, "csas.csv, row 2, netting_sets.ACME.csa.threshold_"),
    ],
)
def test_a_problem_names_the_table_and_its_row(tmp_path, changes, cause):
    assert cause in refusal(tmp_path, **with_tables(tmp_path, **changes))
