"""An unknown export takes one pass of `xva check`, and one pasted block."""

import shutil
from pathlib import Path

import pytest
import yaml

from tests.support.exports import assert_clean, load, refusal, rows_from, rows_of, save_csv, save_job, trade, values
from tests.support.jobs import xva
from xva_cluster import open_run, run_job
from xva_cluster._jobs.config.trades import rows as trade_rows
from xva_cluster._jobs.config.trades import summary as trade_summary
from xva_cluster._jobs.loading import load_job

pytestmark = pytest.mark.usefixtures("no_report")
GERMAN = {
    "trade_id": "Geschäft",
    "counterparty": "Partner: Name",
    "currency": "Whg",
    "notional": "Volumen",
    "direction": "Richtung",
    "fixed_rate": "Kupon (%)",
    "start": "Beginn",
    "maturity": "Ende",
    "fixed_frequency": "Periode fest",
    "float_frequency": "Periode variabel",
    "spread": "Marge (bp)",
    "fixed_day_count": "Usance",
    "index": "Referenz",
    "calendar": "Kalender",
}
BARE = {"fixed_rate": [2.65, 3.7, 2.4], "spread": [15, 25, 0], "product": None}


def pasted(message):
    return yaml.safe_load(message[message.index("\ninput:\n") :])


def test_the_printed_mapping_reads_an_export_with_no_known_header_and_keeps_its_units(tmp_path):
    rows = rows_of(BARE, GERMAN)
    block = pasted(refusal(tmp_path, rows, input={"encoding": "utf-8"}))
    assert block["input"] == {"encoding": "utf-8", "columns": {header: name for name, header in GERMAN.items()}}
    assert_clean(load(tmp_path, rows, **block))


def test_what_cannot_be_guessed_is_left_as_a_comment(tmp_path):
    rows = rows_of({"direction": ["Zahler", "Empfänger", "Empfänger"], "Kündigung": ["", "2028-09-15", ""]})
    message = refusal(tmp_path, rows)
    assert "# Zahler: pay_fixed or receive_fixed" in message and "# Kündigung: a trade column" in message
    assert pasted(message) == {"input": None}
    words = {"direction": {"zahler": "pay_fixed", "Empfänger": "Rec"}}
    options = {"values": words, "columns": {"Kündigung": "unsupported"}, "skip_unsupported": True}
    assert list(values(load(tmp_path, rows, input=options))) == ["T1", "T3"]
    assert_clean(load(tmp_path, rows, input={"values": words, "ignore_columns": "Kündigung"}))


def test_no_mapping_is_proposed_without_a_unit_that_the_header_seems_to_give(tmp_path):
    rows = rows_of({"notional": [10000, 500, 25000]}, {"notional": "Volumen in TEUR"})
    message = refusal(tmp_path, rows)
    assert "# Volumen in TEUR: notional, with the header's unit" in message and pasted(message) == {"input": None}


def test_a_mapping_can_give_a_unit_and_wins_over_our_own_names(tmp_path):
    rows = rows_of({"spread": ["9%"] * 3, "Marge": [15, 25, 0], "notional": [10, 0.5, 2.5]}, {"notional": "Size"})
    options = {"columns": {"Marge": "spread (bp)", "Size": "notional (m)"}, "ignore_columns": ["spread"]}
    assert_clean(load(tmp_path, rows, input=options))
    options["columns"]["Marge"] = "sprad"
    assert "input.columns.Marge: 'sprad' is not a trade column; did you mean spread" in refusal(tmp_path, input=options)


@pytest.mark.parametrize("batch", [40_000, 7])
def test_every_kind_of_problem_comes_once_with_its_count(tmp_path, monkeypatch, batch):
    for module in (trade_rows, trade_summary):
        monkeypatch.setattr(module, "BATCH_TRADES", batch)
    faults = [{"counterparty": "NOBODY"}, {"notional": "much"}, {"direction": "up"}, {"start": "2026-04-02"}]
    rows = rows_from(*(trade(0, Basis="ACT/360", **fault) for fault in faults * 10))
    lines = refusal(tmp_path, rows).partition("\nCheck this block")[0].splitlines()
    assert len(lines) == 6 and sum("[10 in all: also row" in line for line in lines) == 4
    assert "'Basis'" in lines[0] and lines[-1].endswith("the fixing of EUR-EURIBOR-6M on 2026-03-31")


def test_a_desks_export_runs_after_one_pasted_block(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parents[2] / "data" / "desk_export", tmp_path / "desk")
    job = folder / "job.yaml"
    assert xva("check", job) == 2
    message = capsys.readouterr().err
    job.write_text(job.read_text() + message[message.index("\ninput:\n") :])
    assert xva("run", job, "--out", folder / "run", "--workers", 0, "--set", "simulation.paths=256") == 0
    run = open_run(folder / "run")
    (flag,) = run.summary["flags"]  # the export has no day count for this trade's fixed leg
    assert "'CCS-3001', receive_day_count: is empty" in flag["message"]
    assert list(run.summary["skipped"]) == ["CAP-6004"] and run.summary["size"]["trades"] == 37

    # Two of its trades in our own terms.
    terms = {"counterparty": "Helios Retail SpA", "currency": "EUR", "notional": 8e7, "calendar": "TARGET"}
    terms |= {"start": "2025-01-14", "frequency": "6M", "index": "EUR-EURIBOR-6M"}
    swap = terms | {
        "maturity": "2040-01-14",
        "direction": "receive_fixed",
        "fixed_rate": 0.0261,
        "day_count": "ACT/360",
    }
    floor = terms | {"maturity": "2032-01-14", "product": "floor", "position": "long", "floor_rate": 0}
    save_csv(folder / "ours.csv", rows_from(swap, floor))
    ours = values(load_job(job, ["trades=ours.csv", "netting_sets={}"]))
    npvs = run.table("npv").set_index("trade_id")["npv"]
    assert [npvs["IRS-1004"], npvs["FLR-6003"]] == pytest.approx(list(ours.values()), rel=1e-9)


def test_a_book_in_two_files_is_stored_whole_and_takes_a_what_if(tmp_path):
    header, first, second, third = rows_of({"notional": ["10.000.000,00", "500000", "2500000"]})
    save_csv(tmp_path / "a.csv", [["Deal ID", *header[1:]], [cell.replace("2.65", "2,65") for cell in first]], ";")
    save_csv(tmp_path / "b.csv", [header, second])
    save_csv(tmp_path / "new.csv", [header, third])
    base = run_job(save_job(tmp_path, trades=["a.csv", "b.csv"]), tmp_path / "run", workers=0)
    assert list(values(load_job(base.path / "inputs" / "job.yaml"))) == ["T1", "T2"]
    assert xva("cashflows", tmp_path / "job.yaml", "T2") == 0
    assert xva("what-if", base.path, tmp_path / "new.csv", "--out", tmp_path / "quote", "--strict") == 0
    whole = run_job(save_job(tmp_path / "whole", rows_of()), tmp_path / "whole" / "run", workers=0).summary
    for metric in ("npv", "cva"):
        found = open_run(tmp_path / "quote").summary["portfolio"][metric]["value"]
        assert found == pytest.approx(whole["portfolio"][metric]["value"], rel=1e-6)
