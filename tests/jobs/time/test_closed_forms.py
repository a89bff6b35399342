"""The default grid and rule against integrals over time, within 1% plus three standard errors."""

import numpy as np
import pytest

from tests.support import time_oracle as oracle
from tests.support.jobs import write_trades, xva
from tests.support.time_oracle import call, forward, row_of
from xva_cluster import open_run, run_job

pytestmark = pytest.mark.usefixtures("no_report")
WEEK = 7 / 365
# Every other one is on a date of the grid.
MATURITIES = [WEEK, 12 / 365, 1 / 12, 0.16, 0.25, 0.29, 1.0, 1.13, 2.0, 2.01]
SHORT_SETS = {
    **{f"forward {end:.3f}": [forward(end)] for end in MATURITIES},
    **{f"far forward {end:.3f}": [forward(end, -1e7, -1.0)] for end in MATURITIES[1::3]},
    **{f"call {end:.3f}": [call(end)] for end in MATURITIES[::3]},
    **{f"sold call {end:.3f}": [call(end, -1e7, 1.0)] for end in MATURITIES[1::3]},
    **{f"netted forward {end:.3f}": [forward(end, 1e8), forward(3.0, 1e5)] for end in MATURITIES[::3]},
    **{f"netted call {end:.3f}": [call(end, 3e7), forward(3.0, -1e6)] for end in MATURITIES[1::3]},
    "a gap inside one step": [forward(1.3), forward(1.45, -1e7)],
}
LONG_SETS = {
    "forward 30": [forward(30.0)],
    "forward 10.1": [forward(10.1, -1e7)],
    "call 29.9": [call(29.9)],
    "a week beside 30 years": [forward(WEEK, 1e10), forward(30.0, 1e5)],
}


def run_of(folder, sets, **changes):
    trades = [row_of(trade, netting_set=name) for name, held in sets.items() for trade in held]
    return run_job(write_trades(folder, trades, base=oracle.JOB, **changes), folder / "run", workers=0)


