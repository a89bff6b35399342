"""A long call against a flat hazard has CVA_t = LGD V_t (1 - exp(-h (T - t))), so each loss has a known law."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from tests.support.jobs import write_job
from xva_cluster import run_job

RATE = 0.03
VOLATILITY = 0.3
HAZARD = 0.2
LOSS = 0.6
EXPIRY = 2.0
HORIZON = 0.3
SPOT = 100.0
JOB = {
    "base_currency": "EUR",
    "trades": "trades.csv",
    "metrics": ["risk"],
    "pathwise": False,
    "simulation": {"paths": 8192, "horizon": EXPIRY, "steps": 4},
    "valuation": {"flows_on_date": "include"},
    "training": {"mode": "sync", "updates": 2, "hidden": 8},
    "instruments": {"forwards": [0.1, 0.5]},
    "risk": {"horizons": HORIZON, "paths": 32768, "parameter_volatility": 0, "nested": {"paths": 2048, "inner": 32}},
    "market": {
        "rates": {"EUR": {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0, "zero_rates": RATE}},
        "equities": {"X": {"currency": "EUR", "spot": SPOT, "volatility": VOLATILITY}},
        "credit": {"A": {"model": "curve", "hazard_rates": HAZARD, "recovery": 1 - LOSS}},
    },
}
NORMALS = norm.ppf((np.arange(40000) + 0.5) / 40000)
D1 = (RATE / VOLATILITY + VOLATILITY / 2) * EXPIRY**0.5
SHARE = LOSS * -np.expm1(-HAZARD * EXPIRY)


def call(spot, left):
    high = (np.log(spot / SPOT) + (RATE + VOLATILITY**2 / 2) * left) / (VOLATILITY * left**0.5)
    return spot * norm.cdf(high) - SPOT * np.exp(-RATE * left) * norm.cdf(high - VOLATILITY * left**0.5)


def spots(time):
    return SPOT * np.exp((RATE - VOLATILITY**2 / 2) * time + VOLATILITY * time**0.5 * NORMALS)


def law(mode):
    """Losses and their probabilities. Run-off's grid has the first forward's maturity before the horizon."""
    today = SHARE * call(SPOT, EXPIRY)
    if mode == "run_on":
        return SHARE * call(spots(HORIZON), EXPIRY) - today, np.full(len(NORMALS), 1 / len(NORMALS))
    first, second = (LOSS * np.exp(-RATE * t) * call(spots(t), EXPIRY - t) for t in (0.1, HORIZON))
    losses = np.concatenate([first, second, second * -np.expm1(-HAZARD * (EXPIRY - HORIZON))]) - today
    return losses, np.repeat(-np.diff([1, np.exp(-HAZARD * 0.1), np.exp(-HAZARD * HORIZON), 0]), len(NORMALS)) / len(
        NORMALS
    )


def run(folder, **changes):
    header = "trade_id,counterparty,product,equity,quantity,strike,expiry,position,option_type"
    rows = [f"C,A,equity_option,X,1,{SPOT},{EXPIRY},long,call"]
    return run_job(write_job(folder, rows, header, JOB, **changes), folder / "run", workers=0)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return run(tmp_path_factory.mktemp("call"), risk__var_level=0.98, risk__es_level=0.96)


@pytest.mark.parametrize(("mode", "proxy"), [(m, p) for m in ("run_on", "run_off") for p in ("network", "nested")])
def test_var_and_es_are_those_of_the_known_law(done, mode, proxy):
    row = done.table("risk").set_index(["mode", "proxy"]).loc[mode, proxy]
    losses, odds = law(mode)
    var_98, var_96 = (brentq(lambda x, tail=tail: odds @ (losses > x) - tail, -50, 50) for tail in (0.02, 0.04))
    shortfall = var_96 + odds @ np.maximum(losses - var_96, 0) / 0.04
    # The proxy's own error comes on top of the scenarios'.
    slack = 0.025 if mode == "run_on" else 0.005
    assert row["var"] == pytest.approx(var_98, abs=3.5 * row["var_stderr"] + slack * var_98)
    assert row["es"] == pytest.approx(shortfall, abs=3.5 * row["es_stderr"] + slack * shortfall)
    assert row["mean"] == pytest.approx(odds @ losses, abs=4 * row["mean_stderr"])
    assert row["var_stderr"] < (0.03 if proxy == "network" else 0.12) * var_98


def test_the_twin_error_is_the_true_error_of_a_known_proxy(tmp_path):
    """Over a long horizon, so that Taylor's error stands out of the noise."""
    spec = {"horizons": 1.5, "modes": "run_on", "hedges": [], "parameter_volatility": 0}
    spec["proxies"] = ["taylor", "nested"]
    found = run(tmp_path, risk=spec | {"nested": {"paths": 65536, "inner": 2}}, simulation__paths=65536)
    move = spots(1.5) - SPOT
    gamma = norm.pdf(D1) / (SPOT * VOLATILITY * EXPIRY**0.5)
    errors = SHARE * (call(SPOT, EXPIRY) + norm.cdf(D1) * move + gamma * move**2 / 2 - call(spots(1.5), EXPIRY))
    row, _ = found.summary["risk"]["measures"]
    spread = (row["rmse_upper"] ** 2 - row["rmse"] ** 2) / 2
    assert row["rmse"] ** 2 == pytest.approx(np.mean(errors**2), abs=3.5 * spread)
    assert spread < 0.3 * np.mean(errors**2)
    assert [flag["check"] for flag in found.summary["flags"]] == ["run_on nested"]
    assert not (found.path / "hedges.csv").exists()


def test_run_on_hedges_hold_the_delta_or_the_regression_slope(done):
    losses = law("run_on")[0]
    gains = spots(HORIZON) / SPOT
    slope = np.cov(losses, gains)[0, 1] / gains.var(ddof=1)
    held = done.table("hedges").query("mode == 'run_on' and instrument == 'equity_forward'")
    held = held.groupby("hedge")["position"].sum()
    rows = done.table("hedge_backtest").set_index(["mode", "hedge"])
    assert held["bump"] == pytest.approx(SHARE * SPOT * norm.cdf(D1), rel=0.04)  # 3.5 errors of 8,192 paths
    assert [held["ple"], held["ls"]] == pytest.approx([slope, slope], rel=0.03)
    row = rows.loc["run_on", "ple"]
    left = losses - slope * gains
    assert row["nested_std"] == pytest.approx(left.std(), abs=3.5 * row["nested_std_stderr"])
    assert row["std_ratio"] == pytest.approx(losses.std() / left.std(), rel=0.25)
    assert rows.loc[("run_on", "ec"), "es_ratio"] > row["es_ratio"]


def test_a_random_volatility_adds_its_vega(tmp_path):
    spec = {"horizons": 0.01, "modes": "run_on", "proxies": "taylor", "hedges": [], "paths": 65536}
    spec["nested"] = {"paths": 256, "inner": 2}
    still, moved = (
        run(tmp_path / str(size), risk=spec | {"parameter_volatility": size}, simulation__paths=65536).table("risk")
        for size in (0, 0.2)
    )
    vega = SHARE * SPOT * norm.pdf(D1) * EXPIRY**0.5
    added = (vega * VOLATILITY * 0.2) ** 2 * 0.01
    # The sample covariance of the two parts leaves an error of 2 sqrt(variance added / paths).
    error = 2 * still["norm"][0] * (added / 65536) ** 0.5
    assert moved["norm"][0] ** 2 - still["norm"][0] ** 2 == pytest.approx(added, abs=3.5 * error + 0.05 * added)
    assert error < 0.06 * added
