"""`xva calibrate` on quotes that were made from known parameters without the engine."""

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.support.calibration_cases import (
    G2PP,
    G2PP_SWAPS,
    HULL_WHITE,
    POINTS,
    calibrate,
    fx_quote,
    normal_quotes,
    rate_entry,
    summary_of,
    swaption_quote,
    values_of,
    write_calibration,
)
from tests.support.jobs import xva
from xva_cluster._jobs.calibrate.context import Fitted, quote_rows
from xva_cluster._jobs.calibrate.quotes import read_equity_quotes
from xva_cluster._jobs.loading import load_job

USD = {"mean_reversion": 0.02, "volatility": 0.014}
CREDIT = {name: {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4} for name in ("007", "NO", "null")}


def only(row, *keys, **more):
    return {key: row[key] for key in ("expiry", "tenor", *keys) if key in row} | more


def test_hull_white_is_recovered_from_every_kind_of_quote_and_a_poor_start(tmp_path):
    offsets = [0, 0, 0.01, -0.005, 0.004, 0.01, -0.01, 0.002]
    made = [swaption_quote(HULL_WHITE, *point, offset) for point, offset in zip(POINTS, offsets, strict=True)]
    rows = [
        only(made[0], "normal_volatility"),
        only(made[1], strike="ATM", normal_volatility=f"{made[1]['normal_volatility'] * 1e4}bp"),
        only(made[2], "strike", "normal_volatility"),
        only(made[3], "strike_offset", "lognormal_volatility", shift=0.02),
        only(made[4], "strike", "premium", option_type="payer"),
        only(made[5], "strike", premium=made[5]["receiver"], option_type="receiver"),
        only(made[6], "strike_offset", "premium", option_type="payer"),
        only(made[7], "strike", premium=made[7]["premium"] + made[7]["receiver"], option_type="straddle"),
        only(made[0], normal_volatility=0.03, weight=0, Remarks="stale"),
    ]
    market = {"rates": {"EUR": rate_entry("EUR", mean_reversion=8, volatility=0.09)}}
    job = write_calibration(tmp_path, {"rates.EUR": rows}, market)
    assert calibrate(job) == 0
    assert values_of(summary_of(job)["rates"]["EUR"]) == pytest.approx(HULL_WHITE, rel=1e-5)
    table = pd.read_csv(tmp_path / "out/calibration.csv")
    np.testing.assert_allclose(table["model"], [own["normal_volatility"] for own in (*made, made[0])], atol=1e-8)
    assert table["error"].iloc[-1] == pytest.approx(made[0]["normal_volatility"] - 0.03)
    assert not (tmp_path / "out/job.yaml").exists()


def test_g2pp_is_recovered_with_the_faster_factor_first(tmp_path):
    start = {"mean_reversion_1": 0, "volatility_1": 0.05, "mean_reversion_2": 9, "volatility_2": 0, "correlation": 1}
    market = {"rates": {"EUR": rate_entry("EUR", "g2pp", **start)}}
    job = write_calibration(tmp_path, {"rates.EUR": normal_quotes(G2PP)}, market)
    assert calibrate(job, G2PP_SWAPS) == 0
    fit = summary_of(job)["rates"]["EUR"]
    assert (values_of(fit), fit["notes"]) == (pytest.approx(G2PP, rel=1e-4), [])

    held = ["market.rates.EUR.mean_reversion_1=0.04", "calibration.rates.EUR.fixed=mean_reversion_1"]
    assert calibrate(job, G2PP_SWAPS, *held, out="held") == 0
    fit = summary_of(job, "held")["rates"]["EUR"]
    assert fit["parameters"]["mean_reversion_1"] == {"value": 0.04, "stderr": None, "fixed": True}
    assert list(values_of(fit).values()) == pytest.approx([0.04, 0.009, 0.7, 0.013, -0.65], rel=1e-4)


def test_a_projection_index_is_honoured(tmp_path, capsys):
    quotes = {"rates.EUR": normal_quotes(HULL_WHITE, POINTS[:4], euribor=True)}
    job = write_calibration(tmp_path, quotes, {"indices": {"EUR-EURIBOR-6M": {"currency": "EUR", "zero_rates": 0.031}}})
    assert calibrate(job) == 2
    assert "set `index` to what the swaps pay: EUR-EURIBOR-6M" in capsys.readouterr().err
    assert calibrate(job, "calibration.rates.EUR.index=EUR-EURIBOR-6M") == 0
    # QuantLib integrates on a grid here.
    assert values_of(summary_of(job)["rates"]["EUR"]) == pytest.approx(HULL_WHITE, rel=1e-3)
    forward = swaption_quote(HULL_WHITE, *POINTS[2], euribor=True)["strike"]
    assert pd.read_csv(tmp_path / "out/calibration.csv")["forward"][2] == pytest.approx(forward, abs=1e-10)


