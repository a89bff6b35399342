"""`xva calibrate` on a local volatility, with a pricer far smaller than the default."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from tests.support import local_volatility_cases as cases
from tests.support.calibration_cases import summary_of, write_calibration
from tests.support.jobs import xva
from xva_cluster._jobs.runs.archives import ModelFolder
from xva_cluster._xva.calibration.sobolev.pricer import ValidationSet
from xva_cluster._xva.calibration.sobolev.training import Trainer

OPTIONS = cases.points([30, 182, 730], [-2, -1, 0, 0.7, 1.4])
SMALL = {"samples": 1024, "paths": 8, "steps": 12, "hidden": [24], "updates": 200, "batch": 64}
TINY = SMALL | {"samples": 512, "updates": 16, "mode": "sync"}
FLAT = cases.quote_table(cases.points([365], [-1, 0, 1]), [0.2] * 3)


def calibrate(job, workers=0):
    return xva("calibrate", job, "--out", job.parent / "out", "--workers", workers)


def facts(job):
    return summary_of(job)["local_volatility"]["X"]


@pytest.fixture(scope="module")
def quotes():
    return cases.quote_table(OPTIONS, cases.quantlib_volatilities(cases.KNOWN, OPTIONS))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, quotes):
    folder = tmp_path_factory.mktemp("local")
    days, strike = OPTIONS[-4]
    header = "trade_id,counterparty,product,equity,quantity,strike,expiry,position,option_type"
    (folder / "trades.csv").write_text(f"{header}\nP,A,equity_option,X,1,{strike},{days}D,long,put\n")
    credit = {"credit": {"A": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4}}}
    keys = {"trades": "trades.csv", "metrics": ["exposure"], "simulation": {"paths": 256, "step": "1Y"}}
    job = cases.write_fit(folder, quotes, {"training": SMALL}, credit, **keys)
    assert calibrate(job) == 0
    return job


@pytest.fixture
def stored(fitted):
    return {"pricer": str(fitted.parent / "out" / facts(fitted)["pricer"]["file"])}


@pytest.fixture
def no_validation(monkeypatch):
    """It takes longer than a tiny training."""
    monkeypatch.setattr(ValidationSet, "of", lambda box: SimpleNamespace(errors=lambda pricer: {}))


def test_quantlib_reprices_the_quotes_from_the_written_surface(fitted, quotes):
    found = cases.quantlib_volatilities(cases.written_grid(fitted.parent / "out"), OPTIONS)
    assert found == pytest.approx([own["volatility"] for own in quotes], abs=0.002)
    assert pd.read_csv(fitted.parent / "out/calibration.csv")["model"].to_numpy() == pytest.approx(found, abs=0.001)
    own = facts(fitted)
    assert own["worst_error"] < own["uncorrected_worst_error"] / 2
    assert 0 < own["pricer"]["validation"]["volatility_rmse"] < 0.02


def test_the_written_job_values_a_quoted_put_at_its_quote(fitted, quotes, no_report):
    assert xva("run", fitted.parent / "out/job.yaml", "--out", fitted.parent / "run", "--workers", 0) == 0
    value = pd.read_csv(fitted.parent / "run/exposure.csv").iloc[0]["ee"]
    forward = np.exp(cases.log_forward(2.0))
    strike = OPTIONS[-4][1]
    deviation = quotes[-4]["volatility"] * 2**0.5
    upper = np.log(forward / strike) / deviation + deviation / 2
    assert value == pytest.approx(np.exp(-0.05) * (strike * ndtr(deviation - upper) - forward * ndtr(-upper)), rel=0.05)


def test_a_stored_pricer_gives_the_same_surface_with_no_training(fitted, quotes, stored, tmp_path):
    remote = [{"expiry": "10Y", "strike": 80, "volatility": 0.9, "weight": 0}]
    job = cases.write_fit(tmp_path, quotes + remote, stored)
    assert calibrate(job) == 0
    assert cases.written_grid(tmp_path / "out") == cases.written_grid(fitted.parent / "out")
    assert facts(job)["pricer"]["reused"]
    assert "pricer" not in summary_of(job)["timings"]
    assert 0.15 < pd.read_csv(tmp_path / "out/calibration.csv")["model"].iloc[-1] < 0.3


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"iterations": 1, "tolerance": "50%"}, "did not converge"),
        ({"tolerance": 1e-6, "corrections": 0}, "more than the tolerance"),
        ({"smoothness": 1000, "corrections": 0}, "more than the tolerance"),
    ],
)
def test_a_poor_fit_fails_and_writes_no_market(quotes, stored, tmp_path, capsys, spec, cause):
    job = cases.write_fit(tmp_path, quotes, stored | spec)
    assert calibrate(job) == 1
    assert cause in summary_of(job)["failures"][0]
    assert facts(job)["corrections"] <= spec.get("corrections", 8)
    assert not (tmp_path / "out/market.yaml").exists()


def test_quotes_with_a_calendar_arbitrage_fail(stored, tmp_path):
    job = cases.write_fit(tmp_path, cases.quote_table([(182, 80), (365, 80)], [0.4, 0.2]), stored | {"corrections": 1})
    assert calibrate(job) == 1
    assert any("more than the tolerance" in failure for failure in summary_of(job)["failures"])


def test_a_heavy_quote_wins_over_a_light_one(stored, tmp_path):
    rows = [FLAT[1] | {"weight": 3}, FLAT[1] | {"volatility": 0.204}]
    assert calibrate(cases.write_fit(tmp_path, rows, stored)) == 0
    assert pd.read_csv(tmp_path / "out/calibration.csv")["model"][0] == pytest.approx(0.201, abs=1.5e-4)


def with_random_rates(correlation):
    rates = cases.market()["rates"]["EUR"] | {"volatility": 0.01}
    return {"rates": {"EUR": rates}, "correlations": [["rates.EUR", "equity.X", correlation]]}


@pytest.mark.parametrize("correlation", [-0.4, 0.4])
def test_the_rates_part_of_a_quote_is_left_out_of_the_surface(stored, tmp_path, correlation):
    """The quotes are of a share with a flat 20%, by quadrature of the forward's variance."""

    def variance(left):
        bond = 0.01 * -np.expm1(-0.03 * left) / 0.03
        return 0.2**2 + 2 * correlation * 0.2 * bond + bond**2

    options = cases.points([365, 1825], [-1, 0, 1])
    quoted = [(quad(variance, 0, days / 365)[0] * 365 / days) ** 0.5 for days, _ in options]
    job = cases.write_fit(tmp_path, cases.quote_table(options, quoted), stored, with_random_rates(correlation))
    assert calibrate(job) == 0
    assert facts(job)["worst_error"] < 5e-4 < 0.007 < abs(quoted[-1] - 0.2)
    assert cases.quantlib_volatilities(cases.written_grid(tmp_path / "out"), options) == pytest.approx(0.2, abs=5e-4)


