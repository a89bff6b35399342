import time

import numpy as np
import pytest

from tests.support.jobs import HEADER, SWAPS, write_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.models.market import Equity

MODEL = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008}
OIS = {"2W": "2.9%", "6M": "2.6%", "1Y": "2.4%", "2": "2.3%", "5Y": "2.45%", "10Y": "260bp"}
EURIBOR = {"6M": "2.8%", "2Y": "2.5%", "5Y": "2.7%", "10Y": "2.9%"}
CDS = {"model": "curve", "recovery": 0.4, "cds_spreads": {"1Y": "60bp", "3Y": "90bp", "5Y": "1.2%", "10Y": 0.015}}
QUOTED = {
    "market__rates__EUR": {**MODEL, "swap_rates": OIS},
    "market__indices": {"EUR-EURIBOR-6M": {"currency": "EUR", "swap_rates": EURIBOR}},
    "market__credit__B": CDS,
}


def market(folder, **changes):
    return load_job(write_job(folder, SWAPS[1:2], **(QUOTED | changes))).market


def test_the_quoted_swaps_are_worth_nothing_as_trades(tmp_path):
    terms = "A,EUR,100000000,pay_fixed"
    rows = [
        f"O{n},{terms},{OIS[f'{n}Y']},2025-01-17,{2025 + n}-01-17,1Y,1Y,EUR-ESTR,TARGET,ACT/360" for n in (1, 5, 10)
    ]
    rows += [
        f"E{n},{terms},{EURIBOR[f'{n}Y']},2025-01-17,{2025 + n}-01-17,1Y,6M,EUR-EURIBOR-6M,TARGET,30/360"
        for n in (2, 5, 10)
    ]
    job = write_job(tmp_path, rows, HEADER + ",index,calendar,fixed_day_count", **QUOTED)
    assert load_job(job).trades.checked.npv == pytest.approx(np.zeros(6), abs=0.01)


@pytest.mark.parametrize(
    "convention",
    [
        {"calendar": "JP"},
        {"spot_lag": 0},
        {"business_rule": "preceding"},
        {"fixed_frequency": "6M"},
        {"fixed_day_count": "ACT/360"},
        {"float_frequency": "3M"},
    ],
)
def test_every_quote_convention_moves_the_curve(tmp_path, convention):
    def curve(given):
        index = {"currency": "EUR", "swap_rates": EURIBOR, "quote_conventions": given}
        changed = market(tmp_path, market__indices={"EUR-EURIBOR-6M": index}, as_of="2025-01-09")
        return changed.projections["EUR-EURIBOR-6M"].curve.integral(np.arange(1, 11))

    assert np.abs(curve(convention) - curve({})).max() > 1e-7


def test_cds_are_discounted_in_their_currency(tmp_path):
    euro = market(tmp_path).credit["B"].intensity
    dollar = market(tmp_path, market__credit__B=CDS | {"cds_currency": "USD"}).credit["B"].intensity
    assert euro.rates[0] == pytest.approx(0.006 / 0.6, rel=0.02)
    assert 1e-3 < dollar.rates[-1] / euro.rates[-1] - 1 < 0.1


def test_one_cds_spread_is_a_flat_curve(tmp_path):
    hazard = market(tmp_path, market__credit__B=CDS | {"cds_spreads": "120bp"}).credit["B"].intensity
    assert hazard.rates == pytest.approx([0.02], rel=0.02)


def test_a_name_takes_milliseconds(tmp_path):
    started = time.process_time()
    fitted = market(tmp_path, **{f"market__credit__N{k}": CDS | {"recovery": k / 1000} for k in range(300)})
    assert time.process_time() - started < 6
    assert len({credit.intensity.rates[0] for name, credit in fitted.credit.items() if name[0] == "N"}) == 300


