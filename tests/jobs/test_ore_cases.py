"""ORE's three_ccy and csa books, from our CSV and from ORE's own XML, within the tolerances of their README."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.support.shared import ORE_CASES
from xva_cluster import run_job

PATHS = 2**15
CONTRACTUAL = {"cva": 27960, "dva": 6900}  # NS_VM with undiscounted thresholds, each to +-15


def our_trades(legs):
    """One row a trade, from the reference's one row a leg."""
    for trade, own in legs.groupby("trade_id", sort=False):
        first = own.iloc[0]
        sides = own.set_index("direction")
        row = {
            "trade_id": trade,
            "netting_set": first["netting_set"],
            "product": first["product"],
            "maturity": first["end"],
        }
        if first["product"] == "fx_forward":
            for word, side in (("buy", "receive"), ("sell", "pay")):
                row |= {f"{word}_currency": sides["currency"][side], f"{word}_amount": sides["notional"][side]}
        elif first["product"] == "xccy_swap":
            for side, leg in sides.iterrows():
                row |= {"start": leg["start"], f"{side}_currency": leg["currency"], f"{side}_notional": leg["notional"]}
                row |= {f"{side}_frequency": f"{leg['months']:.0f}M"}
                row |= {f"{side}_{'rate' if leg['leg'] == 'fixed' else 'spread'}": leg["rate"]}
        else:
            fixed, floating = (own.set_index("leg").loc[kind] for kind in ("fixed", "float"))
            row |= fixed[["currency", "notional", "start"]].to_dict() | {"direction": f"{fixed['direction']}_fixed"}
            row |= {"fixed_rate": fixed["rate"], "spread": floating["rate"]}
            row |= {"fixed_frequency": f"{fixed['months']:.0f}M", "float_frequency": f"{floating['months']:.0f}M"}
            if first["product"] == "swaption":
                row |= {"expiry": first["start"], "position": "long", "settlement": "physical"}
        yield row


def write_case(folder, case, source):
    params = json.loads((case / "params.json").read_text())
    factors = {"IR": "rates", "FX": "fx"}
    job = {
        "as_of": params["asof"],
        "base_currency": params["base_currency"],
        "bank": params["own_name"],
        "metrics": ["exposure", "cva", "dva", "fca", "fba"],
        "pathwise": False,
        "simulation": {"paths": PATHS, "step": "3M", "steps": 40},
        "funding": params["funding"],
        "market": {
            "rates": {name: {"model": "hull_white", **own} for name, own in params["currencies"].items()},
            "fx": params["fx"],
            "credit": {
                name: {"model": "curve", "hazard_rates": own["hazard_rate"], "recovery": own["recovery"]}
                for name, own in params["credit"].items()
            },
            "correlations": [
                [*(f"{factors[f[:2]]}.{f[3:]}" for f in pair), rho] for *pair, rho in params["correlations"]
            ],
        },
    }
    if source == "xml":
        job |= {"trades": str(case / "portfolio.xml"), "netting_file": str(case / "netting.xml")}
    else:
        pd.DataFrame(our_trades(pd.read_csv(case / "trades.csv"))).to_csv(folder / "trades.csv", index=False)
        for csa in (own["csa"] for own in params["netting_sets"].values() if "csa" in own):
            del csa["call_frequency"]
            csa["mpor_days"] = params["mpor_days"]
        job |= {"trades": "trades.csv", "netting_sets": params["netting_sets"]}
    (folder / "job.yaml").write_text(yaml.safe_dump(job))
    return folder / "job.yaml"


@pytest.fixture(scope="module", params=[(c, s) for c in ("three_ccy", "csa") for s in ("csv", "xml")], ids=" ".join)
def case(request, tmp_path_factory):
    name, source = request.param
    folder = tmp_path_factory.mktemp(name)
    with mock.patch("xva_cluster._jobs.report.page.write_report"):
        return ORE_CASES / name, run_job(write_case(folder, ORE_CASES / name, source), folder / "run", workers=0)


def test_npv(case):
    folder, run = case
    ours, theirs = (
        table.set_index("trade_id")["npv"] for table in (run.table("npv"), pd.read_csv(folder / "expected_npv.csv"))
    )
    assert list(ours.index) == list(theirs.index)
    assert (abs(ours - theirs) < np.where(ours.index == "A8", 2, 0.01)).all()  # ORE integrates the swaption numerically


def test_adjustments(case):
    folder, run = case
    expected = pd.read_csv(folder / "expected_xva.csv")
    for _, row in expected[expected["trade_id"].isna()].iterrows():
        is_contractual = row["netting_set"] == "NS_VM"
        figures = run.summary["netting_sets"][row["netting_set"]]
        for metric in CONTRACTUAL if is_contractual else ("cva", "dva", "fca", "fba"):
            value, error = (CONTRACTUAL[metric], 15) if is_contractual else (row[metric], row[f"{metric}_se"])
            assert (
                abs(figures[metric]["value"] - value) < 4 * np.hypot(figures[metric]["stderr"], error) + 0.002 * value
            )


def test_profiles(case):
    """ORE's first row ignores collateral, its NS_VM discounts the thresholds, and its PFE is discounted."""
    folder, run = case
    paths = run.paths()
    exposure = run.table("exposure")
    for name, theirs in (
        pd.read_csv(folder / "expected_exposure.csv").query("netting_set != 'NS_VM'").groupby("netting_set")
    ):
        ours = exposure[exposure["netting_set"] == name][1:].reset_index()
        theirs = theirs[1:].reset_index()
        stored = (
            paths["exposure"].sel(margined_set=name) if "exposure" in paths else paths["value"].sel(netting_set=name)
        )
        ours["pfe"] = np.quantile((stored * paths["discount"]).clip(0)[1:], 0.95, axis=1)
        for measure, share in (("epe", 0.002), ("ene", 0.002), ("pfe", 0.02)):
            allowed = 4 * np.hypot(ours[f"{measure}_stderr"], theirs[f"{measure}_se"]) + share * theirs[measure].max()
            assert (abs(ours[measure] - theirs[measure]) < allowed).all(), (name, measure)
