"""A calibration that cannot be trusted says so, and bad input changes nothing."""

import shutil

import pandas as pd
import pytest
import yaml

from tests.support.calibration_cases import (
    G2PP,
    G2PP_SWAPS,
    HULL_WHITE,
    calibrate,
    normal_quotes,
    rate_entry,
    summary_of,
    write_calibration,
)
from tests.support.jobs import contents, xva
from tests.support.shared import ROOT

FIT = "calibration.rates.EUR"
HEADER = "expiry,tenor,normal_volatility"
WITH_USD = {"rates": {"EUR": rate_entry("EUR"), "USD": rate_entry("USD", **HULL_WHITE)}, "fx": {"USD": {"spot": 0.9}}}


def quotes(*volatilities):
    return [{"expiry": f"{4 * k + 1}Y", "tenor": "2Y", "normal_volatility": own} for k, own in enumerate(volatilities)]


def assert_failed(job, capsys, cause, *overrides):
    assert calibrate(job, *overrides) == 1
    assert cause in capsys.readouterr().err
    assert any(cause in failure for failure in summary_of(job)["failures"])
    assert len(pd.read_csv(job.parent / "out/calibration.csv"))
    assert not list((job.parent / "out").glob("*.yaml"))


def assert_refused(job, capsys, cause, *overrides):
    assert calibrate(job, *overrides) == 2
    assert cause in capsys.readouterr().err
    assert not (job.parent / "out").exists()


def test_a_fit_that_does_not_converge(tmp_path, capsys):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009, 0.008)})
    assert_failed(job, capsys, "did not converge in 1 iterations", f"{FIT}.iterations=1")


def test_a_fit_that_ends_on_a_bound(tmp_path, capsys):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.005, 0.02)})
    assert_failed(job, capsys, "mean_reversion ended on its bound of -0.1", f"{FIT}.tolerance=2%")


def test_a_missed_tolerance_stops_the_fits_that_build_on_it(tmp_path, capsys):
    rows = {"rates.EUR": quotes(0.01, 0.0105, 0.008), "fx.USD": [{"expiry": 1, "volatility": 0.1}]}
    job = write_calibration(tmp_path, rows, WITH_USD)
    assert_failed(job, capsys, "more than the tolerance of 5.00bp, row 3 by")
    assert summary_of(job)["failures"][-1] == "so these were not fitted: fx.USD"
    assert calibrate(job, f"{FIT}.tolerance=15bp", out="wider") == 0


@pytest.mark.parametrize(
    ("volatilities", "cause"),
    [((0.02, 0.02), "volatility ended on its bound of 0"), ((0.1, 0.2), "tolerance of 1.000%")],
)
def test_fx_quotes_that_no_volatility_fits(tmp_path, capsys, volatilities, cause):
    options = [{"expiry": years, "volatility": own} for years, own in zip((10, 12), volatilities, strict=True)]
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009), "fx.USD": options}, WITH_USD)
    assert_failed(job, capsys, cause)


