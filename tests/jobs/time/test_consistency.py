"""Under the accurate rule every analysis sees the same integral, and no split of the work changes it."""

import numpy as np
import pytest

from tests.support.jobs import JOB, write_trades, xva
from tests.support.time_cases import CSAS, forward, put, swap, write_sets
from xva_cluster import open_run, run_job

pytestmark = pytest.mark.usefixtures("no_report")
SETS = {
    "plain": ([forward(77, 5e7), swap(3, 1.5), put(300, 110, exercise_frequency="3M")], None),
    "paid": ([swap(9, 1.5, notional=3e7), forward(200, -2e6)], CSAS["threshold"]),
    "minimum": ([forward(400), put(130, position="short")], CSAS["minimum"]),
}


def run_of(folder, sets=SETS, workers=0, **changes):
    job = write_sets(folder, sets, **{"simulation__paths": 1002} | changes)
    return run_job(job, folder / "run", workers=workers)


def cvas(summary):
    return {name: figures["cva"]["value"] for name, figures in summary["netting_sets"].items()}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("base"), metrics=["cva", "dva", "fca", "basel"])


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.ray)])
def test_blocks_and_workers_change_no_bit(base, tmp_path, workers):
    other = run_of(tmp_path, workers=workers, metrics=["cva", "dva", "fca", "basel"], simulation__block_paths=100)
    assert other.summary["netting_sets"] == base.summary["netting_sets"]
    assert other.table("exposure").equals(base.table("exposure"))


def test_an_added_counterparty_moves_no_other(base, tmp_path):
    added = [swap(5, 4, counterparty="0NEW", float_frequency="1M"), forward(3, counterparty="0NEW")]
    sets = SETS | {"new": (added, CSAS["one_way"])}
    other = run_of(tmp_path, sets, metrics=["cva", "dva", "fca"], market__credit__0NEW=JOB["market"]["credit"]["A"])
    assert cvas(other.summary).pop("new") > 0
    assert {name: cvas(other.summary)[name] for name in SETS} == cvas(base.summary)


@pytest.mark.parametrize("name", SETS)
def test_a_what_if_equals_a_full_rerun(base, tmp_path, name):
    new = [forward(20, 3e7), swap(11, 3, direction="receive_fixed")]
    write_trades(tmp_path / "new", [trade | {"trade_id": f"N{k}", "netting_set": name} for k, trade in enumerate(new)])
    assert xva("what-if", base.path, tmp_path / "new" / "trades.csv", "--out", tmp_path / "quote") == 0
    full = run_of(tmp_path, SETS | {name: ([*SETS[name][0], *new], SETS[name][1])}).summary
    assert cvas(open_run(tmp_path / "quote").summary) == pytest.approx(cvas(full), rel=1e-6)
    assert cvas(full)[name] != pytest.approx(cvas(base.summary)[name], rel=0.05)


def test_a_scenario_equals_a_full_rerun(base, tmp_path):
    scenarios = {"dollar": {"scale": {"market.fx.USD.spot": 1.05}}}
    found = run_of(tmp_path / "scenario", scenarios=scenarios).summary["scenarios"]["dollar"]["portfolio"]["cva"]
    full = run_of(tmp_path / "full", market__fx__USD__spot=1.05).summary["portfolio"]["cva"]
    assert found["value"] == pytest.approx(full["value"], rel=1e-6)
    assert found["change"] > 0.2 * base.summary["portfolio"]["cva"]["value"]


def test_allocated_shares_add_up_and_follow_each_trades_life(tmp_path):
    twins = {"twins": ([forward(50, 1e7), forward(50, 3e7), forward(500, 1e3)], None)}
    run = run_of(tmp_path, SETS | twins, metrics=["allocation"])
    table = run.table("allocation")
    assert table.groupby("netting_set")["cva"].sum().to_dict() == pytest.approx(cvas(run.summary), rel=1e-4)
    first, second, small = table.query("netting_set == 'twins'")["cva"]
    assert second == pytest.approx(3 * first, rel=1e-3) and 0 < small < first / 100


def test_partial_bumps_equal_whole_reruns(tmp_path):
    # A minimum transfer would turn the two methods' rounding into different calls.
    sets = {name: SETS[name] for name in ("plain", "paid")}
    parameters = ["market.rates.EUR.zero_rates", "market.fx.USD.spot", "market.credit.A.hazard_rates"]
    partial, whole = (
        run_of(tmp_path / method, sets, metrics=["sensitivities"], simulation__paths=1024, sensitivities=block)
        for method in ("partial", "benchmark")
        for block in [{"method": method, "parameters": parameters}]
    )
    np.testing.assert_allclose(
        partial.table("sensitivities")["value"], whole.table("sensitivities")["value"], rtol=0.01
    )


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    sets = SETS | {"margin": ([forward(250)], CSAS["unpaid"] | {"initial_margin": {"method": "gaussian"}})}
    changes = {"simulation": {"paths": 4096}, "validation": {"twin": {"times": ["2M"]}, "margin": {"times": []}}}
    changes |= {"market__credit__A": JOB["market"]["credit"]["A"], "margin__paths": 1024}
    return run_of(tmp_path_factory.mktemp("learned"), sets, metrics=["mva", "kva"], pathwise=True, **changes)


def test_learned_cva_and_mva_start_at_todays_and_the_loss_is_a_martingale(learned):
    today = learned.portfolio(0, learned.states(0, 1)).iloc[0]
    for metric in ("cva", "mva"):
        assert today[metric] == pytest.approx(learned.summary["portfolio"][metric]["value"], rel=1e-4)
    last = learned.summary["checks"]["martingale"][-1]
    assert abs(last["mean"]) < 4 * last["stderr"]


def test_the_twin_check_does_not_take_a_known_move_for_an_error(tmp_path):
    # In the last step the exposure is the move alone, and its mean is nearly a multiple of the FX rate.
    validation = {"twin": {"times": ["1.25"], "paths": 512}}
    changes = {"pathwise": True, "simulation": {"paths": 8192}, "validation": validation}
    run = run_of(tmp_path, {"unpaid": ([forward(547)], CSAS["unpaid"])}, **changes)
    (check,) = run.summary["validation"]["cva"]
    assert check["rmse_upper"] < 0.2 * check["norm"]


def test_wrong_way_risk_by_drift_starts_from_the_runs_own_figures(tmp_path):
    changes = {"market__credit__A": JOB["market"]["credit"]["A"], "market__correlations": [["credit.A", "fx.USD", 0.5]]}
    changes |= {"simulation__paths": 16384, "wrong_way": {"method": ["simulation", "drift"]}}
    sets = {"plain": ([forward(77, 5e7), forward(600)], None)}
    table = run_of(tmp_path, sets, metrics=["wrong_way", "fca"], **changes).table("wrong_way")
    rows = table[table["counterparty"] == "A"].set_index(["metric", "method"])
    for metric in ("cva", "fca"):
        drift = rows.loc[metric, "drift"]
        simulated = rows.loc[metric, "simulation"]
        assert drift["independent"] == pytest.approx(simulated["independent"], rel=0.01)
    assert rows.loc["cva", "drift"]["effect"] == pytest.approx(rows.loc["cva", "simulation"]["effect"], rel=0.2)
