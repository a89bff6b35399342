"""The deep XVA solver, against closed forms and the run's own Monte Carlo."""

import re

import pytest

from tests.support.bsde_cases import FORWARD, forward_on_grid, solver_job
from tests.support.jobs import JOB, check_flags, write_job
from xva_cluster import run_job
from xva_cluster._jobs.errors import FitError, InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.deep_xva import stage
from xva_cluster._jobs.needs import Needs
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.stages.context import RunContext
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.fitted.bsde.martingales import Martingales
from xva_cluster._xva.fitted.bsde.solver import Solver
from xva_cluster._xva.simulation.counters import Purpose

pytestmark = pytest.mark.usefixtures("no_report")
SMALL = {"paths": 2048, "fresh_paths": 4096, "updates": 16}
G2PP = {"model": "g2pp", "zero_rates": 0.03, "mean_reversion_1": 0.6, "volatility_1": 0.02, "correlation": -0.5}
G2PP |= {"mean_reversion_2": 0.1, "volatility_2": 0.015}
SKEW = {"times": [1], "prices": [50, 150], "volatilities": [[0.45, 0.15]]}
CSA = {"csa": {"threshold_receive": 5000, "threshold_pay": 5000, "mpor_days": 20, "mpor_flows": "unpaid"}}


def solved(job, out, **overrides):
    return run_job(job, out, workers=0, overrides=overrides).summary["deep_xva"]


def test_a_forward_meets_its_closed_form(tmp_path):
    run = run_job(solver_job(tmp_path, [FORWARD], 10, deep_xva=SMALL), tmp_path / "run", workers=0)
    found = run.summary["deep_xva"]
    table = run.table("deep_xva")
    for metric, exact in forward_on_grid(10).items():
        row = found["metrics"][metric]
        assert abs(row["value"] - exact) < 4 * row["stderr"]
        assert row["trained_value"] == pytest.approx(exact, rel=0.04)
        assert abs(row["gap"]) < 4 and row["residual"] < 0.3
    assert table.set_index("metric")["value"]["cva"] == pytest.approx(found["metrics"]["cva"]["value"])
    assert found["metrics"]["fca"]["monte_carlo"] == run.summary["portfolio"]["fca"]["value"]
    assert not check_flags(run.summary)


def test_every_move_has_a_mean_of_0_whatever_the_state(tmp_path):
    shares = {
        "X": {"currency": "USD", "spot": 90, "local_volatility": SKEW, "dividend_yield": 0.05},
        "Y": {"currency": "EUR", "spot": 50, "volatility": 0.2, "dividend_yield": 0.08},
        "STILL": {"currency": "EUR", "spot": 70, "volatility": 0},
    }
    links = [["equity.X", "fx.USD", -0.6], ["rates.USD", "fx.USD", 0.4], ["credit.A", "equity.Y", 0.5]]
    market = {"market__rates__USD": G2PP, "market__equities": shares, "market__correlations": links}
    loaded = load_job(write_job(tmp_path, simulation={"step": "6M", "steps": 3}, netting_sets={"A": CSA}, **market))
    compiled = RunContext.of(loaded, RunFolder(tmp_path / "run")).compiled
    state = Simulator(compiled).state(0, 32768, Purpose.DEEP_XVA, 3)
    moves, levels = Martingales(compiled, loaded.market, ["A"], compiled.layout.margin_periods[0]).of(state)
    assert moves.shape[1] == 7 + 6  # three rate factors, FX, X, Y and A; and all but A over the margin period
    sides = (levels - levels.mean(dim=2, keepdim=True)).sign()
    for samples in (moves[:, :, None], moves[1:, :, None] * sides[1:, None]):
        assert (samples.mean(dim=3).abs() < 4.2 * samples.std(dim=3) / 32768**0.5).all()


def test_all_four_adjustments_of_a_margined_set_under_g2pp_fx_and_cir(tmp_path):
    job = write_job(
        tmp_path,
        metrics=["dva", "fca", "fba", "deep_xva"],
        pathwise=False,
        first_to_default=True,
        simulation={"paths": 8192, "step": "3M", "steps": 8},
        funding={"borrow_spread": 0.01, "lend_spread": 0.004},
        market__rates__EUR=G2PP,
        market__credit__B=JOB["market"]["credit"]["A"],
        netting_sets={"B": CSA},
        deep_xva=SMALL | {"netting_set": "B"},
    )
    found = solved(job, tmp_path / "run")
    assert found["netting_set"] == "B" and list(found["metrics"]) == ["cva", "dva", "fca", "fba"]
    assert all(abs(row["gap"]) < 4 and row["residual"] < 0.75 for row in found["metrics"].values())