def test_a_fitted_correlation_that_the_others_rule_out(tmp_path, capsys):
    links = [["rates.EUR", "rates.USD", 0.8], ["rates2.EUR", "rates.USD", 0.8]]
    rates = WITH_USD["rates"] | {"EUR": rate_entry("EUR", "g2pp", **G2PP)}
    market = {"rates": rates, "fx": {"USD": {"spot": 0.9, "volatility": 0.1}}, "correlations": links}
    job = write_calibration(tmp_path, {"rates.EUR": normal_quotes(G2PP)}, market)
    assert_refused(job, capsys, "not positive semi-definite", f"{FIT}.fixed=correlation")
    assert_refused(job, capsys, "puts the faster factor first", "market.rates.EUR.mean_reversion_1=0")
    assert_failed(job, capsys, "not positive semi-definite", G2PP_SWAPS, f"{FIT}.fixed=[volatility_1, volatility_2]")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}\n1Y,5Y,0.01", "2 parameters need as many quotes"),
        (f"{HEADER},strike,weight\n1Y,5Y,0.01,2%,\n1Y,5Y,0.01,3%,\n2Y,5Y,0.01,,0", "expiry or tenor, and there is 1"),
        (f"{HEADER}\n1Y,5Y,0.01\n2Y,5Y,85", "row 3, normal_volatility '85': large for a decimal"),
        (f"{HEADER}\n1Y,5Y,25%", "row 2, normal_volatility '25%': must be above 0 and at most 10%"),
        (f"{HEADER} (bp)\n1Y,5Y,0.85", "row 2, normal_volatility '0.85': amounts to a normal volatility under 3bp"),
        ("expiry,tenor,lognormal_volatility\n1Y,5Y,85bp", "lognormal_volatility '85bp': amounts to a normal"),
        (f"{HEADER}\n1Y,5Y,", "row 2, normal_volatility: is empty"),
        (f"{HEADER}\n2024-01-15,5Y,0.01", "expiry '2024-01-15': must be after today"),
        (f"{HEADER}\n1Y,2030-01-15,0.01", "tenor '2030-01-15': expected the swap's length"),
        (f"{HEADER}\n1Y,,0.01", "row 2, tenor: expected the swap's length"),
        (f"{HEADER},stirke\n1Y,5Y,0.01,2%", "column 'stirke': unknown (did you mean strike"),
        (f"{HEADER},strike\n1Y,5Y,0.01,20%", "standard deviations from the forward"),
        (f"{HEADER},strike,strike_offset\n1Y,5Y,0.01,2%,0", "has a strike too"),
        (f"{HEADER},shift\n1Y,5Y,0.01,2%", "applies only to a lognormal_volatility"),
        (f"{HEADER},premium\n1Y,5Y,0.01,2%", "premium '2%': give only one of"),
        (f"{HEADER},weight\n1Y,5Y,0.01,-1", "weight '-1': must be from 0"),
        (f"{HEADER},weight\n1Y,5Y,0.01,0", "every quote has weight 0"),
        ("expiry,tenor,strike\n1Y,5Y,2%", "no normal_volatility or lognormal_volatility or premium column"),
        ("expiry,tenor,premium\n1Y,5Y,2%", "option_type: a premium needs it"),
        ("expiry,tenor,premium,option_type,strike\n1Y,5Y,2%,payer,0", "not above the option's intrinsic value"),
        ("expiry,tenor,premium,option_type,strike\n1Y,5Y,2%,payer,", "row 2, strike: a premium needs it, or ATM"),
        ("expiry,tenor,lognormal_volatility,strike\n1M,5Y,5%,20%", "standard deviations from the forward"),
        ("expiry,tenor,premium,option_type\n1Y,5Y,180%,straddle", "implies a volatility over 10%"),
        ("expiry,tenor,premium,option_type,strike\n1Y,5Y,90%,payer,ATM", "implies a volatility over 10%"),
        ("expiry,tenor,lognormal_volatility,strike\n1Y,5Y,0.3,-0.001", "give the quote's `shift`"),
    ],
)
def test_bad_swaption_quotes(tmp_path, capsys, text, cause):
    job = write_calibration(tmp_path, {"rates.EUR": []})
    (tmp_path / "rates.EUR.csv").write_text(text + "\n")
    assert_refused(job, capsys, cause)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"volatility": 12}, "volatility '12': large for a decimal"),
        ({"volatility": 0.1, "strike": 90}, "standard deviations from the forward"),
        ({"price": 0.03}, "option_type: a price needs it"),
        ({"price": 0.03, "option_type": "put"}, "strike: a price needs it, or ATM"),
        ({"price": 0.95, "option_type": "call", "strike": "ATM"}, "implies a volatility over 500%"),
    ],
)
def test_bad_option_quotes(tmp_path, capsys, row, cause):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009), "fx.USD": [{"expiry": 1} | row]}, WITH_USD)
    assert_refused(job, capsys, cause)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("calibration={}", "there is nothing to fit"),
        (f"{FIT}.tolerence=1bp", "unknown key; did you mean tolerance?"),
        (f"{FIT}.tolerance=5", "write its unit"),
        (f"{FIT}.quotes=none.csv", "there is no file"),
        (f"{FIT}.fixed=speed", "hull_white has no parameter 'speed'"),
        (f"{FIT}.fixed=mean_reversion", "has no value to be held at"),
        (f"{FIT}.fixed=[mean_reversion, volatility]", "leaves nothing to fit"),
        (f"{FIT}.index=EURIBBOR", "neither a standard one nor"),
        (f"{FIT}.index=USD-SOFR", "is in USD"),
        ("calibration.fx.USD.quotes=rates.EUR.csv", "'USD' is not under market.fx"),
        ("market.rates.EUR.model=vasicek", "must be hull_white or g2pp"),
        ("simulation.pahts=1", "did you mean paths?"),
        ("trades=rates.EUR.csv", "fit.yaml, market.credit: missing"),
    ],
)
def test_bad_settings(tmp_path, capsys, override, cause):
    assert_refused(write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009)}), capsys, cause, override)


def test_quotes_may_be_read_otherwise_than_trades(tmp_path):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(1.0, 0.9)}, input={"rate_unit": "decimal"})
    assert (calibrate(job), calibrate(job, "calibration.input.rate_unit=percent")) == (2, 0)


def test_decimal_quotes_are_not_taken_for_the_percentages_of_the_trades(tmp_path, capsys):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009)}, input={"rate_unit": "percent"})
    assert_refused(job, capsys, "check its unit, and input.rate_unit")


def test_a_folder_holds_one_calibration(tmp_path, capsys):
    job = write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.009)})
    out = tmp_path / "out"
    assert calibrate(job) == 0
    market = (out / "market.yaml").read_bytes()
    (out / "market.yaml").unlink()
    assert (calibrate(job), (out / "market.yaml").read_bytes()) == (0, market)

    before = contents(tmp_path)
    starter = ROOT / "configs/starter/job.yaml"
    for arguments, cause in [
        (("calibrate", job, "--out", out, "--set", f"{FIT}.tolerance=1bp"), f"differs in {FIT}.tolerance"),
        (("calibrate", job, "--out", tmp_path), "is not a calibration's folder"),
        (("calibrate", job, "--out", job), "is not a calibration's folder"),
        (("calibrate", starter, "--out", tmp_path / "new"), "calibration: missing"),
        (("report", out), "holds a calibration, not a run"),
        (("run", starter, "--out", out, "--workers", 0), "holds a calibration, not a run"),
        (("what-if", out, job, "--out", tmp_path / "new"), "holds a calibration, not a run"),
    ]:
        assert xva(*arguments) == 2
        assert cause in capsys.readouterr().err
    assert contents(tmp_path) == before
    write_calibration(tmp_path, {"rates.EUR": quotes(0.01, 0.008)})
    assert calibrate(job) == 2
    assert "differs in the file of rates.EUR" in capsys.readouterr().err


def test_the_example_calibrates(tmp_path):
    job = shutil.copytree(ROOT / "configs/calibration", tmp_path / "in") / "job.yaml"
    assert calibrate(job) == 0
    assert yaml.safe_load((tmp_path / "in/out/job.yaml").read_text())["trades"] == "inputs/trades.csv"
