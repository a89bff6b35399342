"""FVA, EC and KVA on books whose answers are known."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from tests.support.jobs import check_flags, write_job, xva
from xva_cluster import InputError, run_job
from xva_cluster._xva.adjustments.explicit_scheme import PortfolioSweep

pytestmark = pytest.mark.usefixtures("no_report")
HEADER = "trade_id,counterparty,product,buy_currency,buy_amount,sell_currency,sell_amount,maturity"
STILL = {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": 0}
V = 1e6


def name(hazard):
    return {"model": "curve", "hazard_rates": hazard, "recovery": 0}


def run(folder, owed, credit, years=1, steps=1, fx_volatility=0, **changes):
    """Each counterparty owes its amount, in dollars at par, at the horizon; interest rates are 0."""
    rows = [
        f"{who},{who},fx_forward,USD,{amount + 1},EUR,1,{years}"
        if amount > 0
        else f"{who},{who},fx_forward,USD,1,EUR,{1 - amount},{years}"
        for who, amount in owed.items()
    ]
    job = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "metrics": ["fva", "kva"],
        "simulation": {"paths": 4096, "horizon": years, "steps": steps},
        "valuation": {"flows_on_date": "include"},
        "funding": {"borrow_spread": 0.05},
        "training": {"mode": "sync"},
        "validation": {"twin": {"times": []}},
        "market": {
            "rates": {"EUR": STILL, "USD": dict(STILL)},
            "fx": {"USD": {"spot": 1, "volatility": fx_volatility}},
            "credit": credit,
        },
    }
    return run_job(write_job(folder, rows, HEADER, job, **changes), folder / "run", workers=0)


def values(result):
    return {metric: figure["value"] for metric, figure in result.summary["portfolio"].items()}


def assert_close(figure, expected, bias=1e-5):
    assert abs(figure["value"] - expected) <= 4 * figure["stderr"] + bias * expected


def test_the_one_period_identities(tmp_path):
    picard = {"funding__scheme": "picard", "funding__sweeps": 6, "funding__use_capital": False}
    found = values(run(tmp_path, {"A": V}, {"A": name(0.1)}, capital__hurdle_rate=0.15, **picard))
    assert found["cva"] == pytest.approx(V * -math.expm1(-0.1), rel=1e-5)
    assert found["fva"] == pytest.approx(0.05 / 1.05 * (V - found["cva"]), rel=1e-5)
    assert found["ec"] == pytest.approx(V - found["cva"], rel=1e-5)  # default is likelier than 2.5%
    assert found["kva"] == pytest.approx(0.15 / 1.15 * found["ec"], rel=1e-3)


def test_the_explicit_scheme_matches_a_two_state_recursion(tmp_path):
    """One name, alive or not, over four steps of a year."""
    p = -math.expm1(-0.1)
    g = 0.05
    h = 0.1
    cva = 0.0
    fva = 0.0
    kva = 0.0
    ec = 0.0
    for _ in range(4):
        capital = max(ec, kva)
        cva = p * V + (1 - p) * cva
        fva = (1 - p) * (fva + g * max(V - (cva - p * V) / (1 - p) - fva, 0))
        kva = (1 - p) * math.exp(-h) * (kva + h * capital)
        ec = V - cva - fva
    result = run(tmp_path, {"A": V}, {"A": name(0.1)}, 4, 4, funding__use_capital=False, simulation__paths=16384)
    portfolio = result.summary["portfolio"]
    for metric, expected in {"cva": cva, "fva": fva, "kva": kva, "ec": ec}.items():
        assert_close(portfolio[metric], expected, bias=5e-3)  # for the learned values inside
    assert "learned" in portfolio["fva"]["stderr_covers"]
    assert_close(result.summary["checks"]["default_based_cva"], cva)
    states = {"rates.EUR": [0, 0], "rates.USD": 0, "fx.USD": 1, "alive.A": [1, 0]}
    alive, dead = result.portfolio(3, states).to_dict("records")
    assert alive["fva"] == pytest.approx((1 - p) * g * V, rel=0.01) and dead["fva"] < 1e-3 * alive["fva"]
    assert alive["ec"] == pytest.approx((1 - p) * (1 - g) * V, rel=0.02)
    with pytest.raises(InputError, match="many-level"):
        result.portfolio(3, states, var_level=0.99)


def test_hedged_capital_is_the_shortfall_of_a_lognormal_cva(tmp_path):
    settings = {"capital__jump_to_default": False, "funding__borrow_spread": 0, "simulation__paths": 16384}
    result = run(tmp_path, {"A": V}, {"A": name(0.1)}, 3, 3, 0.2, training__quantile="level_grid", **settings)
    excess = norm.cdf(0.2 - norm.ppf(0.975)) / 0.025 - 1
    assert_close(result.summary["portfolio"]["ec"], V * -math.expm1(-0.3) * excess, bias=0.02)
    states = {"rates.EUR": 0, "rates.USD": 0, "fx.USD": np.array([0.8, 1.0, 1.25])}
    cva = V * states["fx.USD"] * -math.expm1(-0.2)
    learned = result.portfolio(1, states, var_level=0.95)
    assert np.allclose(learned["ec"], cva * excess, rtol=0.08)
    assert np.allclose(learned["var"], cva * math.expm1(0.2 * norm.ppf(0.95) - 0.02), rtol=0.08)


def test_funding_nets_across_counterparties_unless_told_not_to(tmp_path):
    book = ({"A": V, "B": -0.75 * V}, {"A": name(0), "B": name(0)})
    assert values(run(tmp_path / "1", *book))["fva"] == pytest.approx(0.05 * 0.25 * V, rel=1e-5)
    assert values(run(tmp_path / "2", *book, funding__netting="counterparty"))["fva"] == pytest.approx(0.05 * V)


def test_the_banks_spread_is_its_intensity_times_its_loss(tmp_path):
    credit = {"A": name(0), "BANK": name(0.05) | {"recovery": 0.4}}
    assert values(run(tmp_path, {"A": V}, credit, bank="BANK", funding=None))["fva"] == pytest.approx(0.03 * V)


def test_a_common_shock_leaves_cva_alone_and_defaults_its_members_together(tmp_path):
    owed = {"A": V, "B": V}
    p = -math.expm1(-0.04)
    shock = {"A": name(0), "B": name(0), "S": {"model": "curve", "hazard_rates": 0.04, "members": ["A", "B"]}}
    together = run(tmp_path / "1", owed, shock, funding__borrow_spread=0).summary
    apart = run(tmp_path / "2", owed, {"A": name(0.04), "B": name(0.04)}, funding__borrow_spread=0).summary
    for summary in (together, apart):
        assert_close(summary["portfolio"]["cva"], 2 * p * V)
        assert_close(summary["checks"]["default_based_cva"], 2 * p * V)
    assert_close(together["portfolio"]["ec"], 2 * V - 2 * p * V)
    assert_close(apart["portfolio"]["ec"], V * (1 + p * p / 0.025) - 2 * p * V)


SMALL = {"metrics": ["cva", "fva", "kva"], "simulation__paths": 512, "simulation__step": "6M"}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("base")
    return run_job(write_job(folder, **SMALL), folder / "run", workers=0)


def test_a_resumed_sweep_gives_the_same_results(base):
    expected = base.table("profiles"), base.table("validation")
    for path in ("funding/00002", "capital/00000", "cva/00001"):
        (base.path / "models" / f"{path}.npz").unlink()
    again = run_job(base.path.parent / "job.yaml", base.path, workers=0)
    assert again.table("profiles").equals(expected[0]) and again.table("validation").equals(expected[1])


def test_missed_tolerances_are_flagged(base, tmp_path, capsys, monkeypatch):
    monkeypatch.undo()  # this one needs the report
    assert check_flags(base.summary) == []
    tolerances = {"fva": 1e-6, "cva": 1, "coverage": 1e-6, "martingale": 1e-6}
    job = write_job(tmp_path, **SMALL, validation__tolerances=tolerances, validation__nested={"times": 1, "inner": 16})
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 0
    printed = capsys.readouterr().out
    page = (tmp_path / "run" / "report.html").read_text()
    for missed in ("twin check of fva", "nested check of fva", "coverage check of var", "martingale check of loss"):
        assert missed in printed and missed in page
    assert "check of cva" not in printed


def test_a_fit_that_diverges_stops_the_run_naming_metric_and_date(tmp_path, capsys):
    job = write_job(tmp_path, **SMALL, simulation__steps=4, training__learning_rate=1e3)
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 1
    assert "CVA at 1.496 years (date 3) diverged" in capsys.readouterr().err


def test_nan_stops_the_run_and_keeps_the_checkpoints(tmp_path, capsys, monkeypatch):
    running_costs = PortfolioSweep._running_costs

    def poisoned(self, interval):
        costs = running_costs(self, interval)
        return costs._replace(funding=costs.funding * (math.nan if interval.now.date == 2 else 1))

    monkeypatch.setattr(PortfolioSweep, "_running_costs", poisoned)
    job = write_job(tmp_path, **SMALL, training__learner="linear")
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 1
    assert "FVA and KVA at 1 years (date 2)" in capsys.readouterr().err
    assert min(path.stem for path in (tmp_path / "run" / "models" / "funding").iterdir()) == "00003"
    assert not (tmp_path / "run" / "summary.json").exists()


@pytest.mark.parametrize("level", [0.99, 0.999, 0.9999])
def test_var_reaches_a_rare_default_at_any_level(tmp_path, level):
    """With a default chance of 2% a year, VaR beyond that is the whole exposure less the reserve."""
    result = run(tmp_path, {"A": V}, {"A": name(0.02)}, 3, 3, funding__borrow_spread=0, capital__level=level)
    learned = result.portfolio(1, result.states(1, 1))
    assert learned["ec"].item() == pytest.approx(V * math.exp(-0.04), rel=0.03)
    assert check_flags(result.summary) == []
    assert not result.portfolio(1, result.states(1, 1).assign(**{"alive.A": 0})).to_numpy().any()


def test_too_many_exceedances_and_unfinished_picard_sweeps_are_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "xva_cluster._xva.learning.tail.solve_quantile", lambda design, labels, *_: design.regress(labels)
    )
    funding = {"scheme": "picard", "sweeps": 2, "borrow_spread": 0.4, "use_capital": False}
    result = run(tmp_path, {"A": V}, {"A": name(0.1)}, 3, 3, funding=funding, training__learner="linear")
    assert {flag["check"] for flag in check_flags(result.summary)} == {"excess exceedance", "Picard convergence"}
