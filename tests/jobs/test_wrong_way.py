"""Wrong-way risk by simulation and by drift adjustment, through job files."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from tests.support.wrong_way_cases import CALL, CIR, PROCESS, call_job, effects, funding_job, job, mixed_job, run
from xva_cluster import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.runs.split import Split
from xva_cluster._xva.adjustments.path_sums import CvaSum
from xva_cluster._xva.risk.wrong_way.measures import CreditLinks, WrongWayMeasures

pytestmark = pytest.mark.usefixtures("no_report")
CURVE = {"model": "curve", "hazard_rates": 0.12, "recovery": 0.4}
TERMS = {"mean_reversion": 0.35, "volatility": 0.12}
WHAT_IF = {"method": "drift", "correlations": [["credit.*", "equity.X", 0.8]], "cir": {"*": TERMS}}
SMALL = {"paths": 1024, "horizon": 1, "steps": 8}


def assert_agrees(row, column, value, slack=0.0):
    assert abs(row[column] - value) < 3.5 * row[f"{column}_stderr"] + slack, (column, row[column], value)


@pytest.mark.parametrize(("rho", "expected"), [(-0.8, 0.546), (0.8, 0.735)])
def test_the_call_has_the_reference_cva(tmp_path, rho, expected):
    table = effects(call_job(tmp_path, rho, simulation__antithetic=True))
    for method, slack in (("simulation", 0.002), ("drift", 0.006)):
        row = table.loc[method, "cva", "A"]
        assert_agrees(row, "independent", 0.63756)
        assert_agrees(row, "correlated", expected, slack)
        assert_agrees(row, "effect", expected - 0.63756, slack)
        assert row["effect_stderr"] < np.hypot(row["correlated_stderr"], row["independent_stderr"]) / 2  # paired


@pytest.mark.parametrize(("direction", "expected"), [("receive_fixed", 1.093), ("pay_fixed", 0.928)])
def test_funding_has_the_reference_effect(tmp_path, direction, expected):
    """Survival is taken at a step's start, which at monthly steps loses about 0.004 of either effect."""
    changes = {"simulation__steps": 120, "simulation__paths": 8192, "wrong_way": None}
    table = effects(funding_job(tmp_path, direction, **changes))
    assert_agrees(table.loc["simulation", "fca", ""], "ratio", expected, 0.005)
    assert np.isnan(table.loc[("simulation", "cva", ""), "ratio"])


@pytest.mark.parametrize(("rho", "expected"), [(-0.8, 0.0615), (0.8, 0.0822)])
def test_the_drift_gives_the_reference_epe_of_a_gaussian_value(tmp_path, rho, expected):
    shifted = CIR | {"intensity": 0.15, "hazard_rates": 0.15}
    loaded = load_job(call_job(tmp_path, rho, market__credit__A=shifted, simulation={"horizon": 5, "steps": 500}))
    measures = WrongWayMeasures(CreditLinks.of(loaded.market, ["A"]), loaded.times, None, is_accurate=False)
    ((correlation, drift),) = measures.of(measures.event(CvaSum(), "A"), slice(-1, None)).drifts
    mean = 0.08 * correlation[0] * drift.sum() * 0.1
    deviation = 0.08 * np.sqrt(5)
    epe = deviation * np.exp(-((mean / deviation) ** 2) / 2) / np.sqrt(2 * np.pi) + mean * ndtr(mean / deviation)
    assert epe == pytest.approx(expected, abs=6e-5)


def test_drift_is_near_simulation_with_g2pp_fx_collateral_a_shock_and_the_bank(tmp_path):
    table = effects(mixed_job(tmp_path, first_to_default=True, simulation__paths=16384))
    for key, exact in table.loc["simulation"].iterrows():
        row = table.loc[("drift", *key)]
        assert_agrees(exact, "independent", row["independent"])
        assert_agrees(exact, "effect", row["effect"], 0.06 * abs(row["effect"]) + 0.002 * row["independent"])
    assert table.loc[("simulation", "cva", "B"), "ratio"] > 1.25


def test_a_what_if_is_the_job_with_those_terms_in_its_market(tmp_path):
    both = {"method": ["simulation", "drift"]}
    own = effects(call_job(tmp_path / "own", 0.8, market__credit__A=CURVE | CIR, simulation=SMALL))
    changes = {"market__credit__A": CURVE, "market__correlations": [], "wrong_way": WHAT_IF | both}
    done = run(call_job(tmp_path / "what_if", 0, simulation=SMALL, **changes))
    table = done.table("wrong_way").set_index(["method", "metric", "counterparty"]).sort_index()
    np.testing.assert_allclose(table["correlated"], own["correlated"], rtol=1e-5)
    np.testing.assert_allclose(table["independent"], done.summary["portfolio"]["cva"]["value"], rtol=1e-5)
    np.testing.assert_allclose(table["effect"], table["correlated"] - table["independent"], rtol=1e-5)
    assert done.summary["wrong_way"]["what_if"]
    assert done.summary["wrong_way"]["figures"][1]["effect"]["value"] == pytest.approx(table["effect"].iloc[0])


