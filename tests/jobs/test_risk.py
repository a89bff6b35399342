"""Risk on a book with everything in it: against real reruns, across workers and a resume, and its refusals."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from tests.support.jobs import JOB, SWAPS, write_job
from xva_cluster import run_job
from xva_cluster._cluster.pool import Worker
from xva_cluster._jobs.errors import FitError, InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.risk import losses as risk_losses
from xva_cluster._jobs.metrics.risk import stage as risk
from xva_cluster._jobs.metrics.risk.cases import Case
from xva_cluster._jobs.metrics.risk.settings import RiskSettings
from xva_cluster._jobs.needs import Needs
from xva_cluster._jobs.runs.split import Split
from xva_cluster._xva.risk import scenarios
from xva_cluster._xva.risk.measures import backtest, proxy_free_backtest, tail_measures
from xva_cluster._xva.risk.proxies import Constants
from xva_cluster._xva.risk.scenarios import Sample
from xva_cluster._xva.risk.sensitivities.parameters import Sensitivities

pytestmark = pytest.mark.usefixtures("no_report")

BOOK = copy.deepcopy(JOB) | {
    "metrics": ["risk"],
    "pathwise": False,
    "first_to_default": True,
    "simulation": {"paths": 2048, "step": "6M", "seed": 7},
    "training": {"mode": "sync", "updates": 1, "hidden": 8},
    "netting_sets": {"B": {"csa": {"threshold_receive": 20000, "mta_receive": 5000}}},
    "instruments": {"forwards": [0.5, 1]},
    "risk": {"horizons": 0.75, "paths": 4096, "nested": {"paths": 512, "inner": 8}},
}
VASICEK = {"model": "vasicek", "r0": 0.01, "mean_reversion": 0.5, "long_run": 0.03, "volatility": 0.01}
BOOK["market"]["rates"] = {"EUR": VASICEK, "USD": VASICEK | {"r0": 0.05}}
BOOK["market"]["credit"]["BANK"]["hazard_rates"] = 0.2
BOOK["market"]["credit"]["BOTH"] = BOOK["market"]["credit"]["A"] | {"members": ["A", "B"], "intensity": 0.1}
del BOOK["market"]["credit"]["BOTH"]["recovery"]
TABLES = ("risk", "hedges", "hedge_backtest")


def run(folder, workers=0, **changes):
    return run_job(write_job(folder, base=BOOK, **changes), folder / "run", workers=workers)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The run, its sensitivities, and its run-on horizon."""
    kept = []
    stage = risk.risk

    def watched(base, step):
        findings = stage(base, step)
        case = Case(RiskSettings.of(base.loaded), "run_on", 0, 256)
        kept.extend([base.passed_on[Sensitivities], case.horizon(Worker(False, base.context))])
        return findings

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(risk, "risk", watched)
        return run(tmp_path_factory.mktemp("risk")), *kept


def cva(folder, values, paths):
    overrides = values | {"metrics": ["cva"], "simulation.paths": paths, "risk": {}, "instruments": {}}
    found = run_job(write_job(folder, base=BOOK), folder / "run", workers=0, overrides=overrides)
    return found.summary["portfolio"]["cva"]["value"]


def test_a_run_on_label_is_the_change_that_a_rerun_in_its_market_gives(done, tmp_path):
    horizon = done[2]
    paths = 32768
    drawn = horizon.scenarios(range(paths), Sample.FRESH)
    rates = drawn.past.short_rate[0, 0].astype(float)
    assert rates.mean() == pytest.approx(0.03 - 0.02 * np.exp(-0.5 * 0.75), abs=4 * rates.std() / paths**0.5)
    path = int(rates[:256].argmax())
    past = drawn.past
    values = {f"market.rates.{name}.r0": past.short_rate[0, k, path] for k, name in enumerate(["EUR", "USD"])}
    values |= {f"market.credit.{name}.intensity": past.intensity[0, k, path] for k, name in enumerate(["A", "BOTH"])}
    values["market.fx.USD.spot"] = past.fx[0, 0, path]
    change = cva(tmp_path / "moved", values, paths) - cva(tmp_path / "today", {}, paths)
    alike = replace(drawn, history=np.broadcast_to(drawn.history[:1, ..., path, None], drawn.history.shape))
    labels = horizon.labels(alike, 0)[0].sum(dim=0).double().numpy()
    error = labels.std() * (2 / paths) ** 0.5
    assert labels.mean() == pytest.approx(change, abs=3.5 * error) and error < 0.02 * abs(change)


