"""Sensitivities against closed forms, and against whole runs of the bumped job."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from tests.support.jobs import JOB, write_job, write_trades
from xva_cluster import run_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.sensitivities import bumps

pytestmark = pytest.mark.usefixtures("no_report")
PLAIN = {"metrics": ["sensitivities"], "pathwise": False, "training": None, "validation": None}
CIR = JOB["market"]["credit"]["A"]
SWAP = {"currency": "USD", "notional": 2e6, "direction": "pay_fixed", "fixed_rate": "4%", "frequency": "6M"}
SWAP |= {"start": "7M", "maturity": "31M"}
OPTION = {"position": "long", "expiry": "19M", "option_type": "call", "quantity": 500, "strike": 100}
BOOK = [
    SWAP,
    SWAP | {"counterparty": "B", "currency": "EUR", "fixed_rate": "2%", "index": "EURIBOR6M"},
    SWAP | {"counterparty": "B", "direction": "receive_fixed"},
    SWAP | {"product": "swaption", "expiry": "7M", "position": "long", "settlement": "physical", "counterparty": "C"},
    OPTION | {"product": "equity_option", "equity": "X"},
    OPTION | {"product": "basket_option", "equities": "X;Y", "average": "geometric", "counterparty": "B"},
    {"product": "fx_option", "position": "short", "expiry": "1Y", "buy_currency": "USD", "buy_amount": 1e5}
    | {"sell_currency": "EUR", "sell_amount": 9e4},
]
MIXED = PLAIN | {
    "first_to_default": True,
    "simulation": {"paths": 512, "step": "6M", "steps": 4, "antithetic": True},
    "netting_sets": {"B": {"csa": {"threshold_receive": 5000, "mta_receive": 3000, "mta_pay": 3000, "mpor_days": 30}}},
    "market__indices": {"EURIBOR6M": {"currency": "EUR", "zero_rates": 0.023}},
    "market__equities": {name: {"currency": "USD", "spot": 100, "volatility": 0.2} for name in "XY"},
    "market__credit__C": {"model": "curve", "cds_spreads": {"1Y": "1%", "3Y": "2%"}, "recovery": 0.4},
    "market__credit__S": CIR | {"recovery": None, "members": ["A", "B"]},
    "market__correlations": [*JOB["market"]["correlations"], ["rates.USD", "fx.USD", -0.3]],
}
ONE_OF_EACH_KIND = [
    *("market.rates.EUR.zero_rates", "market.rates.USD.volatility", "market.indices.*.zero_rates"),
    *("market.fx.USD.spot", "market.fx.USD.volatility"),
    *("market.equities.X.spot", "market.equities.Y.volatility", "market.credit.A.mean_reversion"),
    *("market.credit.S.intensity", "market.credit.B.recovery", "market.credit.C.cds_spreads.1Y"),
    *(
        "market.credit.BANK.hazard_rates",
        "market.correlations.credit.A.fx.USD",
        "market.correlations.equity.*.equity.*",
    ),
]


def table(job, out, workers=0, **overrides):
    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    return run_job(job, out, workers=workers, overrides=settings).table("sensitivities").set_index("parameter")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    job = write_trades(folder, BOOK, sensitivities={"parameters": ONE_OF_EACH_KIND}, **MIXED)
    return job, table(job, folder / "run")


def test_partial_revaluation_is_the_benchmark_bump(mixed, tmp_path):
    job, partial = mixed
    rerun = table(job, tmp_path, sensitivities__method="benchmark")
    assert len(partial) == 14 and (partial["value"] != 0).all() and set(rerun["method"]) == {"benchmark"}
    for column in ("value", "stderr"):
        assert ((partial[column] - rerun[column]).abs() < 0.02 * rerun["stderr"]).all(), column
    assert ((partial["gamma"] - rerun["gamma"]).abs() < partial["gamma_stderr"]).all()


def test_a_bump_is_the_difference_of_two_runs(mixed, tmp_path):
    job, partial = mixed
    key = "market.rates.USD.volatility"
    settings = {"metrics": ["cva"]}
    up, down = (
        run_job(job, tmp_path / str(factor), workers=0, overrides=settings | {key: 0.011 * factor}).summary["portfolio"]
        for factor in (1.01, 0.99)
    )
    assert partial["value"][key] == pytest.approx((up["cva"]["value"] - down["cva"]["value"]) / 0.00022, rel=1e-3)


def test_the_split_and_a_resume_change_nothing(mixed, tmp_path, monkeypatch):
    job, whole = mixed
    monkeypatch.setattr(
        "xva_cluster._jobs.runs.split._balanced_ranges", lambda load, *_: [range(1), range(1, len(load))]
    )
    monkeypatch.setattr("xva_cluster._jobs.metrics.sensitivities.bumps._ROUND_PARAMETERS", 8)
    monkeypatch.setattr("xva_cluster._xva.risk.sensitivities.batch._KEPT_BYTES", 20_000)
    batches = []
    real = bumps.Batch

    def failing(*arguments):
        batches.append(arguments)
        if len(batches) == 6:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(bumps, "Batch", failing)
    with pytest.raises(KeyboardInterrupt):
        table(job, tmp_path)
    split = table(job, tmp_path)
    assert len(batches) == 2 * 2 * 2 + 1  # rounds, shards and tiles, and the one that was lost
    assert ((split["value"] - whole["value"]).abs() < 0.01 * whole["stderr"]).all()


@pytest.mark.parametrize("assets", [3, 10])
def test_a_geometric_basket_has_its_closed_form_deltas_and_vegas(tmp_path, assets):
    """A bought option's CVA is its value times the expected loss rate."""
    spots = np.linspace(90, 110, assets)
    vols = np.linspace(0.15, 0.35, assets)
    names = [f"S{k}" for k in range(assets)]
    rho = np.full((assets, assets), 0.3) + 0.7 * np.eye(assets)
    market = {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": 0.03}},
        "equities": {
            n: {"currency": "EUR", "spot": float(s), "volatility": float(v)}
            for n, s, v in zip(names, spots, vols, strict=True)
        },
        "credit": {"A": {"model": "curve", "hazard_rates": 0.1, "recovery": 0.4}},
        "correlations": [[f"equity.{a}", f"equity.{b}", 0.3] for a in names for b in names if a < b],
    }
    option = OPTION | {"product": "basket_option", "equities": ";".join(names), "average": "geometric", "expiry": 1}
    job = write_trades(
        tmp_path,
        [option | {"quantity": 1}],
        **PLAIN,
        bank=None,
        market=market,
        simulation={"paths": 16384, "horizon": 1, "steps": 3},
        valuation={"flows_on_date": "include"},
        sensitivities={"parameters": ["market.equities.*.spot", "market.equities.*.volatility"]},
    )
    run = run_job(job, tmp_path / "run", workers=0)
    found = run.table("sensitivities")
    loss = 0.6 * -math.expm1(-0.1)

    variance = vols @ rho @ vols / assets**2
    average = np.exp(np.log(spots).mean() - (vols**2).mean() / 2 + variance / 2)
    deviation = variance**0.5
    d = (math.log(average / 100) + 0.03 + variance / 2) / variance**0.5
    value = average * norm.cdf(d) - 100 * math.exp(-0.03) * norm.cdf(d - deviation)
    deltas = average * norm.cdf(d) / assets / spots
    shared = rho @ vols / assets**2
    vegas = average * (norm.cdf(d) * (shared - vols / assets) + norm.pdf(d) * shared / deviation)
    gammas = average / (assets * spots) ** 2 * (norm.pdf(d) / deviation + (1 - assets) * norm.cdf(d))
    assert run.summary["portfolio"]["npv"]["value"] == pytest.approx(value, rel=1e-10)
    assert (np.abs(found["value"] - loss * np.append(deltas, vegas)) < 4 * found["stderr"]).all()
    assert (found["stderr"][:assets] < 0.01 * loss * deltas).all() and (
        found["stderr"][assets:] < 0.1 * loss * vegas.max()
    ).all()
    assert (np.abs(found["gamma"][:assets] - loss * gammas) < 4 * found["gamma_stderr"][:assets]).all()


