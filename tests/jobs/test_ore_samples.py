import json
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support.jobs import write_job
from tests.support.ore_xml import fixed, floating, swap, trade, write_portfolio
from tests.support.shared import ORE_CASES, SHARED
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.ore.netting import read_ore_netting
from xva_cluster._jobs.loading import load_job

SAMPLES = SHARED / "reference" / "ore-samples"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason=f"ORE's samples are not in {SHARED}")
REFUSED = {
    "portfolio.xml": {},
    "portfolio_capfloor.xml": {},
    "portfolio_fx.xml": {},
    "portfolio_ccs.xml": {"XCCY_Swap_EUR_USD_RESET": "FXReset"},
    "portfolio_fra.xml": {"fra1": "not the tenor", "averageOIS": "IsAveraged", "averageOIS1": "IsAveraged"},
    "portfolio_inflation.xml": {"CPI_Swap_1": "CPI", "CPI_Swap_2": "CPI", "YearOnYear_Swap": "YY"},
}


def npv_errors(job, case):
    loaded = load_job(job)
    expected = pd.read_csv(case / "expected_npv.csv", index_col="trade_id")["npv"]
    assert loaded.trades.ids.to_list() == list(expected.index)
    return (expected - loaded.trades.checked.npv).abs()


@pytest.mark.parametrize("name", ["single_swap", "three_ccy", "csa"])
def test_the_reference_portfolios_have_ores_npvs(tmp_path, name):
    case = ORE_CASES / name
    params = json.loads((case / "params.json").read_text())
    market = {
        "rates": {currency: {"model": "hull_white", **terms} for currency, terms in params["currencies"].items()},
        "fx": params["fx"],
        "credit": {name: {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4} for name in params["credit"]},
    }
    job = write_job(tmp_path, trades=str(case / "portfolio.xml"), netting_file=str(case / "netting.xml"), market=market)
    errors = npv_errors(job, case)
    assert errors.get("A8", 0) < 2  # the swaption, which ORE integrates numerically
    assert errors.drop("A8", errors="ignore").max() < 0.01


def test_every_term_means_what_it_does_in_ore():
    errors = npv_errors(ORE_CASES / "features" / "job.yaml", ORE_CASES / "features")
    assert errors["overnight_leg"] < 0.5  # two of its periods meet on a day with no SOFR
    assert errors.drop("overnight_leg").max() < 0.01


def test_the_products_checks_name_the_trade(tmp_path):
    trades = trade("good", *swap()), trade("odd", *swap(fixed(Notionals={"Notional": -5}), floating()))
    job = write_job(tmp_path, trades=write_portfolio(tmp_path / "p.xml", *trades).name)
    with pytest.raises(InputError, match=r"^p.xml, line 3, trade 'odd', fixed_notional '-5.0': "):
        load_job(job)


def load_sample(folder, name, **options):
    days = [date(2016, 2, 5) - timedelta(back) for back in range(1, 200)]
    indices = ["GBP-LIBOR-6M", "USD-LIBOR-3M", "USD-LIBOR-6M", "EUR-EURIBOR-3M", "EUR-EURIBOR-6M"]
    (folder / "fixings.csv").write_text("index,date,rate\n" + "".join(f"{i},{d},0.01\n" for i in indices for d in days))
    model = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008, "zero_rates": 0.02}
    credit = {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4}
    market = {
        "rates": dict.fromkeys(("EUR", "USD", "GBP"), model),
        "fx": {"USD": {"spot": 0.88, "volatility": 0.1}, "GBP": {"spot": 1.3, "volatility": 0.1}},
        "credit": dict.fromkeys(("BANK", "CPTY_A", "CPTY_B"), credit),
    }
    files = {"trades": SAMPLES / name, "netting_file": SAMPLES / "netting_threshold.xml", "fixings": "fixings.csv"}
    files = {key: str(path) for key, path in files.items()}
    return load_job(write_job(folder, as_of="2016-02-05", market=market, input=options, **files))


@needs_samples
def test_no_sample_is_left_out():
    assert {path.name for path in SAMPLES.glob("*.xml")} == {*REFUSED, "netting_threshold.xml"}


@needs_samples
@pytest.mark.parametrize("name", [name for name in REFUSED if REFUSED[name]])
def test_samples_are_refused_trade_by_trade(tmp_path, name):
    with pytest.raises(InputError, match=r"input\.skip_unsupported") as raised:
        load_sample(tmp_path, name)
    for problem, (trade_id, feature) in zip(raised.value.problems[1:], REFUSED[name].items(), strict=True):
        assert f"trade '{trade_id}'" in problem and feature in problem


@needs_samples
@pytest.mark.parametrize("name", [name for name in REFUSED if name != "portfolio_inflation.xml"])
def test_the_other_trades_of_each_sample_are_valued(tmp_path, name):
    loaded = load_sample(tmp_path, name, skip_unsupported=bool(REFUSED[name]))
    written = re.findall(r'<Trade id="(\w+)"', (SAMPLES / name).read_text())
    assert list(loaded.trades.skipped) == list(REFUSED[name])
    assert loaded.trades.ids.to_list() == [trade_id for trade_id in written if trade_id not in REFUSED[name]]
    assert np.isfinite(npvs := loaded.trades.checked.npv).all() and npvs[0] != 0


@needs_samples
def test_the_netting_sample():
    netting = read_ore_netting(SAMPLES / "netting_threshold.xml")
    terms = [(csa["threshold_pay"], csa["mta_receive"], csa["mpor_days"]) for csa in netting.sets.values()]
    assert terms == [(1e6, 1e5, 14), (0, 5e6, 14)]
    assert any("initial margin" in note for note in netting.notes)
