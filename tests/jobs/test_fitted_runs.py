"""Fitted options in scenarios, bumps, what-ifs, resumed runs and on workers."""

import numpy as np
import pytest

from tests.support import fitted_cases as cases
from tests.support.fitted_cases import CALL, MAX_CALL, MIN_PUT, PUT, apart, by, run
from tests.support.jobs import xva
from xva_cluster import open_run, run_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.runs.split import Split

MARGINED = {"netting_sets": {"A": {"csa": {"initial_margin": {"method": "schedule"}}}}}


def test_scenarios_and_bumps_refit_on_the_same_random_numbers(tmp_path):
    job = {
        "metrics": ["cva", "sensitivities"],
        "sensitivities": {"parameters": ["market.equities.X.spot"]},
        "scenarios": {
            "up": {"scale": {"market.equities.X.spot": 1.02}},
            "other": {"scale": {"market.equities.Y.spot": 2}},
        },
    }
    job["scenarios"]["gone"] = {"default": "A"}
    wanted = run(tmp_path / "a", [CALL], **job)
    found = run(tmp_path / "b", [CALL], **job, **by("regression", [CALL]))
    exact, up = (own.summary["scenarios"]["up"]["portfolio"] for own in (wanted, found))
    assert abs(up["npv"]["change"] - exact["npv"]["change"]) < 4 * up["npv"]["change_stderr"] < up["npv"]["stderr"]
    assert up["cva"]["change"] == pytest.approx(exact["cva"]["change"], rel=0.02)
    other, gone = (found.summary["scenarios"][name]["portfolio"] for name in ("other", "gone"))
    assert other["npv"]["change"] == other["npv"]["change_stderr"] == other["cva"]["change"] == 0
    assert gone["default_loss"]["value"] == pytest.approx(0.6 * gone["npv"]["value"], rel=1e-5)
    np.testing.assert_allclose(*(own.table("sensitivities")["value"] for own in (found, wanted)), rtol=0.02)


def test_a_what_if_agrees_with_running_the_whole_book(tmp_path):
    held = [MAX_CALL, MIN_PUT | {"counterparty": "B", "expiry": 0.6}]
    new = [MAX_CALL | {"trade_id": "new", "strike": 110, "position": "short"}]
    base = run(tmp_path / "base", held)
    whole = run(tmp_path / "whole", held + new)
    cases.job(tmp_path / "new", new)
    assert not xva("what-if", base.path, tmp_path / "new" / "trades.csv", "--out", tmp_path / "out")
    found = open_run(tmp_path / "out")
    for metric in ("npv", "cva"):
        own = found.summary["portfolio"][metric]
        wanted = whole.summary["portfolio"][metric]
        assert (own["value"], own["stderr"]) == pytest.approx((wanted["value"], wanted["stderr"]), rel=1e-4)
    row = whole.table("npv").iloc[-1]
    npv = found.summary["portfolio"]["npv"]
    assert (npv["change"], npv["change_stderr"]) == pytest.approx((row["npv"], row["npv_stderr"]), rel=1e-4)
    assert set(found.table("valuation")["trade_id"]) == set(found.table("npv")["trade_id"]) == {"new"}


def test_a_resumed_run_refits_only_what_is_lost_and_its_cva_can_be_read(tmp_path):
    first = run(tmp_path, [MAX_CALL, MIN_PUT], pathwise=True, validation__twin__times=[])
    lost, kept = sorted((first.path / "models" / "value").iterdir())
    cube = first.paths()["value"].values
    written = kept.stat().st_mtime_ns
    lost.write_bytes(b"damaged")
    again = run_job(tmp_path / "job.yaml", first.path, workers=0)
    assert kept.stat().st_mtime_ns == written and lost.stat().st_size > 100
    assert again.summary["portfolio"] == first.summary["portfolio"]
    np.testing.assert_array_equal(again.paths()["value"], cube)
    states = again.states(0.5, 50)
    np.testing.assert_allclose(again.cva(0.5, states.drop(columns="value.A")), again.cva(0.5, states), rtol=1e-3)


def test_a_book_in_parts_gives_the_same_figures(tmp_path, monkeypatch):
    trades = apart([MAX_CALL, CALL, MAX_CALL | {"strike": 80}, MIN_PUT])
    job = {"simulation__store_cube": False, "netting_sets": {name: {"csa": {}} for name in ("N0", "N3")}}
    whole = run(tmp_path / "whole", trades, **job)
    monkeypatch.setattr("xva_cluster._jobs.runs.split._USUAL_BUDGET", 450 * 10**6)
    assert len(Split.of(load_job(tmp_path / "whole" / "job.yaml")).parts) == 4
    for name, own in run(tmp_path / "parts", trades, **job).summary["netting_sets"].items():
        assert own["cva"] == pytest.approx(whole.summary["netting_sets"][name]["cva"], rel=1e-5)


def test_initial_margin_is_refused_only_in_the_options_own_set(tmp_path):
    with pytest.raises(InputError, match=r"initial_margin.*trade 'T1' is fitted"):
        load_job(cases.job(tmp_path, [PUT, MAX_CALL], **MARGINED))
    trades = [PUT, MAX_CALL | {"counterparty": "B"}]
    small = {"validation__margin__times": [], "margin__paths": 1024}
    found = run(tmp_path / "a", trades, **MARGINED, **small)
    plain = run(tmp_path / "b", trades)
    assert found.summary["counterparties"]["B"]["cva"] == pytest.approx(plain.summary["counterparties"]["B"]["cva"])


@pytest.mark.ray
def test_two_workers_fit_together(tmp_path):
    trades = [MAX_CALL, MIN_PUT, CALL]
    methods = {"max_call": "network", "equity_option": "gaussian_process"}
    result = run(tmp_path, apart(trades), workers=2, valuation__products=methods, training__mode="hogwild")
    today, misfits = cases.misfits(result, trades, [1, 3])
    npv = result.table("npv")
    assert (abs(npv["npv"] - today) < 4 * npv["npv_stderr"] + 1e-6).all()
    assert misfits.max() < 0.02