@pytest.fixture(scope="module")
def swaps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swaps")
    job = write_job(folder, **PLAIN, simulation={"paths": 32768, "step": "9M"}, market__credit__B=CIR | {"recovery": 0})
    return job, table(job, folder / "run")


def test_by_default_every_number_that_cva_depends_on_is_bumped(swaps):
    found = swaps[1]
    assert len(found) == 3 + 3 + 2 + 5 + 5 + 2 and not found.index.str.contains("BANK").any()
    # A recovery of 0 can only rise, and CVA is linear in it.
    assert np.isnan(found["gamma"]["market.credit.B.recovery"])
    assert abs(found["gamma"]["market.credit.A.recovery"]) < 3 * found["gamma_stderr"]["market.credit.A.recovery"]


@pytest.mark.parametrize("method", ["smart", "linear", "network"])
def test_the_cheap_methods_agree_within_their_larger_errors(swaps, tmp_path, method):
    job, full = swaps
    found = table(job, tmp_path, sensitivities__method=method, simulation__seed=5)
    scores = (found["value"] - full["value"]) / np.hypot(found["stderr"], full["stderr"])
    assert scores.abs().max() < 4.5 and 0.5 < scores.std() < 1.6
    assert 2 < (found["stderr"] / full["stderr"]).median() < 8
    assert found["gamma"].notna().any() == (method == "smart")


