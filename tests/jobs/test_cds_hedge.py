"""The dynamic CDS hedge, through job files."""

import itertools

import numpy as np
import pytest
import torch

from tests.support.cds_hedge_cases import CIR, cir_errors, cir_position, equity_job, estimate, flat_errors
from tests.support.jobs import write_job
from xva_cluster import InputError, run_job
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.risk.cds_hedge.moments import Moments

pytestmark = pytest.mark.usefixtures("no_report")
SMALL = {"simulation__steps": 4, "simulation__paths": 512, "training__updates": 2}


def hedge(job):
    return run_job(job, job.with_name("run"), workers=0).table("cds_hedge").set_index("counterparty")


def assert_agrees(row, column, value, error=0.0):
    assert abs(row[column] - value) < 3.5 * np.hypot(row[f"{column}_stderr"], error), (column, row[column], value)


def test_a_call_gives_the_reference_errors(tmp_path):
    job = equity_job(tmp_path, simulation__paths=4096, training__learner="linear", cds_hedge={"spread": 0.5})
    row = hedge(job).loc["A"]
    expected = {"unhedged": 42.37, "hedged": 8.4, "unhedged_given_default": 92.5, "hedged_given_default": 8.8}
    for column, value in expected.items():
        assert_agrees(row, column, value)
    assert_agrees(row, "position", 7.9656 * np.exp(-0.5))
    assert_agrees(row, "mean_error", 0)
    assert row["default_probability"] == pytest.approx(1 - np.exp(-0.5))
    assert row["ratio"] == pytest.approx(np.sqrt(row["hedged"] / row["unhedged"]))


def test_the_plain_simulation_gives_them_too():
    _, hedged, dies = flat_errors("put", 0.2, 52, 20000)
    for errors, expected in ((hedged, 5.5), (hedged[dies], 5.7)):
        value, error = estimate(errors**2)
        assert abs(value - expected) < 3.5 * error


def test_a_correlated_intensity_agrees_with_a_plain_simulation(tmp_path):
    market = {"market__credit__A": CIR, "market__correlations": [["credit.A", "equity.X", -0.8]]}
    job = equity_job(tmp_path, simulation__steps=16, simulation__paths=16384, cds_hedge={"spread": 0}, **market)
    row = hedge(job).loc["A"]
    unhedged, hedged, jump_alone = cir_errors(-0.8, 16, 60000, substeps=4)
    assert_agrees(row, "unhedged", *estimate(unhedged**2))
    assert_agrees(row, "hedged", *estimate(hedged**2))
    assert_agrees(row, "mean_error", 0)
    assert_agrees(row, "position", *cir_position(-0.8, 40000))
    assert row["hedged"] + 5 * row["hedged_stderr"] < estimate(jump_alone**2)[0]


def test_the_cds_gains_nothing_on_average_with_rates_shocks_and_a_long_maturity(tmp_path):
    """With a nearly certain payoff the mean error is precise."""
    changes = {
        "market__equities__X": {"currency": "EUR", "spot": 300, "volatility": 0},
        "market__rates__EUR": {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0.03, "zero_rates": 0.05},
        "market__credit": {
            "A": CIR | {"volatility": 0.3},
            "B": {"model": "curve", "hazard_rates": {0.4: 0.1, 5: 0.3}, "recovery": 0.4},
            "S": {**CIR, "volatility": 0.3, "intensity": 0.1, "recovery": None, "members": ["A", "B"]},
        },
        "market__correlations": [["credit.A", "rates.EUR", 0.9]],
        "cds_hedge": {"maturity": "3Y", "counterparties": {"B": {"maturity": 0.6, "spread": 0.05}}},
    }
    table = hedge(equity_job(tmp_path, "forward", "AB", **SMALL | {"simulation__paths": 16384}, **changes))
    assert table["maturity"].tolist()[1:] == [3, 0.75]
    assert table["payout"].tolist()[1:] == [1, 0.6]
    for _, row in table.iterrows():
        assert_agrees(row, "mean_error", 0)
        assert row["mean_error_stderr"] < 0.005 * row["cva"]


@pytest.mark.parametrize("rho", [-0.9, 0.9])
def test_the_par_spread_allows_for_a_correlation_with_rates(tmp_path, rho):
    changes = {
        "market__rates__EUR": {
            "model": "vasicek",
            "r0": 0.05,
            "mean_reversion": 0.1,
            "long_run": 0.05,
            "volatility": 0.04,
        },
        "market__credit__A": CIR | {"intensity": 0.1, "long_run": 0.1, "volatility": 0.2},
        "market__correlations": [["credit.A", "rates.EUR", rho]],
    }
    spread = hedge(equity_job(tmp_path, cds_hedge={"maturity": 5}, **SMALL, **changes)).loc["A", "spread"]
    rng = np.random.default_rng(0)
    dt = 1 / 40
    rate = 0.05
    intensity = 0.1
    discount = 1
    alive = 1
    protection = 0
    annuity = 0
    for _ in range(20):
        before = alive
        for first, second in rng.normal(size=(10, 2, 20000)) * np.sqrt(dt):
            move = 0.1 * (0.05 - rate) * dt + 0.04 * first
            rise = 0.5 * (0.1 - intensity) * dt + 0.2 * np.sqrt(abs(intensity)) * (
                rho * first + np.sqrt(1 - rho**2) * second
            )
            discount = discount * np.exp(-(rate + move / 2) * dt)
            alive = alive * np.exp(-(intensity + rise / 2) * dt)
            rate = rate + move
            intensity = intensity + rise
        protection = protection + discount * (before - alive)
        annuity = annuity + discount * (before + alive) / 8
    value, error = estimate(protection - spread * annuity)
    assert abs(value) < 3.5 * error