def test_first_order_constants_match_a_recompile(done, tmp_path):
    base, found, horizon = done
    constants = Constants.of(found, 0.01)
    own = [found.parameters[k] for k in Constants.among(found.parameters)]
    moves = constants.moves(horizon.simulator, 1.0, range(256), Sample.FRESH)
    changes = constants.deltas @ moves
    for path in (changes.argmin(), changes.argmax()):
        values = {parameter.name: parameter.value + move for parameter, move in zip(own, moves[:, path], strict=True)}
        change = cva(tmp_path / str(path), values, 2048) - base.summary["portfolio"]["cva"]["value"]
        assert changes[path] == pytest.approx(change, rel=0.04)


def test_run_off_losses_and_gains_have_mean_zero(done):
    measures, tests = (done[0].table(name).query("mode == 'run_off'") for name in ("risk", "hedge_backtest"))
    assert list(measures["proxy"]) == ["network", "least_squares", "nested"]
    assert list(tests["hedge"]) == ["none", "bump", "ple", "ec"]
    assert (measures["mean"].abs() < 4 * measures["mean_stderr"]).all()
    assert (tests["trend"].abs() < 4 * np.hypot(tests["trend_stderr"], measures["mean_stderr"].iloc[0])).all()
    assert tests.set_index("hedge")["std_ratio"]["ple"] > 1.1


def test_run_off_is_centred_on_cva_and_its_defaults_on_their_probabilities(done):
    horizon = scenarios.RunOff(done[2].simulator, 2)
    drawn = horizon.scenarios(range(32768), Sample.TRAINING)
    weights, realised = horizon.expected(drawn)
    labels, levels = horizon.labels(drawn, 0)
    whole = (weights * (labels + levels) + realised).sum(dim=0)
    today = done[0].summary["portfolio"]["cva"]
    assert whole.mean() == pytest.approx(today["value"], abs=3.5 * today["stderr"])
    for gap in (drawn.realised - realised.sum(dim=0), (drawn.weights - weights).sum(dim=0)):
        assert abs(gap.mean()) < 3.5 * gap.std() / len(gap) ** 0.5


def test_a_resumed_run_simulates_and_fits_nothing_again(done, tmp_path, monkeypatch):
    result = risk_losses._Losses.result

    def failing(losses):
        if losses.case.mode == "run_off":
            raise FitError("stopped")
        return result(losses)

    monkeypatch.setattr(risk_losses._Losses, "result", failing)
    with pytest.raises(FitError, match="stopped"):
        run(tmp_path)
    monkeypatch.setattr(risk_losses._Losses, "result", result)
    monkeypatch.setattr(scenarios.RunOn, "scenarios", None)
    monkeypatch.setattr(scenarios.Horizon, "labels", None)
    monkeypatch.setattr(risk, "_fit_proxy", None)
    resumed = run(tmp_path)
    assert all(resumed.table(name).equals(done[0].table(name)) for name in TABLES)


@pytest.mark.ray
def test_two_workers_in_hogwild_give_the_same_scenarios_and_as_good_a_fit(done, tmp_path):
    one = done[0].table("risk")
    two = run(tmp_path, 2, training__mode="hogwild").table("risk")
    unfitted = one["proxy"].isin(["nested", "taylor"])
    assert two["var"][unfitted].tolist() == pytest.approx(one["var"][unfitted].tolist(), rel=1e-6)
    assert ((two["es"] - one["es"]).abs() < 3 * one["es_stderr"]).all()


