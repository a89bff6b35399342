"""What-if against a full run with the new trades in the book."""

import numpy as np
import pytest

from tests.support.jobs import HEADER, JOB, SWAPS, contents, write_job, xva
from tests.support.shared import ORE_CASES
from xva_cluster import InputError, open_run, run_job

COLUMNS = HEADER + ",netting_set"
ROWS = [f"{swap}," for swap in SWAPS]
NEW = {
    "to a margined set": "N1,B,USD,2000000,pay_fixed,0.04,2025-02-11,2027-02-11,6M,3M,",
    "to a new set": "N1,A,EUR,2000000,pay_fixed,0.02,2025-02-11,2027-02-11,6M,3M,A2",
    "with a new name": "N1,AA,EUR,2000000,pay_fixed,0.02,2025-02-11,2027-02-11,6M,3M,",
    "past the last date": "N1,A,EUR,2000000,receive_fixed,0.02,2025-02-11,2032-02-11,6M,3M,",
}
SETTINGS = {
    "metrics": ["cva", "dva", "fca"],
    "funding__borrow_spread": 0.01,
    "market__credit__AA": JOB["market"]["credit"]["A"],
    "netting_sets": {"B": {"csa": {"threshold_receive": 20000, "mta_receive": 5000}}},
    "validation__twin__times": [],
}


def run_of(folder, rows, **changes):
    return run_job(write_job(folder, rows, COLUMNS, **SETTINGS | changes), folder / "run", workers=0)


def what_if(base, folder, *rows):
    (folder / "new.csv").write_text("\n".join([COLUMNS, *rows]))
    return xva("what-if", base.path, folder / "new.csv", "--out", folder / "what_if")


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("base"), ROWS, pathwise=False)


@pytest.fixture(scope="module")
def funding_capital(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("stack"), ROWS, metrics=["kva"], simulation__paths=4096)


@pytest.mark.parametrize("trade", NEW)
def test_the_plain_adjustments_are_those_of_a_full_run(base, tmp_path, trade):
    before = contents(base.path)
    assert what_if(base, tmp_path, NEW[trade]) == 0
    found = open_run(tmp_path / "what_if")
    full = run_of(tmp_path, [*ROWS, NEW[trade]], pathwise=False)
    assert contents(base.path) == before
    for level in ("counterparties", "netting_sets"):
        assert found.summary[level].keys() == full.summary[level].keys()
    pairs = [(found.summary["netting_sets"][name], own) for name, own in full.summary["netting_sets"].items()]
    for own, expected in [*pairs, (found.summary["portfolio"], full.summary["portfolio"])]:
        for metric, figure in expected.items():
            assert {key: own[metric][key] for key in figure} == pytest.approx(figure, rel=1e-9)
    price = sum(full.summary["portfolio"][m]["value"] - base.summary["portfolio"][m]["value"] for m in ("cva", "fca"))
    assert found.summary["what_if"]["ftp"]["value"] == pytest.approx(price, rel=1e-9)
    exposure = found.table("exposure")
    after = exposure.merge(full.table("exposure"), on=["netting_set", "time"])
    assert len(after) == len(exposure) and (after["pfe_x"] != after["base_pfe"]).any()
    np.testing.assert_array_equal(after["pfe_x"], after["pfe_y"])
    assert exposure["base_epe"].sum() == pytest.approx(
        base.table("exposure").query("netting_set in @exposure.netting_set")["epe"].sum()
    )
    assert found.table("npv")["trade_id"].tolist() == ["N1"] and (found.path / "report.html").exists()