def test_weights_and_standard_errors_are_those_of_a_weighted_regression(tmp_path):
    """With the mean reversion held, volatilities are all but proportional to the model's."""
    exact = pd.DataFrame(normal_quotes(HULL_WHITE))
    weights = np.arange(1.0, 9)
    slope = exact["normal_volatility"].to_numpy() / HULL_WHITE["volatility"]
    noisy = exact["normal_volatility"].to_numpy() + 1e-4 * np.random.default_rng(1).standard_normal(8)
    market = {"rates": {"EUR": rate_entry("EUR", mean_reversion=0.06)}}
    job = write_calibration(tmp_path, {"rates.EUR": exact.assign(normal_volatility=noisy, weight=weights)}, market)
    assert calibrate(job, "calibration.rates.EUR.fixed=[mean_reversion]") == 0
    value = (weights * slope) @ noisy / (weights @ slope**2)
    error = np.sqrt(weights @ (noisy - value * slope) ** 2 / 7 / (weights @ slope**2))
    found = summary_of(job)["rates"]["EUR"]["parameters"]["volatility"]
    assert (found["value"], found["stderr"]) == (pytest.approx(value, abs=error / 100), pytest.approx(error, rel=0.01))


def test_a_second_factor_that_the_quotes_do_not_need_is_called_undetermined(tmp_path, capsys):
    entry = rate_entry("EUR", "g2pp", mean_reversion_1=0.06, mean_reversion_2=0.06, correlation=0)
    job = write_calibration(tmp_path, {"rates.EUR": normal_quotes(HULL_WHITE)}, {"rates": {"EUR": entry}})
    assert calibrate(job, "calibration.rates.EUR.fixed=[mean_reversion_1, mean_reversion_2, correlation]") == 0
    assert "do not determine volatility_1, volatility_2" in capsys.readouterr().out
    assert summary_of(job)["rates"]["EUR"]["parameters"]["volatility_1"]["stderr"] is None


def test_fx_is_fitted_on_the_fitted_rates_and_the_written_job_reprices_the_quotes(tmp_path, no_report):
    factors = [(1, *HULL_WHITE.values()), (-1, *USD.values())]
    links = [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]
    calls = [fx_quote(0.12, factors, links, *own) for own in ((182, 1), (1825, 0.8), (3650, 1.2))]
    options = [only(calls[0], "volatility"), only(calls[1], "strike", "price", option_type="call")]
    quotes = {"rates.EUR": normal_quotes(HULL_WHITE), "rates.USD": normal_quotes(USD, currency="USD")}
    market = {
        "rates": {name: rate_entry(name) for name in ("EUR", "USD")},
        "fx": {"USD": {"spot": 0.9, "volatility": 1.9}},
        "credit": CREDIT,
        "correlations": [["rates.EUR", "rates.USD", 0.5], ["rates.EUR", "fx.USD", -0.2], ["rates.USD", "fx.USD", 0.3]],
    }
    keys = {"trades": "../book.csv", "pathwise": False, "simulation": {"paths": 64, "step": "5Y"}, "bank": "007"}
    job = write_calibration(
        tmp_path / "in", quotes | {"fx.USD": [*options, only(calls[2], "strike", "volatility")]}, market, **keys
    )
    made = swaption_quote(USD, "5Y", "5Y", currency="USD")
    swaption = {"product": "swaption", "currency": "USD", "notional": 1, "direction": "pay_fixed"} | made["dates"]
    swaption |= {"fixed_rate": made["strike"], "frequency": "1Y", "calendar": "US-SOFR", "fixed_day_count": "ACT/360"}
    swaption |= {"compounded": "yes", "settlement": "physical"}
    option = {"product": "fx_option", "expiry": "3650D", "buy_currency": "USD", "buy_amount": 1, "sell_currency": "EUR"}
    book = pd.DataFrame([swaption, option | {"sell_amount": calls[2]["strike"]}])
    book.assign(trade_id=["S", "X"], counterparty="NO", position="long").to_csv(tmp_path / "book.csv", index=False)

    assert calibrate(job) == 0
    summary = summary_of(job)
    out = tmp_path / "in/out"
    assert values_of(summary["rates"]["USD"]) == pytest.approx(USD, rel=1e-5)
    assert values_of(summary["fx"]["USD"]) == pytest.approx({"volatility": 0.12}, rel=1e-6)
    assert summary["fx"]["USD"]["worst_error"] < 1e-7 < 0.002 < abs(calls[2]["volatility"] - 0.12)
    written = yaml.safe_load((out / "job.yaml").read_text())
    assert yaml.safe_load((out / "market.yaml").read_text()) == {"market": written["market"]}
    assert (written["market"]["credit"], written["bank"]) == (CREDIT, "007")

    (tmp_path / "book.csv").unlink()
    assert xva("run", out / "job.yaml", "--out", out / "run", "--workers", 0) == 0
    npv = pd.read_csv(out / "run/npv.csv")["npv"]
    fitted = pd.read_csv(out / "calibration.csv")["model_price"]
    assert list(npv) == pytest.approx([0.9 * made["premium"], calls[2]["price"]], rel=1e-6)
    assert list(npv) == pytest.approx([0.9 * fitted[13], fitted[18]], rel=1e-8)