def assert_close(figure, expected, floor=0.0):
    assert figure["value"] == pytest.approx(expected, abs=0.01 * expected + 3 * figure["stderr"] + floor)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    simulation = {"paths": 65536, "antithetic": True, "store_cube": False}
    metrics = ["cva", "dva", "fca", "fba", "basel"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xva_cluster._jobs.report.page.write_report", lambda folder: None)
        return run_of(tmp_path_factory.mktemp("closed"), SHORT_SETS | LONG_SETS, simulation=simulation, metrics=metrics)


@pytest.mark.parametrize("name", SHORT_SETS | LONG_SETS)
def test_cva_dva_fca_and_fba(run, name):
    expected = oracle.adjustments((SHORT_SETS | LONG_SETS)[name])
    for metric, value in expected.items():
        assert_close(run.summary["netting_sets"][name][metric], value, floor=1e-6 * max(expected.values()))


@pytest.mark.parametrize("name", SHORT_SETS | LONG_SETS)
def test_eepe(run, name):
    assert_close(run.summary["netting_sets"][name]["eepe"], oracle.eepe((SHORT_SETS | LONG_SETS)[name]), floor=0.1)


def test_the_default_grid_is_not_flagged(run):
    assert run.summary["flags"] == [] and run.summary["size"]["rule"] == "accurate"


def test_peak_pfe_sees_short_trades(run):
    peaks = run.table("exposure").groupby("netting_set")["pfe"].max()
    for name in (name for name in SHORT_SETS if name.startswith(("forward", "netted forward"))):
        assert 0.75 < peaks[name] / oracle.peak_pfe(SHORT_SETS[name]) < 1.02, name


def test_a_maturity_moved_by_three_days_causes_no_jump(tmp_path):
    ends = [2 + days / 365 for days in range(-6, 96, 3)]
    found = run_of(tmp_path, {f"{end:.4f}": [forward(end)] for end in ends}, simulation__paths=8192).summary
    ratios = [
        found["netting_sets"][f"{end:.4f}"]["cva"]["value"] / oracle.adjustments([forward(end)])["cva"] for end in ends
    ]
    assert max(ratios) - min(ratios) < 0.005


def test_mva(tmp_path):
    sets = {f"forward {end:.3f}": [forward(end)] for end in (WEEK, 0.16, 0.25, 1.0, 1.13)}
    sets["netted"] = [forward(0.29, -5e7), forward(1.2, 1e6)]
    csa = {"mpor_flows": "unpaid", "initial_margin": {}}
    changes = {"validation__margin__times": [], "margin__paths": 2048, "simulation__paths": 4096}
    agreements = {name: {"csa": csa} for name in sets}
    found = run_of(tmp_path, sets, metrics=["mva"], netting_sets=agreements, **changes).summary["netting_sets"]
    for name, trades in sets.items():
        assert_close(found[name]["mva"], oracle.mva(trades))


def test_a_quote_for_a_short_trade(tmp_path):
    old = forward(5.0, 1e5)
    new = forward(0.25, 1e8)
    base = run_of(tmp_path / "base", {"A": [old]}, metrics=["cva", "fca"], simulation__paths=65536)
    write_trades(tmp_path / "new", [row_of(new, trade_id="NEW")])
    assert xva("what-if", base.path, tmp_path / "new" / "trades.csv", "--out", tmp_path / "quote") == 0
    quote = open_run(tmp_path / "quote").summary
    before = oracle.adjustments([old])
    after = oracle.adjustments([old, new])
    assert_close(quote["what_if"]["ftp"], sum(after[metric] - before[metric] for metric in ("cva", "fca")))
    assert quote["flags"] == []


@pytest.mark.parametrize("scheme", ["explicit", "picard"])
def test_kva_is_within_2_percent_of_continuous_time(tmp_path, scheme):
    trade = forward(2.125, deviations=-0.3)
    funding = {"borrow_spread": 0, "scheme": scheme, "sweeps": 2}
    changes = {"metrics": ["kva"], "pathwise": True, "funding": funding, "validation__twin__times": []}
    found = run_of(tmp_path, {"A": [trade]}, training__mode="sync", **changes).summary["portfolio"]["kva"]
    assert found["value"] == pytest.approx(oracle.kva(trade, steps=102), rel=0.02)


def test_fva_without_capital_is_the_cost_of_funding_the_value(tmp_path):
    trades = [forward(0.29, 5e7), forward(1.13, 1e7)]
    changes = {"metrics": ["fva"], "pathwise": True, "funding__use_capital": False, "validation__twin__times": []}
    # With the whole of a default recovered there is no CVA to fund, and the bank's own survival is not counted.
    changes |= {"market__credit__A__recovery": 1, "simulation__paths": 32768, "simulation__default_scenarios": 1}
    found = run_of(tmp_path, {"A": trades}, training__learner="linear", **changes).summary["portfolio"]["fva"]
    assert_close(found, oracle.adjustments(trades, bank_hazard=0)["fca"])


def test_fva_is_net_of_capital_that_runs_off_within_a_step(tmp_path):
    # The value is certain, and default is rarer than the tail. So CVA + EC is the chance of default over 2.5%, times
    # the loss. FVA's own part in what is borrowed, 0.2%, is left out.
    trade = forward(0.75, deviations=-3)
    changes = {"metrics": ["fva"], "pathwise": True, "market__fx__USD__volatility": 1e-4, "validation__twin__times": []}
    found = run_of(tmp_path, {"A": [trade]}, training__learner="linear", **changes).summary["portfolio"]
    times = (np.arange(1000) + 0.5) / 1000 * trade["maturity"]
    funded_share = 1 + oracle.LOSS * np.expm1(-oracle.HAZARD * (trade["maturity"] - times)) / 0.025
    years = np.mean(np.exp(-oracle.HAZARD * times) * funded_share) * trade["maturity"]
    assert_close(found["fva"], oracle.SPREAD * found["npv"]["value"] * years)


def test_errors_match_the_scatter_over_seeds(tmp_path):
    sets = {"plain": [forward(0.6)], "paid": [forward(0.6), forward(1.1, deviations=1.0)]}
    csas = {"plain": {}, "paid": {"csa": {"mta_receive": 100_000, "mta_pay": 100_000}}}
    runs = [
        run_of(tmp_path / str(seed), sets, netting_sets=csas, simulation={"paths": 1024, "seed": seed}).summary
        for seed in range(30)
    ]
    for name in sets:
        values, errors = (
            np.array([run["netting_sets"][name]["cva"][key] for run in runs]) for key in ("value", "stderr")
        )
        # The deviation of 30 samples has a standard error of 13%.
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=0.39)