def test_names_that_default_only_together_add_their_errors(tmp_path):
    safe = {"model": "curve", "hazard_rates": 0, "recovery": 0}
    credit = {"A": safe, "B": safe, "S": {"model": "curve", "hazard_rates": 0.5, "members": ["A", "B"]}}
    table = hedge(equity_job(tmp_path, names="AB", market__credit=credit, **SMALL | {"simulation__paths": 8192}))
    for column in ("unhedged", "hedged", "hedged_given_default"):
        assert_agrees(table.loc[""], column, 4 * table.loc["A", column])


def test_independent_names_match_an_enumeration():
    rng = np.random.default_rng(0)
    chances = rng.random((2, 3, 1))
    errors = rng.normal(size=(3, 2, 3, 1))  # two steps, then survival
    moments = Moments(torch.zeros(2, 3, 1, dtype=torch.float64))
    for step in range(2):
        moments.step(torch.tensor(chances[step]), torch.tensor(errors[step]))
    odds = np.stack([chances[0], (1 - chances[0]) * chances[1], (1 - chances).prod(axis=0)])
    expected = np.zeros(7)
    for fates in itertools.product(range(3), repeat=3):
        total = errors[fates, :, range(3), 0].sum(axis=0)
        is_hit = min(fates) < 2
        expected += odds[fates, range(3)].prod() * np.array([*total, *total**2, *is_hit * total**2, is_hit])
    assert moments.of_sum(torch.tensor(errors[2])).ravel().numpy() == pytest.approx(expected)


def test_under_a_csa_the_hedge_covers_the_margin_period(tmp_path):
    csa = {"netting_sets": {"A": {"csa": {"mpor_days": 30, "mpor_flows": "unpaid"}}}, "simulation__paths": 8192}
    row = hedge(equity_job(tmp_path, "forward", **SMALL | csa)).loc["A"]
    gap = 100 * 0.2 * np.sqrt(30 / 365 / (2 * np.pi))
    assert_agrees(row, "position", (gap - row["cva"]) / (1 - row["spread"] / 8))
    assert row["ratio"] + 5 * row["ratio_stderr"] < 1


def test_a_book_with_initial_margin_is_hedged_alike_in_any_number_of_tasks(tmp_path, monkeypatch):
    changes = {
        "metrics": ["cds_hedge", "mva"],
        "netting_sets": {
            "A": {"csa": {"threshold_receive": 30000, "initial_margin": {"method": "gaussian", "threshold": 20000}}}
        },
        "validation": {"twin": {"times": []}, "margin": {"times": []}},
        "simulation__step": "6M",
    }
    table = hedge(write_job(tmp_path / "many", **changes))
    for _, row in table.iterrows():
        assert_agrees(row, "mean_error", 0)
        assert row["ratio"] < 0.9
    monkeypatch.setattr("xva_cluster._jobs.metrics.cds_hedge.stage._HEDGE_TASKS", 1)
    assert hedge(write_job(tmp_path / "one", **changes)).to_numpy() == pytest.approx(table.to_numpy(), nan_ok=True)


def test_each_term_changes_the_hedge(tmp_path):
    def row(name, **terms):
        return hedge(equity_job(tmp_path / name, cds_hedge=terms, **SMALL)).loc["A"]

    base = row("base")
    half = row("half", payout=0.5)
    assert base["spread"] == pytest.approx(8 * np.tanh(0.5 / 8))
    assert (half["position"], half["hedged"]) == pytest.approx((2 * base["position"], base["hedged"]))
    assert row("own", payout=0.2, counterparties={"A": {"payout": 0.5}}).equals(half)
    assert row("free", spread=0)["position"] > 1.3 * base["position"]
    assert base["hedged"] < row("short", maturity="6M")["hedged"] < base["unhedged"]


def test_a_name_that_cannot_default_has_no_ratios(tmp_path):
    job = equity_job(tmp_path, market__credit__A__hazard_rates=0, **SMALL)
    run = run_job(job, tmp_path / "run", workers=0)
    assert run.summary["cds_hedge"]["ratio"] is None
    assert run.table("cds_positions")["mean"].tolist() == [0] * 4


def test_a_resumed_run_keeps_its_sums_unless_a_model_is_refitted(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    job = equity_job(tmp_path, **SMALL)
    monkeypatch.setattr("xva_cluster._jobs.metrics.cds_hedge.stage._findings", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hedge(job)
    monkeypatch.setattr("xva_cluster._jobs.metrics.cds_hedge.stage.HedgedPaths", lambda *_: 1 / 0)
    with pytest.raises(KeyboardInterrupt):
        hedge(job)
    next((tmp_path / "run").rglob("cva/00001.npz")).unlink()
    with pytest.raises(ZeroDivisionError):
        hedge(job)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pathwise": False}, "pathwise.*needs the learned CVA"),
        ({"first_to_default": True}, "unilateral CVA only"),
        ({"cds_hedge__counterparties": {"AA": {}}}, "AA.*has no trades; did you mean A"),
        ({"cds_hedge__maturity": "2024-01-01"}, "maturity.*after today"),
        ({"cds_hedge__payout": 0}, "payout.*greater than 0"),
        (
            {
                "market__credit__S": {**CIR, "volatility": 0.1, "recovery": None, "members": ["A"]},
                "market__correlations": [["credit.A", "credit.S", 0.2]],
            },
            "CDS on A while A and S are correlated",
        ),
    ],
)
def test_bad_input_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_job(write_job(tmp_path, metrics=["cds_hedge"], **changes))
