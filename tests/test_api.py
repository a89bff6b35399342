import numpy as np
import pytest

from tests.support.jobs import HEADER, write_job, xva
from tests.support.manual import examples
from tests.support.shared import ROOT
from xva_cluster import InputError, open_run, run_job

FORWARD_HEADER = "trade_id,counterparty,product,buy_currency,buy_amount,sell_currency,sell_amount,maturity"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A forward so deep in the money that its CVA is (1 - R) V (1 - survival)."""
    folder = tmp_path_factory.mktemp("api")
    job = write_job(folder, ["F,B,fx_forward,USD,1000000,EUR,100000,2028-01-16"], FORWARD_HEADER, simulation__steps=12)
    run_job(job, folder / "run", workers=0, overrides={"simulation.paths": np.int64(16384)})
    for name in ("job.yaml", "trades.csv"):
        (folder / name).unlink()  # a run stands on its own
    return open_run(folder / "run")


def test_learned_cva_matches_the_closed_form(run):
    states = run.states("2026-01-15", 500)
    exact = 0.7 * states["value.B"] * -np.expm1(-0.02 * 2)
    for given in (states, states.drop(columns="value.B")):
        assert np.sqrt(((run.cva(1, given)["B"] / exact - 1) ** 2).mean()) < 0.005


def test_learned_cva_at_time_zero_is_the_monte_carlo_one_and_at_the_end_is_zero(run):
    with pytest.raises(InputError, match="only today's state"):
        run.cva(0, {"rates.EUR": 0.03, "rates.USD": 0.04, "fx.USD": 0.9})
    today = run.cva(0, {"rates.EUR": 0.02, "rates.USD": 0.04, "fx.USD": 0.9})
    assert today["B"].item() == pytest.approx(run.summary["portfolio"]["cva"]["value"], rel=1e-5)
    assert not run.cva("3Y", run.states("3Y", 5)).to_numpy().any()


def test_a_state_far_from_the_training_paths_warns(run):
    with pytest.warns(UserWarning, match=r"fx\.USD.*extrapolated"):
        run.cva(1, {"rates.EUR": 0.02, "rates.USD": 0.04, "fx.USD": 3.0})


@pytest.mark.parametrize(
    ("time", "states", "message"),
    [
        (1.1, {}, "nearest times are 1 and 1.24658"),
        (1, [{"rates.EUR": 0.02}], "add the columns"),
        (1, {"rates.EUR": 0.02}, "add the columns rates.USD, fx.USD"),
        (1, {"rates.EUR": 0.02, "rates.USD": 0.04, "fx.USD": 0.9, "value.BB": 1}, "did you mean value.B"),
        (1, {"rates.EUR": 0.02, "rates.USD": 0.04, "fx.USD": -1}, "row 0, fx.USD"),
        (1, {"rates.EUR": np.nan, "rates.USD": 0.04, "fx.USD": 1}, "row 0, rates.EUR"),
    ],
)
def test_bad_states_are_refused(run, time, states, message):
    with pytest.raises(InputError, match=message):
        run.cva(time, states)


def test_tables_agree_with_plain_numpy_on_the_store(tmp_path):
    header = HEADER + ",netting_set"
    rows = [
        "1,A,EUR,1000000,pay_fixed,0.02,0,3,1,0.25,A1",
        "2,A,EUR,1000000,receive_fixed,0.02,0,3,1,0.25,A2",
        "3,B,USD,1000000,pay_fixed,0.04,0,2,1,0.5,",
    ]
    run = run_job(write_job(tmp_path, rows, header, as_of=None, exposure__pfe_level="99%"), tmp_path / "r", workers=0)
    paths = run.paths().load()
    exposure = run.table("exposure").query("netting_set == 'A2'")
    positive = paths["value"].sel(netting_set="A2").clip(0).values.astype(float)
    assert np.allclose(exposure["ee"], positive.mean(axis=1))
    assert np.allclose(exposure["ee_stderr"], positive.std(axis=1, ddof=1) / 32)
    assert np.allclose(exposure["pfe"], np.quantile(positive, 0.99, axis=1))
    assert exposure["date"].isna().all()
    # Opposite swaps in separate netting sets do not offset, and their errors do not simply add.
    losses = paths["adjustment"].sel(metric="cva", netting_set=["A1", "A2"]).sum("netting_set").values
    cva = run.summary["counterparties"]["A"]["cva"]
    assert (cva["value"], cva["stderr"]) == pytest.approx((losses.mean(), losses.std(ddof=1) / 32), rel=1e-5)
    learned = run.table("profiles").query("metric == 'cva' and counterparty == 'A'")
    assert learned["mean"].iloc[0] == pytest.approx(cva["value"], rel=1e-5)
    assert np.allclose(learned["q95"], paths["learned"].sel(series="cva.A").quantile(0.95, "fresh_path"), rtol=1e-5)


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert xva("init", "book") == 0
    seen = {}
    exec(examples(ROOT / "docs" / "python.md", "python")[0], seen)
    assert seen["values"].sizes["path"] == 1024 and list(seen["by_counterparty"]) == ["AIRLINE", "UTILITY"]
    assert np.allclose(seen["after_default"]["cva"], seen["by_counterparty"]["UTILITY"], rtol=1e-5)
