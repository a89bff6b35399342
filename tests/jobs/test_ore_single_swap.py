import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from tests.support.jobs import write_job
from tests.support.shared import ORE_CASES
from xva_cluster import run_job

CASE = ORE_CASES / "single_swap"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single_swap")
    params = json.loads((CASE / "params.json").read_text())
    job = write_job(
        folder,
        ["SWAP_10Y,CP_A,EUR,10000000,pay_fixed,0.025,2025-01-15,2035-01-15,12M,3M"],
        pathwise=False,
        simulation={"paths": 2**18, "step": "3M", "steps": 40},
        netting_sets=params["netting_sets"],
        bank=None,
        market={
            "rates": {"EUR": {"model": "hull_white", **params["currencies"]["EUR"]}},
            "credit": {"CP_A": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4}},
        },
    )
    with mock.patch("xva_cluster._jobs.report.page.write_report"):
        return run_job(job, folder / "run", workers=0)


def test_npv_and_cva_match_ore(run):
    expected = pd.read_csv(CASE / "expected_xva.csv").iloc[0]
    figures = run.summary["netting_sets"]["NS_A"]
    assert figures["npv"]["value"] == pytest.approx(27562.8320, abs=0.01)
    assert abs(figures["cva"]["value"] - expected["cva"]) < 4 * np.hypot(figures["cva"]["stderr"], expected["cva_se"])


@pytest.mark.parametrize("measure", ["epe", "ene"])
def test_exposure_matches_ore(run, measure):
    ours = run.table("exposure")
    theirs = pd.read_csv(CASE / "expected_exposure.csv", parse_dates=["date"])
    assert list(ours["date"]) == list(theirs["date"])
    allowed = 4 * np.hypot(ours[f"{measure}_stderr"], theirs[f"{measure}_se"]) + 0.01
    assert (abs(ours[measure] - theirs[measure]) <= allowed).all()


def test_discounted_pfe_from_the_store_matches_ore(run):
    paths = run.paths()
    theirs = pd.read_csv(CASE / "expected_exposure.csv")
    discounted = (paths["value"].sel(netting_set="NS_A") * paths["discount"]).clip(0).values
    allowed = 4 * np.hypot(run.table("exposure")["pfe_stderr"], theirs["pfe_se"]) + 0.01
    assert (abs(np.quantile(discounted, 0.95, axis=1) - theirs["pfe"]) <= allowed).all()


@pytest.mark.parametrize("year", range(1, 10))
def test_exposure_on_anniversaries_is_the_jamshidian_swaption_price(run, year):
    today = ql.Date(15, 1, 2025)
    days = ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.025, days))
    index = ql.IborIndex(
        "3M", ql.Period("3M"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, days, curve
    )
    expiry = today + ql.Period(year, ql.Years)
    fixed, floating = (ql.MakeSchedule(expiry, ql.Date(15, 1, 2035), ql.Period(tenor)) for tenor in ("1Y", "3M"))
    row = run.table("exposure").iloc[4 * year]
    for measure, side in (("epe", ql.Swap.Payer), ("ene", ql.Swap.Receiver)):
        swap = ql.VanillaSwap(side, 1e7, fixed, 0.025, days, floating, index, 0, days)
        swaption = ql.Swaption(swap, ql.EuropeanExercise(expiry))
        swaption.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.03, 0.01)))
        assert abs(row[measure] - swaption.NPV()) < 4 * row[f"{measure}_stderr"]