def test_fx_under_g2pp_and_a_quote_that_two_volatilities_fit(tmp_path, capsys):
    factors = [(1, 0.7, 0.013), (1, 0.04, 0.009), (-1, *USD.values())]
    links = [[1, -0.65, 0, 0.2], [-0.65, 1, 0, -0.4], [0, 0, 1, 0.7], [0.2, -0.4, 0.7, 1]]
    market = {
        "rates": {"EUR": rate_entry("EUR", "g2pp", **G2PP), "USD": rate_entry("USD", **USD)},
        "fx": {"USD": {"spot": 0.9}},
        "correlations": [["rates.EUR", "fx.USD", 0.2], ["rates2.EUR", "fx.USD", -0.4], ["rates.USD", "fx.USD", 0.7]],
    }
    job = write_calibration(tmp_path, {"fx.USD": [only(fx_quote(0.15, factors, links, 7300), "volatility")]}, market)
    assert calibrate(job) == 0
    assert values_of(summary_of(job)["fx"]["USD"]) == pytest.approx({"volatility": 0.15}, rel=1e-6)
    other = float(capsys.readouterr().out.split("A volatility of ")[1].split()[0])
    variances = [fx_quote(own, factors, links, 7300)["volatility"] for own in (other, 0.15)]
    assert other < 0.1
    assert variances[0] == pytest.approx(variances[1], rel=1e-3)


def test_a_job_without_dates_counts_in_years(tmp_path):
    """A one-period swaption is an option on a bond, whose volatility is known."""
    speed, size = HULL_WHITE.values()
    rows = []
    for years in (1, 4):
        deviation = size * -np.expm1(-speed) / speed * np.sqrt(-np.expm1(-2 * speed * years) / (2 * speed))
        rows.append({"expiry": years, "tenor": 1, "lognormal_volatility": deviation / years**0.5, "shift": "100%"})
    job = write_calibration(tmp_path, {"rates.EUR": rows}, as_of=None)
    assert calibrate(job) == 0
    assert values_of(summary_of(job)["rates"]["EUR"]) == pytest.approx(HULL_WHITE, rel=1e-6)


def test_a_fitted_local_volatility_takes_the_place_of_the_flat_one(tmp_path, monkeypatch):
    grid = {"times": [0.5, 1.0], "prices": [100.0], "volatilities": [[0.25], [2.5]]}

    def prepare(context, name, spec):
        quotes = read_equity_quotes(context, name, spec.quotes)
        return lambda context: Fitted({"local_volatility": grid}, quote_rows(quotes, quotes.volatility + 0.001))

    monkeypatch.setattr("xva_cluster._jobs.calibrate.local_volatility.prepare_local_volatility", prepare)
    market = {"equities": {"=X": {"currency": "EUR", "spot": 100, "dividend_yield": 0.05}}, "credit": CREDIT}
    market["rates"] = {"EUR": rate_entry("EUR", **HULL_WHITE)}
    job = write_calibration(
        tmp_path, {"local_volatility.=X": [{"expiry": 1, "volatility": 0.3}]}, market, trades="t.csv"
    )
    (tmp_path / "t.csv").write_text(
        "trade_id,counterparty,currency,notional,direction,fixed_rate,start,maturity,frequency\n"
        "A,NO,EUR,1,pay_fixed,0.02,1M,13M,1Y\n"
    )
    assert calibrate(job) == 0
    assert summary_of(job)["local_volatility"]["=X"]["worst_error"] == pytest.approx(0.001)
    assert pd.read_csv(tmp_path / "out/calibration.csv")["forward"][0] == pytest.approx(100 * np.exp(0.02 - 0.05))
    assert load_job(tmp_path / "out/job.yaml").market.equities["=X"].local.values.tolist() == grid["volatilities"]