def test_a_diverging_fit_is_named(tmp_path):
    with pytest.raises(FitError, match=r"network proxy of run_on risk at 0\.75 years diverged"):
        run(tmp_path, training__learning_rate=1e6, risk__modes="run_on", risk__paths=512, simulation__paths=256)


def test_a_hedge_that_saw_too_few_defaults_is_flagged(tmp_path):
    spec = {"horizons": 0.01, "modes": "run_off", "proxies": "least_squares", "hedges": "ple", "paths": 512}
    changes = {"market__credit__BOTH": None, "market__credit__A__intensity": 0.15, "simulation__paths": 256}
    found = run(tmp_path, risk=spec | {"nested": {"paths": 256, "inner": 2}}, **changes)
    assert found.summary["risk"]["backtest"][1]["std_ratio"] < 0.95
    assert "run_off ple" in [flag["check"] for flag in found.summary["flags"]]


def test_standard_errors_match_the_scatter():
    rng = np.random.default_rng(1)
    rows = []
    for _ in range(200):
        gains, left, noise = rng.normal(size=(3, 2000)) * [[3], [1], [1]]
        row = tail_measures(gains + left, 0.95, 0.9) | backtest(gains + left, left)
        rows.append(row | proxy_free_backtest(gains + left + noise, left + noise, np.ones(2000)))
    truths = {"var": 1.6449 * 10**0.5, "es": 2.0627, "std": 1, "nested_std": 1}
    for name, truth in (truths | dict.fromkeys(["std_ratio", "es_ratio", "nested_std_ratio"], 10**0.5)).items():
        values, errors = np.array([[row[name], row[f"{name}_stderr"]] for row in rows]).T
        assert values.mean() == pytest.approx(truth, abs=0.4 * errors.mean())
        assert values.std() == pytest.approx(errors.mean(), rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk__horizons": ["1M", "4Y"]}, "risk.horizons.*4Y is outside the simulation"),
        ({"risk__horizons": 0}, "0 is outside the simulation"),
        ({"risk__horizons": ["12M", "1Y"]}, "12M and 1Y are the same time"),
        ({"risk__modes": "run_off", "risk__hedges": "ls"}, "risk.hedges.*ls is for run_on only"),
        ({"risk__proxies": "taylor"}, "none of these works in run_off"),
        ({"risk__proxies": "nested"}, "hedges in run_on need network or least_squares"),
        ({"risk__var_level": 0.999}, "set risk.paths to at least 5,000"),
        ({"netting_sets__B__csa__initial_margin": {"method": "network"}}, "cannot value initial margin"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, **changes)
    assert not (tmp_path / "run").exists()


def test_many_instruments_are_refused_only_with_hedges_and_the_book_stays_in_one_part(tmp_path):
    names = [f"N{k}" for k in range(40)]
    changes = {f"market__credit__{name}": BOOK["market"]["credit"]["B"] for name in names}
    changes |= {"instruments__cds": list(range(1, 51)), "simulation__store_cube": False, "simulation__memory": "451MB"}
    rows = [*SWAPS, *(SWAPS[2].replace("B1,B", f"{name},{name}") for name in names)]
    job = write_job(tmp_path, rows, base=BOOK, **changes)
    with pytest.raises(InputError, match=r"2,1\d\d instruments.*instruments\.names"):
        load_job(job)
    few, many = (load_job(job, ["risk.hedges=[]", f"risk.paths={paths}"]) for paths in (1024, 2**20))
    assert len(Split.of(few).parts) == 1 < len(Split.of(load_job(job, ["metrics=[cva]", "risk={}"])).parts)
    assert "the risk stage needs" in Needs.of(many, 2).over_budget(many)
