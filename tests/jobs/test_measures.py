"""DVA, FCA, FBA, Basel's measures and allocation, and the faults that users of other engines have met."""

import numpy as np
import pytest

from tests.jobs import test_stack
from tests.support.jobs import JOB, SWAPS, write_job
from xva_cluster import run_job
from xva_cluster._xva.adjustments import basel

pytestmark = pytest.mark.usefixtures("no_report")
FUNDING = {"borrow_spread": 0.005, "lend_spread": 0.002}
UNEVEN = {"threshold_receive": 20000, "threshold_pay": 5000, "mta_receive": 3000, "mta_pay": 1000}


def run(folder, rows=SWAPS, **changes):
    settings = {"metrics": ["cva", "dva", "fca", "fba"], "pathwise": False, "funding": FUNDING} | changes
    return run_job(write_job(folder, rows, **settings), folder / "run", workers=0)


def value(result, metric):
    return result.summary["portfolio"][metric]["value"]


@pytest.mark.parametrize("first_to_default", [False, True])
def test_reversing_the_trades_the_parties_and_the_csa_swaps_cva_with_dva(tmp_path, first_to_default):
    ours = SWAPS[:2]
    flipped = {"pay_fixed": "receive_fixed", "receive_fixed": "pay_fixed", "A": "BANK"}
    theirs = [",".join(flipped.get(cell, cell) for cell in row.split(",")) for row in ours]
    mirrored = {"threshold_receive": 5000, "threshold_pay": 20000, "mta_receive": 1000, "mta_pay": 3000}
    common = {"first_to_default": first_to_default}
    one = run(tmp_path / "1", ours, netting_sets={"A": {"csa": UNEVEN | {"independent_amount": 700}}}, **common)
    other = run(
        tmp_path / "2",
        theirs,
        bank="A",
        netting_sets={"BANK": {"csa": mirrored | {"independent_amount": -700}}},
        **common,
    )
    assert value(one, "cva") == pytest.approx(value(other, "dva"), rel=1e-5)
    assert value(one, "dva") == pytest.approx(value(other, "cva"), rel=1e-5)
    assert abs(value(one, "cva") / value(one, "dva") - 1) > 0.5


def receivable(folder, **changes):
    credit = {"A": test_stack.name(0.04), "BANK": test_stack.name(0.02)}
    settings = {"bank": "BANK", "funding": FUNDING, "metrics": ["cva", "dva", "fca", "fba"]} | changes
    return test_stack.run(folder, {"A": 1e6}, credit, 4, 16, **settings)


def test_a_pure_receivable_has_fca_and_no_fba(tmp_path):
    result = receivable(tmp_path, pathwise=False)
    assert value(result, "fca") == pytest.approx(1e6 * np.expm1(0.005 / 4) * np.exp(-0.06 * np.arange(16) / 4).sum())
    assert value(result, "fba") == value(result, "dva") == 0


def test_first_to_default_cva_matches_the_closed_form_today_and_along_paths(tmp_path):
    result = receivable(tmp_path, first_to_default=True, simulation__paths=256)
    assert value(result, "cva") == pytest.approx(1e6 * 0.04 / 0.06 * -np.expm1(-0.06 * 4), rel=1e-4)
    learned = result.cva(1, result.states(1, 1))["A"].item()
    assert learned == pytest.approx(1e6 * 0.04 / 0.06 * -np.expm1(-0.06 * 3), rel=1e-4)