def test_a_scale_multiplies_the_correlations_and_later_entries_override(tmp_path):
    changes = {"market__credit": {"A": CURVE, "B": CURVE}, "simulation": SMALL}
    pairs = [["credit.*", "equity.X", 0.8], ["equity.*", "credit.B", -0.4]]
    block = WHAT_IF | {"correlations": pairs, "scales": [-0.5, 1], "cir": {"*": TERMS, "A": PROCESS}}
    table = run(job(tmp_path, [CALL, CALL | {"counterparty": "B"}], wrong_way=block, **changes)).table("wrong_way")
    effect = table.set_index(["counterparty", "scale"])["effect"]
    assert effect["A", -0.5] == pytest.approx(effect["B", 1], rel=1e-4)
    assert effect["B", 1] < 0 < effect["B", -0.5] < effect["A", 1]


def test_parts_that_cut_a_counterparty_change_nothing(tmp_path, monkeypatch):
    changes = {"simulation__paths": 1000, "simulation__steps": 10, "wrong_way": {"method": "drift"}}
    whole = effects(mixed_job(tmp_path / "whole", **changes))
    usual = Split.of
    parts = [range(1), range(1, 3)]
    monkeypatch.setattr(Split, "of", lambda loaded: replace(usual(loaded), shards=parts, parts=parts, chunk_sets=1))
    cut = effects(mixed_job(tmp_path / "cut", simulation__store_cube=False, simulation__block_paths=300, **changes))
    np.testing.assert_allclose(cut, whole, rtol=1e-3, atol=1e-6)


def test_learned_adjustments_match_a_run_without_the_correlation(tmp_path):
    changes = {
        "metrics": ["fva", "mva", "wrong_way"],
        "pathwise": True,
        "funding": {},
        "simulation": {"paths": 4096, "horizon": 10, "steps": 5, "default_scenarios": 2},
        "training": {"mode": "sync", "learner": "linear"},
        "validation": {"twin": {"times": []}},
        "wrong_way": None,
        "market__credit__A": CURVE | {"hazard_rates": 0.01},
        "market__credit__BANK": CIR | {"volatility": 0.07},
    }
    table = effects(funding_job(tmp_path / "with", "pay_fixed", **changes)).loc["simulation"]
    changes |= {"metrics": ["fva"], "market__correlations": []}
    plain = run(funding_job(tmp_path / "without", "pay_fixed", **changes)).summary["portfolio"]
    for metric in ("fva", "kva"):
        assert_agrees(table.loc[metric, ""], "independent", plain[metric]["value"])
    assert table.loc[("fva", ""), "effect"] > 4 * table.loc[("fva", ""), "effect_stderr"]
    assert ("fva", "A") not in table.index


def test_a_failure_of_fellers_condition_is_noted(tmp_path):
    for volatility in (0.28, 0.3):
        notes = load_job(call_job(tmp_path, 0.5, market__credit__A=CIR | {"volatility": volatility})).notes
        assert any("Feller" in note for note in notes) == (volatility == 0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wrong_way": {}}, "needs a correlation"),
        ({"wrong_way__cir": None}, "give A, B a process"),
        ({"wrong_way__cir": {"*": TERMS, "C": TERMS}}, "cir.C: fits no name"),
        ({"wrong_way__cir": {"*": TERMS | {"long_run": 0.5}}}, "for A, by .* lower `long_run`"),
        ({"market__credit__A__hazard_rates": 0}, "would stay at 0"),
        ({"wrong_way__correlations": [["credit.A", "credit.B", 0.5]]}, "a name and a market factor"),
        ({"wrong_way__correlations": [["credit.A", "equity.Y", 0.5]]}, "did you mean equity.X"),
        ({"wrong_way__correlations": [["credit.C", "equity.X", 0.5]]}, "no name that these metrics depend on"),
        ({"wrong_way__scales": [1.5]}, "at scale 1.5.*multiply them by 0.833"),
        ({"wrong_way__method": "simulation"}, "not positive semi-definite.*method: drift"),
        ({"wrong_way__method": "simulation", "wrong_way__scales": 1}, "only the drift method has scales"),
        ({"market__credit__A__hazard_rates": 0.0001}, "would carry the result"),
        ({"simulation__steps": 2001}, "at most 2000 steps"),
        ({"market__credit__A": CIR, "market__correlations": [["credit.A", "rates.EUR", 0.1]]}, "already links A"),
        (
            {
                "market__credit": {"A": CIR, "B": CURVE, "S": CIR | {"recovery": None, "members": ["A"]}},
                "market__correlations": [["credit.A", "credit.S", 0.1]],
            },
            "takes A and S to be uncorrelated",
        ),
    ],
)
def test_refusals(tmp_path, changes, message):
    usual = {"market__credit": {"A": dict(CURVE), "B": CURVE}, "wrong_way": dict(WHAT_IF)}
    with pytest.raises(InputError, match=message):
        load_job(job(tmp_path, [CALL, CALL | {"counterparty": "B"}], **usual | changes))