@pytest.mark.parametrize("trade", ["to a margined set", "with a new name"])
def test_the_stack_agrees_with_a_full_run(funding_capital, tmp_path, trade):
    """The trade is so large that the run without it is far outside the tolerance."""
    row = NEW[trade].replace("2000000", "40000000")
    assert what_if(funding_capital, tmp_path, row) == 0
    found = open_run(tmp_path / "what_if").summary
    full = run_of(tmp_path, [*ROWS, row], metrics=["kva"], simulation__paths=4096).summary["portfolio"]
    for metric in ("fva", "kva", "ec"):
        figure = found["portfolio"][metric]
        tolerance = 3 * np.hypot(figure["stderr"], full[metric]["stderr"])
        change = full[metric]["value"] - funding_capital.summary["portfolio"][metric]["value"]
        assert abs(figure["value"] - full[metric]["value"]) < tolerance < abs(change) / 2, metric
        assert figure["change"] == pytest.approx(change, abs=tolerance), metric
    changes = [found["portfolio"][metric]["change"] for metric in ("cva", "fva", "kva")]
    assert found["what_if"]["ftp"]["value"] == pytest.approx(sum(changes)) and all(changes)


def test_trades_that_cancel_cost_nothing(funding_capital, tmp_path):
    trade = NEW["to a margined set"]
    assert what_if(funding_capital, tmp_path, trade, trade.replace("N1", "N2").replace("pay_", "receive_")) == 0
    assert open_run(tmp_path / "what_if").summary["what_if"]["ftp"] == {"value": 0, "stderr": 0}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (ROWS[0], "new.csv, row 2, trade_id 'A1': is already in the run's book"),
        (NEW["to a new set"].replace(",A2", ",B"), "row 2, netting_set 'B': belongs to another counterparty"),
        (NEW["with a new name"].replace("AA", "Z"), "row 2, counterparty 'Z': unknown"),
        (NEW["with a new name"].replace("2000000", "much"), "new.csv, row 2, notional"),
        (NEW["past the last date"], "simulation.horizon: 7.2"),
    ],
)
def test_bad_trades_are_refused(funding_capital, tmp_path, capsys, row, cause):
    assert what_if(funding_capital, tmp_path, row) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "what_if").exists()


def test_folders_are_not_mixed_up(base, tmp_path, capsys):
    assert what_if(base, tmp_path, NEW["to a new set"]) == 0
    assert what_if(base, tmp_path, NEW["with a new name"]) == 2
    assert xva("what-if", base.path, tmp_path / "new.csv", "--out", base.path) == 2
    assert capsys.readouterr().err.count("holds a different job") == 2
    with pytest.raises(InputError, match="use its base run"):
        open_run(tmp_path / "what_if").states(1)


def test_the_same_file_read_another_way_is_another_what_if(base, tmp_path, capsys):
    assert what_if(base, tmp_path, NEW["to a new set"]) == 0
    assert "A2 is a new netting set" in capsys.readouterr().out
    again = ["what-if", base.path, tmp_path / "new.csv", "--out", tmp_path / "what_if"]
    assert xva(*again, "--set", "input.rate_unit=percent") == 2
    assert "way of reading the trades" in capsys.readouterr().err


def test_an_edited_base_is_refused(tmp_path, capsys):
    base = run_of(tmp_path, ROWS, pathwise=False)
    (job := base.path / "inputs/job.yaml").write_text(job.read_text().replace("0.008", "0.009"))
    assert what_if(base, tmp_path, NEW["to a new set"]) == 2
    assert "edited since the run (in market.rates.EUR.volatility)" in capsys.readouterr().err


def test_another_counterpartys_csa_need_not_name_it(tmp_path):
    base = run_of(tmp_path, [*ROWS[:2], ROWS[2] + "ISDA"], pathwise=False, netting_sets={"ISDA": {"csa": {}}})
    assert what_if(base, tmp_path, NEW["to a new set"]) == 0


def test_an_ore_book_keeps_its_own_units(tmp_path):
    credit = dict.fromkeys(["BANK", "CP_A"], JOB["market"]["credit"]["B"])
    settings = {"trades": str(ORE_CASES / "single_swap/portfolio.xml"), "input__rate_unit": "percent"}
    job = write_job(tmp_path, market__credit=credit, market__correlations=None, pathwise=False, **settings)
    base = run_job(job, tmp_path / "run", workers=0)
    assert what_if(base, tmp_path, "N1,CP_A,EUR,1000000,pay_fixed,2.1,2025-02-11,2027-02-11,6M,3M,") == 0
    found = open_run(tmp_path / "what_if")
    assert found.summary["portfolio"]["npv"]["change"] == pytest.approx(found.table("npv")["npv"][0])