def test_fx_forwards_agree_in_both_directions_on_crosses_and_under_another_base(tmp_path):
    """GBP per USD has volatility sqrt(0.1^2 + 0.08^2 - 2 0.45 0.1 0.08), in whichever way the market is written."""
    rates = {
        c: JOB["market"]["rates"]["EUR"] | {"zero_rates": r} for c, r in {"EUR": 0.02, "USD": 0.04, "GBP": 0.03}.items()
    }
    cross = np.sqrt(0.1**2 + 0.08**2 - 2 * 0.45 * 0.1 * 0.08)
    markets = {
        "EUR": (1.0, {"USD": (0.9, 0.1), "GBP": (1.2, 0.08)}, [["fx.USD", "fx.GBP", 0.45]]),
        "USD": (0.9, {"GBP": (1.2 / 0.9, cross)}, []),
        "GBP": (1.2, {"USD": (0.9 / 1.2, cross)}, []),
    }
    found = []
    for base, (in_euros, fx, correlations) in markets.items():
        result = run(
            tmp_path / base,
            ["F,B,fx_forward,USD,1000000,GBP,730000,3"],
            header=test_stack.HEADER,
            base_currency=base,
            simulation__paths=65536,
            market__rates={currency: rates[currency] for currency in (base, *fx)},
            market__fx={c: {"spot": spot, "volatility": float(volatility)} for c, (spot, volatility) in fx.items()},
            market__correlations=correlations,
        )
        figures = result.summary["portfolio"]
        assert figures["npv"]["value"] * in_euros == pytest.approx(9e5 * np.exp(-0.12) - 876000 * np.exp(-0.09))
        found.append(in_euros * np.array([[figures[m]["value"], figures[m]["stderr"]] for m in ("cva", "dva")]))
    for other in found[1:]:
        assert (abs(other[:, 0] - found[0][:, 0]) < 4 * np.hypot(other[:, 1], found[0][:, 1])).all()


@pytest.mark.parametrize("csa", [None, UNEVEN | {"independent_amount": -3000}])
def test_allocated_cva_sums_to_each_netting_sets(tmp_path, csa):
    rows = [*SWAPS, SWAPS[0].replace("A1", "A3").replace("1000000", "2000000"), SWAPS[0].replace("A1,A", "B2,B")]
    result = run(tmp_path, rows, metrics=["allocation"], netting_sets={"A": {"csa": csa}})
    shares = result.table("allocation").set_index("trade_id")
    for netting_set, total in shares.groupby("netting_set")["cva"].sum().items():
        assert total == pytest.approx(result.summary["netting_sets"][netting_set]["cva"]["value"], rel=1e-5)
    assert shares["cva"]["B2"] < 0 < shares["cva"]["B1"]  # B2 hedges B1


def test_a_trades_allocation_is_the_derivative_of_cva_in_its_size(tmp_path):
    share = run(tmp_path, metrics=["allocation"]).table("allocation")["cva"][0]
    up, down = (
        value(run(tmp_path / size, [SWAPS[0].replace("1000000", size), *SWAPS[1:]]), "cva")
        for size in ("1010000", "990000")
    )
    assert share == pytest.approx((up - down) / 0.02, rel=2e-3)


@pytest.mark.parametrize(("pd", "weight"), [(0.001, 0.2965), (0.01, 0.9232), (0.05, 1.4986), (0.2, 2.3823)])
def test_risk_weights_are_those_of_basels_illustrative_table(pd, weight):
    assert basel.risk_weight(np.array(pd), np.array(0.45), np.array(2.5)) == pytest.approx(weight, abs=1e-4)


def test_basel_measures_of_a_known_profile(tmp_path):
    """Exposure is 400 to half a year, 1000 to three quarters, and 100 to two years."""
    rows = [
        f"T{k},A,fx_forward,USD,{a},EUR,{b},{t}"
        for k, (a, b, t) in enumerate([(1, 601, 0.4), (901, 1, 0.6), (101, 1, 2.1)])
    ]
    changes = {
        "metrics": ["basel"],
        "simulation": {"paths": 64, "horizon": 2, "steps": 8},
        "market__rates": {"EUR": test_stack.STILL, "USD": dict(test_stack.STILL)},
        "market__fx__USD": {"spot": 1, "volatility": 0},
        "header": test_stack.HEADER,
    }
    result = run(tmp_path / "1", rows, basel={"alpha": 1.5, "pd": {"A": 0.01}, "lgd": {"A": 0.45}}, **changes)
    assert np.allclose(result.table("exposure")["eee"], [400, 400] + [1000] * 7)
    assert (value(result, "eepe"), value(result, "ead")) == pytest.approx((850, 1275))
    maturity_factor = 1 + (1 + 100 / 850 - 2.5) * (0.11852 - 0.05478 * np.log(0.01)) ** 2
    assert value(result, "rwa") == pytest.approx(1275 * 0.9232 * maturity_factor, rel=1e-4)
    implied = run(tmp_path / "2", rows, **changes)
    default = 1 - np.exp(-0.0321)  # A's CIR averages 3.21% in the first year
    expected = 1.4 * 850 * basel.risk_weight(np.array(default), np.array(0.6), np.array(1 + 100 / 850))
    assert value(implied, "rwa") == pytest.approx(expected, rel=2e-3)
