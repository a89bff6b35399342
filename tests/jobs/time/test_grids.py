"""Which grid and rule a job gets, and the flags on one that is too coarse."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import time_oracle as oracle
from tests.support.jobs import contents, write_trades, xva
from tests.support.time_cases import CSAS, day, forward, put, swap, write_sets
from xva_cluster import InputError, open_run, run_job

pytestmark = pytest.mark.usefixtures("no_report")
MIXED = {"A": ([forward(77, 5e7), swap(0, 20, notional=1e5)], None)}
RELEASED = Path(__file__).parents[2] / "data" / "formats" / "1" / "default_grid"


def run_of(folder, sets=MIXED, **simulation):
    return run_job(write_sets(folder, sets, simulation={"paths": 512} | simulation), folder / "run", workers=0)


def quote(base, folder, trade):
    write_trades(folder / "new", [trade | {"trade_id": "NEW"}])
    assert xva("what-if", base, folder / "new" / "trades.csv", "--out", folder / "quote") == 0
    return open_run(folder / "quote")


def dates(run):
    return run.table("exposure")["date"].astype(str).unique().tolist()


def test_the_default_grid_keeps_every_quarterly_date_and_is_the_same_for_any_book(tmp_path):
    default = dates(run_of(tmp_path / "default"))
    assert default[:3] == [day(0), day(1), day(2)]
    assert set(dates(run_of(tmp_path / "quarterly", step="3M"))) < set(default)
    short = dates(run_of(tmp_path / "short", {"A": ([forward(100)], None)}))
    assert short == default[: len(short)] and short[-2] < day(100) <= short[-1]
    assert dates(run_of(tmp_path / "horizon", horizon="50D")) == [
        *(date for date in default if date < day(50)),
        day(50),
    ]


def test_times_may_be_tenors_dates_and_years_in_any_order(tmp_path):
    run = run_of(tmp_path, times=["1M", "1W", "2027-03-15", 0, 2])
    assert dates(run) == ["2026-06-30", "2026-07-07", "2026-07-30", "2027-03-15", "2028-06-29"]
    assert run.summary["size"]["rule"] == "accurate"
    assert any("run past the last simulated date" in note for note in run.summary["notes"])


@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"times": ["1Y", "12M"]}, "12M and 1Y are the same time"),
        ({"times": ["2026-01-01", "1Y"]}, "2026-01-01 is before today"),
        ({"times": [0]}, "the first of the times after today"),
        ({"times": []}, "simulation.times"),
        ({"times": ["1Y"], "step": "3M"}, "times is the whole grid"),
        ({"times": ["1Y"], "horizon": "2Y"}, "times is the whole grid"),
        ({"rule": "midpoint"}, "end_of_step"),
    ],
)
def test_a_bad_grid_is_refused(tmp_path, simulation, message):
    with pytest.raises(InputError, match=message):
        run_of(tmp_path, **simulation)


def test_the_same_dates_and_rule_give_the_same_bits_however_they_are_asked_for(tmp_path):
    sets = {"A": ([forward(300), swap(5, 0.9)], CSAS["minimum"])}
    times = ["3M", "6M", "9M", "1Y"]
    figures = [
        run_of(tmp_path / str(number), sets, **simulation).summary["netting_sets"]
        for number, simulation in enumerate(
            [
                {"step": "3M"},
                {"times": times, "rule": "end_of_step"},
                {"step": "3M", "rule": "accurate"},
                {"times": times},
            ]
        )
    ]
    assert figures[0] == figures[1] != figures[2] == figures[3]


def test_a_short_trade_is_flagged_beside_a_long_one(tmp_path, capsys):
    (flag,) = run_of(tmp_path, step="3M").summary["flags"]
    assert flag["trades"] == ["T0"] and flag["value"] == 1 and "T0 (-100%)" in flag["message"]
    assert xva("check", tmp_path / "job.yaml") == 0
    assert "T0 (-100%)" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("trade", [oracle.forward(0.5), oracle.forward(2.0), oracle.forward(2.01), oracle.call(1.2)])
def test_the_flag_gives_the_size_of_the_error(tmp_path, trade):
    simulation = {"paths": 32768, "step": "3M", "antithetic": True}
    job = write_trades(tmp_path, [oracle.row_of(trade)], base=oracle.JOB, simulation=simulation)
    summary = run_job(job, tmp_path / "run", workers=0).summary
    error = summary["portfolio"]["cva"]["value"] / oracle.adjustments([trade])["cva"] - 1
    (flag,) = summary["flags"]
    assert flag["value"] == pytest.approx(abs(error), abs=0.02)
    assert f"T0 ({np.sign(error) * flag['value']:+.0%})" in flag["message"]


@pytest.mark.parametrize(
    ("trade", "csa", "simulation", "words"),
    [
        (swap(0, 20), CSAS["paid"], {"step": "3M"}, "too coarse for the margin period of A"),
        (put(7300, 150, exercise_frequency="1Y"), None, {"step": "3M"}, "settles at exercise"),
        (swap(20, 0.5), None, {"times": ["1Y"]}, "T0 (-"),
        (put(60), CSAS["unpaid"], {"step": "3M", "rule": "accurate"}, "first step is too long for T0"),
        (put(552, 120, exercise_frequency="3M"), CSAS["paid"], {}, "Under a CSA, a Bermudan option"),
    ],
)
def test_other_coarse_grids_are_flagged(tmp_path, trade, csa, simulation, words):
    flags = run_of(tmp_path, {"A": ([trade], csa)}, **simulation).summary["flags"]
    assert [flag["trades"] for flag in flags if words in flag["message"]] == [["T0"]]


@pytest.mark.parametrize("simulation", [{"step": "1W"}, {"step": "3M", "rule": "accurate"}])
def test_a_grid_that_is_fine_enough_is_not_flagged(tmp_path, simulation):
    assert run_of(tmp_path, {"A": ([forward(400), swap(0, 3)], CSAS["paid"])}, **simulation).summary["flags"] == []


def test_a_quote_is_flagged_for_its_own_trades(tmp_path):
    base = run_of(tmp_path, {"A": ([swap(0, 20, notional=1e10)], None)}, step="3M")
    assert base.summary["flags"] == []
    (flag,) = quote(base.path, tmp_path, forward(77)).summary["flags"]
    assert flag["trades"] == ["NEW"] and "NEW (-100%)" in flag["message"]


def test_a_run_that_release_0_1_0_gave_its_default_grid_keeps_it(tmp_path):
    stored = shutil.copytree(RELEASED, tmp_path / "stored")
    before = contents(stored)
    run = run_job(stored / "inputs" / "job.yaml", stored, workers=0)
    assert contents(stored) == before
    assert run.cva(0, run.states(0, 1))["A"][0] == pytest.approx(run.summary["portfolio"]["cva"]["value"], rel=1e-4)
    assert run.cva("9M", run.states("9M", 8))["A"].max() > 0

    found = quote(stored, tmp_path, forward(77, netting_set="A"))
    assert dates(found) == dates(run)
    assert found.summary["portfolio"]["cva"]["change"] == pytest.approx(0, abs=1e-3)  # as that grid misses the trade
    assert [flag["trades"] for flag in found.summary["flags"]] == [["NEW"]]

    (stored / "summary.json").unlink()
    resumed = run_job(stored / "inputs" / "job.yaml", stored, workers=0)
    assert resumed.summary["portfolio"] == run.summary["portfolio"] and resumed.summary["size"]["rule"] == "end_of_step"
    with pytest.raises(InputError, match=r"differs in simulation\.step"):
        run_job(stored / "inputs" / "job.yaml", stored, workers=0, overrides={"simulation.rule": "accurate"})


def test_even_steps_give_the_numbers_of_release_0_1_0(tmp_path):
    again = run_job(RELEASED / "inputs" / "job.yaml", tmp_path, workers=0, overrides={"simulation.step": "3M"})
    for metric, figure in open_run(RELEASED).summary["portfolio"].items():
        assert again.summary["portfolio"][metric]["value"] == pytest.approx(figure["value"], rel=1e-5)