def test_linear_bumps_of_two_currencies_add_up_in_an_option_on_both(tmp_path):
    settings = PLAIN | {"sensitivities": {"parameters": "market.rates.*.zero_rates"}, "simulation__paths": 8192}
    job = write_trades(tmp_path, [BOOK[-1] | {"position": "long"}], **settings)
    full, linear = (table(job, tmp_path / name, sensitivities__method=name) for name in ("partial", "linear"))
    assert ((linear["value"] - full["value"]).abs() < 4 * linear["stderr"]).all()
    assert (linear["stderr"] < 0.03 * full["value"].abs()).all()


def test_funding_and_capital_are_bumped_from_the_runs_models(tmp_path):
    """FCA is nearly linear in its spread, and FVA nearly so."""
    chosen = {"parameters": ["funding.borrow_spread"], "metrics": ["cva", "fca", "fva", "kva"]}
    settings = {"metrics": ["sensitivities", "fca", "fva"], "validation__twin__times": [], "simulation__step": "6M"}
    job = write_job(tmp_path, sensitivities=chosen, funding={"borrow_spread": 0.01}, **settings)
    run = run_job(job, tmp_path / "run", workers=0)
    found = run.table("sensitivities").set_index("metric")
    levels = run.summary["portfolio"]
    assert found["value"]["cva"] == 0 and found["method"].to_list() == ["partial", *["benchmark"] * 3]
    assert found["value"]["fca"] == pytest.approx(levels["fca"]["value"] / 0.01, rel=0.005)
    error = np.hypot(found["stderr"]["fva"], levels["fva"]["stderr"] / 0.01)
    assert abs(found["value"]["fva"] - levels["fva"]["value"] / 0.01) < 4 * error
    assert np.isnan(found["gamma"]["fva"])


def test_under_initial_margin_each_bump_fits_it_again(tmp_path):
    """Margin, and so MVA, is nearly proportional to the volatility."""
    key = "market.rates.EUR.volatility"
    csa = {"mpor_flows": "unpaid", "initial_margin": {"method": "gaussian"}}
    job = write_job(
        tmp_path,
        **PLAIN | {"metrics": ["sensitivities", "mva"], "validation": {"margin": {"times": []}}},
        sensitivities={"parameters": key, "metrics": ["cva", "mva"], "bump": "5%"},
        netting_sets={"B": {"csa": csa}},
        simulation={"paths": 512, "step": "9M"},
    )
    run = run_job(job, tmp_path / "run", workers=0)
    found = run.table("sensitivities").set_index("metric")
    assert set(found["method"]) == {"benchmark"} and found["bump"]["mva"] == pytest.approx(0.0004)
    assert found["value"]["mva"] * 0.008 == pytest.approx(run.summary["portfolio"]["mva"]["value"], rel=0.02)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"parameters": ["market.rates.EUR.volatilty"]}, r"parameters.*did you mean market.rates.EUR.volatility"),
        ({"parameters": ["market.fx.UDS.spot"]}, r"no name under market.fx fits UDS; did you mean USD"),
        ({"parameters": ["market.rates.EUR.r0"]}, r"EUR has no r0; it has market.rates.EUR.zero_rates"),
        ({"metrics": ["cva", "ec"]}, r"the job has no ec; add kva"),
        ({"method": "smart", "metrics": ["dva"]}, r"smart is not possible, as it applies to CVA alone"),
        ({"bump": 0}, r"sensitivities.bump"),
    ],
)
def test_refusals(tmp_path, changes, expected):
    with pytest.raises(InputError, match=expected):
        load_job(write_job(tmp_path, sensitivities=changes, **PLAIN))