def test_a_quote_below_what_the_rates_alone_give_fails_before_any_training(tmp_path):
    market = with_random_rates(0)
    market["rates"]["EUR"]["volatility"] = 0.05
    job = cases.write_fit(tmp_path, [{"expiry": "5Y", "volatility": 0.1}], {}, market)
    assert calibrate(job) == 1
    assert "the rates alone move the forward more than row 2 quotes" in summary_of(job)["failures"][0]
    assert "pricer" not in summary_of(job)["timings"]


def refusal(job, capsys):
    assert calibrate(job) == 2
    assert not (job.parent / "out").exists()
    return " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("quote", "cause"),
    [
        ({"expiry": "7Y"}, "expiry in years"),
        ({"expiry": "5Y", "strike": 16, "volatility": 0.5}, "strike over the spot"),
        ({"volatility": 1.6}, "volatility is 1.6"),
        ({"strike": 40}, "distance from the forward"),
    ],
)
def test_a_quote_outside_the_pricer_is_refused_by_row(stored, tmp_path, capsys, quote, cause):
    job = cases.write_fit(tmp_path, [FLAT[0], FLAT[1] | quote], stored)
    assert f"row 3: its {cause}" in refusal(job, capsys)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"box": {"carry": [0.03, 0.05]}}, "rate less the dividend yield"),
        ({"box": {"expiries": ["1M", "6M"]}}, "expiry in years"),
        ({"box": {"strikes": [0.9, 2]}}, "strike over the spot"),
        ({"box": {"volatilities": [0.3, 1]}}, "volatility is 0.2"),
        ({"box": {"times": ["1Y", "6M"]}}, "must rise"),
        ({"box": {"moneyness": [1, 1]}}, "must rise"),
        ({"pricer": "absent.npz"}, "there is no file"),
        ({"pricer": "fit.yaml"}, "is not a pricer"),
        ({"pricer": "any.npz", "training": {"seed": 1}}, "has its own training"),
        ({"training": {"derivatives": "none", "derivative_weight": 2}}, "has no effect"),
    ],
)
def test_bad_settings_are_refused_before_any_training(tmp_path, capsys, spec, cause):
    assert cause in refusal(cases.write_fit(tmp_path, FLAT, spec), capsys)


