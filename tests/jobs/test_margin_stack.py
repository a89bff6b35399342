"""MVA among the learned processes, in scenarios, in what-if and in the report."""

import numpy as np
import pytest

from tests.support.jobs import HEADER, SWAPS, write_job, xva
from xva_cluster import open_run, run_job

CSA = {
    "mpor_flows": "unpaid",
    "threshold_receive": 1e9,
    "threshold_pay": 1e9,
    "initial_margin": {"direction": "pay_only"},
}
NEW = "N,A,EUR,2000000,pay_fixed,0.02,2025-02-11,2027-02-11,6M,3M"
SETTINGS = {
    "metrics": ["kva"],
    "simulation__paths": 4096,
    "funding": {"borrow_spread": 0.05, "use_capital": False},
    "netting_sets": {"A": {"csa": CSA}},
}
UNCHECKED = SETTINGS | {"validation": {"twin": {"times": []}, "margin": {"times": []}}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("margin")
    scenarios = {
        "zero": {"scale": {"market.rates.*.volatility": 1}},
        "funding": {"scale": {"funding.borrow_spread": 2}},
    }
    scenarios["volatile"] = {"scale": {"market.rates.*.volatility": 1.5}}
    job = write_job(folder, **SETTINGS, scenarios=scenarios, margin={"compare": ["gaussian", "schedule"]})
    assert xva("run", job, "--out", folder / "run", "--workers", 0) == 0
    return open_run(folder / "run")


def test_the_learned_mva_is_the_sum_along_paths_and_the_loss_stays_a_martingale(run):
    mva = run.summary["portfolio"]["mva"]
    learned = run.table("profiles").query("metric == 'mva'")["mean"].to_numpy()
    assert learned[0] == pytest.approx(mva["value"], rel=1e-4) and learned[-1] == 0
    assert run.summary["validation"]["mva"][0]["rmse_upper"] < 0.03 * mva["value"]
    # Leaving out the cost of margin would make the loss drift by the whole MVA.
    last = run.summary["checks"]["martingale"][-1]
    assert abs(last["mean"]) < 4 * last["stderr"] < mva["value"] / 2
    assert run.portfolio(0, run.states(0, 1))["mva"][0] == pytest.approx(mva["value"], rel=1e-3)


@pytest.mark.usefixtures("no_report")
def test_mva_is_a_source_of_funds(tmp_path):
    """With no defaults and a value that stays above the reserves, FVA falls by the funding cost of the MVA."""
    settings = UNCHECKED | {
        "market__credit__A": {"model": "curve", "hazard_rates": 0, "recovery": 0.4},
        "market__correlations": None,
    }
    rows = ["S,A,EUR,1000000,receive_fixed,0.2,2025-01-15,2028-01-15,3Y,3M"]
    covered, bare = (
        run_job(
            write_job(tmp_path / str(k), rows, **settings | {"netting_sets": {"A": {"csa": own}}}),
            tmp_path / f"run{k}",
            workers=0,
        )
        for k, own in enumerate((CSA, CSA | {"initial_margin": {"direction": "receive_only"}}))
    )
    profile = covered.table("profiles").query("metric == 'mva'")
    expected = 0.05 * (profile["mean"] * np.exp(-0.07 * profile["time"]) * profile["time"].diff()).sum()
    assert bare.summary["portfolio"]["fva"]["value"] - covered.summary["portfolio"]["fva"]["value"] == pytest.approx(
        expected, rel=0.05
    )


def test_scenarios_move_mva_as_they_should(run):
    changes = {name: own["portfolio"]["mva"]["change"] for name, own in run.summary["scenarios"].items()}
    mva = run.summary["portfolio"]["mva"]["value"]
    assert all(own["change"] == 0 for own in run.summary["scenarios"]["zero"]["portfolio"].values())
    assert changes["funding"] == pytest.approx(mva, rel=1e-5) and changes["volatile"] == pytest.approx(
        mva / 2, rel=0.05
    )


@pytest.mark.usefixtures("no_report")
def test_mva_is_in_the_funds_transfer_price(run, tmp_path):
    (tmp_path / "new.csv").write_text(f"{HEADER}\n{NEW}\n")
    assert xva("what-if", run.path, tmp_path / "new.csv", "--out", tmp_path / "what_if") == 0
    found = open_run(tmp_path / "what_if").summary
    full = run_job(write_job(tmp_path, [*SWAPS, NEW], **UNCHECKED), tmp_path / "run", workers=0).summary["portfolio"]
    assert found["portfolio"]["mva"]["value"] == pytest.approx(full["mva"]["value"], rel=1e-4)
    assert abs(found["portfolio"]["fva"]["value"] - full["fva"]["value"]) < 3 * full["fva"]["stderr"]
    changes = [found["portfolio"][metric]["change"] for metric in ("cva", "fva", "kva", "mva")]
    assert found["what_if"]["ftp"]["value"] == pytest.approx(sum(changes)) and changes[3] > 0


def test_the_methods_are_compared_in_the_summary_and_the_report(run):
    errors = {name: own["errors"][0] for name, own in run.summary["margin"]["methods"].items()}
    assert errors["network"]["rmse_upper"] < 0.03 * errors["network"]["norm"] < errors["schedule"]["rmse"]
    page = (run.path / "report.html").read_text()
    assert all(text in page for text in ("Initial margin", "No collateral", "Backtest", "gaussian", "schedule"))


@pytest.mark.usefixtures("no_report")
def test_a_first_trade_under_a_waiting_csa_has_its_mva(tmp_path):
    sets = {"A": {"csa": {"initial_margin": {"posted_today": 0}}}}
    job = write_job(tmp_path, SWAPS[2:], metrics=["cva", "mva"], pathwise=False, netting_sets=sets)
    base = run_job(job, tmp_path / "run", workers=0)
    (tmp_path / "new.csv").write_text(f"{HEADER}\n{NEW}\n")
    assert xva("what-if", base.path, tmp_path / "new.csv", "--out", tmp_path / "what_if") == 0
    found = open_run(tmp_path / "what_if").summary
    assert base.summary["portfolio"]["mva"]["value"] == 0 < found["portfolio"]["mva"]["change"]
    assert any("does not cover a payment" in note for note in found["notes"])
