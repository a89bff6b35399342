"""Fitted values against closed forms, QuantLib and finite differences."""

import numpy as np
import pytest

from tests.support import fitted_cases as cases
from tests.support.fitted_cases import CALL, DIGITAL, GEOMETRIC, MAX_CALL, MIN_PUT, PUT, apart, by, run
from tests.support.jobs import check_flags

FORWARD = {
    "product": "equity_forward",
    "equity": "Y",
    "quantity": 2,
    "strike": 90,
    "maturity": 0.8,
    "position": "short",
}


@pytest.mark.parametrize("method", ["regression", "network", "gaussian_process"])
def test_values_match_closed_forms_and_stulz(tmp_path, method):
    trades = [CALL, DIGITAL, GEOMETRIC, MAX_CALL, MIN_PUT]
    result = run(tmp_path, apart(trades), **by(method, trades))
    today, misfits = cases.misfits(result, trades, [1, 3])
    npv = result.table("npv")
    assert (abs(npv["npv"] - today) < 4 * npv["npv_stderr"] + 1e-6).all()
    assert (npv["npv_stderr"] < 0.01 * today).all()
    assert misfits.max() < 0.02
    values = result.paths()["value"].values
    assert values.min() >= 0
    np.testing.assert_allclose(values[0, :, 0], npv["npv"], rtol=1e-6)
    assert result.summary["portfolio"]["npv"]["value"] == pytest.approx(npv["npv"].sum())
    table = result.table("valuation")
    assert list(table) == ["trade_id", "method", "against", "time", "rmse", "rmse_upper", "norm"]
    assert table.groupby("trade_id")["against"].first().tolist() == ["formula"] * 3 + ["twin"] * 2
    assert result.summary["valuation"]["methods"] == {method: 5}
    assert not check_flags(result.summary)


@pytest.mark.parametrize("method", ["regression", "network"])
def test_a_fit_learns_what_the_proxy_misses_under_a_local_volatility(tmp_path, method, monkeypatch):
    # Without the skew in it, the proxy is several times as far off as a fit may be.
    monkeypatch.setattr(
        "xva_cluster._xva.fitted.proxy.Proxy._ratios", lambda self, index, inputs: 0.8 + 0 * inputs[None, :1]
    )
    share = {"currency": "EUR", "spot": 100, "local_volatility": cases.SKEW}
    result = run(tmp_path, [CALL], market__equities__X=share, **by(method, [CALL]))
    today, misfits = cases.misfits(result, [CALL], [1, 3], lambda _, left, x, y: cases.skewed_call(left, x))
    npv = result.summary["portfolio"]["npv"]
    assert abs(npv["value"] - today[0]) < 4 * npv["stderr"] < 0.3
    assert misfits.max() < 0.015


def test_a_surrogate_of_monte_carlo_under_a_local_volatility(tmp_path):
    changes = {"market__equities__X": {"currency": "EUR", "spot": 100, "local_volatility": cases.SKEW}}
    changes |= {"simulation__steps": 2, "valuation__design_points": 12, "valuation__paths": 16384}
    result = run(tmp_path, [CALL], **changes, **by("gaussian_process", [CALL]))
    assert cases.misfits(result, [CALL], [1], lambda _, left, x, y: cases.skewed_call(left, x))[1].max() < 0.02


def test_the_published_book_of_calls_less_puts(tmp_path):
    trades, exact = cases.BOOKS["5 calls - 5 puts"]
    job = cases.BOOK_JOB | {"simulation__paths": 4096}
    fitted = run(tmp_path / "fitted", trades, **job, **by("gaussian_process", trades))
    repriced = run(tmp_path / "formula", trades, **job).summary["portfolio"]["cva"]["value"]
    assert fitted.summary["portfolio"]["cva"]["value"] == pytest.approx(repriced, rel=1e-4)
    value, error = cases.left_sum(fitted.paths())
    assert abs(value - exact) < 4 * error


@pytest.mark.parametrize(("flows", "on_date"), [("paid", "include"), ("unpaid", "exclude")])
def test_a_foreign_book_under_a_csa_and_two_factor_rates_matches_its_formulas(tmp_path, flows, on_date):
    """One option expires inside a margin period, one on a date, one today and one after the horizon."""
    trades = [CALL | {"expiry": 0.52}, PUT | {"expiry": 0.75, "position": "short"}, FORWARD]
    trades += [PUT | {"expiry": 0, "strike": 120}, CALL | {"expiry": 1.2, "quantity": 3, "counterparty": "B"}]
    job = {
        "metrics": ["exposure", "cva", "allocation"],
        "market__rates__USD": cases.G2PP,
        "market__fx": {"USD": {"spot": 0.8, "volatility": 0.15}},
        "market__equities__X__currency": "USD",
        "market__correlations": [["equity.X", "fx.USD", 0.5], ["equity.X", "rates.USD", 0.3]],
        "netting_sets": {"A": {"csa": {"mpor_days": 20, "mpor_flows": flows, "threshold_receive": 1}}},
        "valuation__flows_on_date": on_date,
    }
    wanted = run(tmp_path / "formula", trades, **job)
    found = run(tmp_path / "fitted", trades, **job, **by("gaussian_process", trades), valuation__design_points=96)
    for name in ("value", "exposure"):
        np.testing.assert_allclose(found.paths()[name], wanted.paths()[name], atol=0.03, rtol=1e-3)
    np.testing.assert_allclose(found.table("npv")["npv"], wanted.table("npv")["npv"], rtol=1e-9)
    np.testing.assert_allclose(found.table("allocation")["cva"], wanted.table("allocation")["cva"], atol=2e-5)


def test_the_hedged_labels_are_unbiased_under_volatile_rates(tmp_path):
    trades = [CALL | {"expiry": 4}, GEOMETRIC | {"expiry": 4, "option_type": "put", "weights": "0.3;0.7"}]
    job = {"simulation__horizon": 4, "market__rates__EUR": cases.G2PP}
    job["market__correlations"] = [["equity.X", "rates.EUR", 0.5], ["equity.Y", "rates2.EUR", -0.4]]
    wanted = run(tmp_path / "a", trades, **job)
    found = run(tmp_path / "b", trades, **job, **by("regression", trades))
    npv = found.table("npv")
    assert (abs(npv["npv"] - wanted.table("npv")["npv"]) < 4 * npv["npv_stderr"]).all()
    gap = (found.paths()["value"] - wanted.paths()["value"]).values
    assert np.linalg.norm(gap) < 0.01 * np.linalg.norm(wanted.paths()["value"])


def test_opposite_trades_leave_no_error_in_their_sum(tmp_path):
    result = run(tmp_path, apart([MAX_CALL, MAX_CALL | {"position": "short"}]))
    assert result.summary["netting_sets"]["N0"]["npv"]["stderr"] > 0.01
    assert result.summary["portfolio"]["npv"] == pytest.approx({"value": 0, "stderr": 0}, abs=1e-6)


def test_the_twin_error_finds_a_wrong_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "xva_cluster._xva.fitted.payoffs.Payoffs.bounded", lambda self, index, inputs, values: values + 3
    )
    result = run(tmp_path, [MAX_CALL | {"quantity": 10}])
    np.testing.assert_allclose(result.table("valuation")["rmse"], 30, rtol=0.1)
    assert [flag["check"] for flag in check_flags(result.summary)] == ["valuation"]