def test_a_later_equity_is_refused_before_the_first_is_trained(tmp_path, capsys):
    market = cases.market()
    market["equities"]["Y"] = market["equities"]["X"]
    quotes = {"local_volatility.X": FLAT, "local_volatility.Y": [FLAT[1] | {"expiry": "7Y"}]}
    assert "Y.csv, row 2: its expiry in years" in refusal(write_calibration(tmp_path, quotes, market), capsys)


@pytest.mark.parametrize("damage", ["bit", "cut", "format", "size"])
def test_a_damaged_pricer_is_refused(stored, tmp_path, capsys, damage):
    file = tmp_path / "own.npz"
    shutil.copy(stored["pricer"], file)
    content = bytearray(file.read_bytes())
    arrays = dict(np.load(file))
    content[-1000] ^= 1
    file.write_bytes(content if damage == "bit" else content[:-2000])
    if damage == "format":
        np.savez(file, **arrays | {"description": json.dumps(json.loads(str(arrays["description"])) | {"format": 2})})
    if damage == "size":
        np.savez(file, **arrays | {"parameters": arrays["parameters"][1:]})
    assert "is damaged" in refusal(cases.write_fit(tmp_path, FLAT, {"pricer": "own.npz"}), capsys)


def test_a_box_s_own_grid_is_written(tmp_path, no_validation):
    box = {"preset": "published", "times": ["1Y", "2Y"], "moneyness": ["80%", 1.25]}
    job = cases.write_fit(tmp_path, FLAT, {"box": box, "training": TINY})
    assert calibrate(job) == 0
    grid = cases.written_grid(tmp_path / "out")
    assert (grid["times"], grid["prices"]) == ([1, 2], [64, 100])
    assert facts(job)["pricer"]["box"]["volatilities"] == [0.1, 2]


def test_an_interrupted_training_resumes_from_its_last_round(tmp_path, monkeypatch, no_validation):
    job = cases.write_fit(tmp_path, FLAT, {"training": TINY})
    save = ModelFolder.save

    def save_and_stop(folder, name, number, arrays):
        save(folder, name, number, arrays)
        if number == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(ModelFolder, "save", save_and_stop)
        assert calibrate(job) != 0
    assert calibrate(job) == 0
    assert facts(job)["pricer"]["updates"] == [6]
    assert not (tmp_path / "out/scratch").exists()
    monkeypatch.delattr(Trainer, "rounds")  # a repeat trains nothing
    assert calibrate(job) == 0


def test_a_training_that_diverges_fails(tmp_path, capsys):
    assert calibrate(cases.write_fit(tmp_path, FLAT, {"training": TINY | {"learning_rate": 1e30}})) == 1
    assert "diverged" in capsys.readouterr().err


@pytest.mark.ray
def test_two_workers_share_the_training(fitted, quotes, tmp_path):
    job = cases.write_fit(tmp_path, quotes, {"training": SMALL})
    assert calibrate(job, workers=2) == 0
    two = facts(job)["pricer"]
    one = facts(fitted)["pricer"]
    assert len(two["updates"]) == 2
    assert 200 <= sum(two["updates"]) <= 216
    assert two["validation"]["price_rmse"] < 1.25 * one["validation"]["price_rmse"]