def test_equities_are_read_and_correlated(tmp_path):
    equity = {"currency": "USD", "spot": 50, "volatility": "25%", "dividend_yield": "1.5%"}
    read = market(tmp_path, market__equities={"NO": equity}, market__correlations=[["equity.NO", "fx.USD", -0.3]])
    assert read.equities["NO"] == Equity("USD", spot=50, volatility=0.25, dividend_yield=0.015)
    assert read.correlation_matrix(["equity.NO", "fx.USD"])[0, 1] == -0.3


def euro(**keys):
    return {"market__rates__EUR": MODEL | keys}


def index(name, currency="EUR"):
    return {name: {"currency": currency, "swap_rates": EURIBOR}}


def credit(**keys):
    return {"market__credit__B": CDS | keys}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (euro(), ["rates.EUR", "`zero_rates` is missing", "`swap_rates`"]),
        (euro(swap_rates=OIS, zero_rates=0.02), ["both"]),
        (euro(zero_rates=0.02, quote_conventions={"spot_lag": 1}), ["only to `swap_rates`"]),
        (euro(swap_rates=OIS, quote_conventions={"float_frequency": "3M"}), ["no effect"]),
        (euro(swap_rates=OIS, quote_conventions={"calendar": "TARGTE"}), ["quote_conventions.calendar", "TARGET"]),
        (euro(swap_rates=OIS, quote_conventions={"spotlag": 1}), ["did you mean spot_lag"]),
        (euro(swap_rates=OIS, quote_conventions={"fixed_frequency": "5M"}), ["fixed_frequency", "6M"]),
        (euro(swap_rates={"5Y": 0.45}), ["swap_rates.5Y", "0.45%"]),
        (euro(swap_rates={"2030-01-15": 0.02}), ["swap_rates", "expected a tenor"]),
        (euro(swap_rates={"1Y": 0.02, "12M": 0.02}), ["1Y and 12M", "same time"]),
        (euro(swap_rates=OIS | {"10Y": "26%"}), ["swap_rates.10Y", "pillar 10Y", "no forward rate"]),
        ({"as_of": None}, ["EUR.swap_rates", "`as_of`"]),
        ({"as_of": None, "market__indices": None} | euro(zero_rates=0.02), ["B.cds_spreads", "`as_of`"]),
        ({"market__indices": index("MINE")}, ["MINE", "float_frequency"]),
        ({"market__indices": index("USD-SOFR")}, ["USD-SOFR is in USD"]),
        ({"market__indices": index("MINE", "GBP")}, ["MINE.currency", "'GBP' is not under market.rates"]),
        ({"market__indices": index("EURIBOR6M") | index("EUR-EURIBOR-6M")}, ["same index"]),
        ({"market__equities": {"X": {"currency": "GBP", "spot": 1, "volatility": 0.2}}}, ["X.currency", "'GBP'"]),
        (credit(cds_spreads={"3Y": "500bp", "5Y": "200bp"}), ["B.cds_spreads.5Y", "pillar 5Y", "negative hazard"]),
        (credit(cds_spreads={"5Y": 120}), ["cds_spreads.5Y", "120bp"]),
        (credit(cds_spreads={"5Y": 0}), ["cds_spreads.5Y", "greater than 0"]),
        (credit(cds_spreads={"7M": 0.01}), ["whole quarters"]),
        (credit(cds_currency="GBP"), ["cds_currency", "'GBP'"]),
        (credit(hazard_rates=0.01), ["both"]),
        (credit(recovery=1), ["recovery of 100%"]),
        (
            {"market__credit__S": {"model": "curve", "hazard_rates": 0.01, "members": ["B"]}},
            ["already price this shock"],
        ),
    ],
)
def test_bad_quotes_are_explained(tmp_path, changes, words):
    needs_the_curves = "B1,B,EUR,1000000,pay_fixed,0.02,1M,2Y,1Y,6M"
    with pytest.raises(InputError) as raised:
        load_job(write_job(tmp_path, [needs_the_curves], **(QUOTED | changes)))
    assert all(word in str(raised.value) for word in words), raised.value