def test_where_nothing_is_random_the_two_agree_and_nothing_is_flagged(tmp_path):
    job = solver_job(tmp_path, [FORWARD], 4, 0.03, deep_xva=SMALL, market__equities__S0__volatility=0)
    row = solved(job, tmp_path / "run")["metrics"]["cva"]
    assert row["value"] == pytest.approx(row["monte_carlo"], rel=1e-6) and row["value"] > 0.1
    assert abs(row["gap"]) < 1 and row["stderr"] == 0


def test_each_setting_has_an_effect_and_a_run_repeats(tmp_path):
    job = solver_job(tmp_path, [FORWARD], 3, metrics="deep_xva", simulation__paths=256, deep_xva=SMALL | {"updates": 2})
    changes = {"deep_xva.paths": 1024, "deep_xva.fresh_paths": 1024, "deep_xva.updates": 3, "training.hidden": [4, 4]}
    base = solved(job, tmp_path / "base")
    assert solved(job, tmp_path / "again") == base
    for key, value in (changes | {"training.learner": "linear"}).items():
        assert solved(job, tmp_path / key, **{key: value})["metrics"] != base["metrics"]


def test_a_resumed_run_keeps_its_fits_and_a_gap_is_flagged(tmp_path, monkeypatch):
    job = solver_job(tmp_path, [FORWARD], 3, deep_xva=SMALL)
    solve = Solver.solve
    solved_for = []

    def interrupted(solver, equation, updates):
        solved_for.append(equation)
        if solved_for == [0, 1]:
            raise ZeroDivisionError
        return solve(solver, equation, updates)

    monkeypatch.setattr(Solver, "solve", interrupted)
    with pytest.raises(ZeroDivisionError):
        run_job(job, tmp_path / "run", workers=0)
    roll = stage._roll
    monkeypatch.setattr(stage, "_roll", lambda *given, **named: roll(*given, **named) * [1.2, 1.44])
    flags = check_flags(run_job(job, tmp_path / "run", workers=0).summary)
    assert solved_for == [0, 1, 1]
    assert [(flag["check"], flag["metric"]) for flag in flags] == [("deep_xva", "cva"), ("deep_xva", "fca")]


def test_a_fit_that_runs_away_says_so(tmp_path):
    job = solver_job(tmp_path, [FORWARD], 3, deep_xva=SMALL, training__learning_rate=1e4)
    with pytest.raises(FitError, match="deep XVA fit of CVA diverged"):
        run_job(job, tmp_path / "run", workers=0)


@pytest.mark.parametrize(
    ("block", "message"), [({}, "missing; .* one of the 2 sets"), ({"netting_set": "b"}, "did you mean B")]
)
def test_the_netting_set_must_be_clear(tmp_path, block, message):
    with pytest.raises(InputError, match=message):
        load_job(write_job(tmp_path, metrics=["deep_xva"], deep_xva=block))


def test_the_memory_estimate_covers_the_paths_that_the_solver_holds(tmp_path, monkeypatch):
    held = []
    solve = Solver.solve

    def watched(solver, *arguments):
        held.append(solver._inputs.by_head.nbytes + solver._moves.nbytes)
        return solve(solver, *arguments)

    monkeypatch.setattr(Solver, "solve", watched)
    block = SMALL | {"netting_set": "A", "updates": 1}
    job = write_job(tmp_path, metrics=["deep_xva"], pathwise=False, deep_xva=block, netting_sets={"A": CSA})
    run_job(job, tmp_path / "run", workers=0)

    def need(paths, workers):
        return Needs.of(load_job(job, [f"deep_xva.paths={paths}"]), workers).stages["deep_xva"]

    # They are held twice as they are joined.
    assert 2 * held[0] < need(2 * SMALL["paths"], 1) - need(SMALL["paths"], 1) < 5 * held[0]
    assert need(2 * SMALL["paths"], 2) == need(SMALL["paths"], 1)
    large = load_job(job, ["deep_xva.paths=4000000", "simulation.memory=2GB"])
    assert re.search("the deep_xva stage needs .* fewer steps or deep_xva.paths", Needs.of(large, 2).over_budget(large))
