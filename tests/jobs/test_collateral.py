import numpy as np
import pytest
from scipy.stats import norm

from tests.jobs.test_stack import HEADER, STILL, name
from tests.support.jobs import check_flags, write_job
from xva_cluster import run_job

pytestmark = pytest.mark.usefixtures("no_report")


def run(folder, rows, csa, fx_volatility=0.0, **changes):
    job = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "pathwise": False,
        "simulation": {"paths": 256, "horizon": 2, "steps": 4},
        "validation": {"twin": {"times": [0.5]}},
        "netting_sets": {"A": {"csa": csa}},
        "market": {
            "rates": {"EUR": STILL, "USD": dict(STILL)},
            "fx": {"USD": {"spot": 1, "volatility": fx_volatility}},
            "credit": {"A": name(0.05)},
        },
    }
    return run_job(write_job(folder, rows, HEADER, job, **changes), folder / "run", workers=0)


def owed(amount, when):
    bought, sold = (amount + 1, 1) if amount > 0 else (1, 1 - amount)
    return f"T{when},A,fx_forward,USD,{bought},EUR,{sold},{when}"


def signed_exposure(result):
    exposure = result.table("exposure")
    return list((exposure["epe"] - exposure["ene"]).round(2))


# Worth 1000, 900, 300, -500 and -500 on the five dates.
STEPS = [owed(100, 0.2), owed(600, 0.7), owed(800, 1.2), owed(-500, 3)]


@pytest.mark.parametrize(
    ("csa", "expected"),
    [
        (None, [1000, 900, 300, -500, -500]),
        ({}, [0, 0, 0, 0, 0]),
        ({"threshold_receive": 400, "threshold_pay": 200}, [400, 400, 300, -200, -200]),
        ({"mta_pay": 150}, [0, -100, 0, 0, 0]),
        ({"mta_receive": 950}, [0, 0, 0, 0, 0]),
        ({"mta_receive": 1001}, [1000, 900, 300, 0, 0]),
        ({"independent_amount": 50}, [-50] * 5),
        ({"direction": "receive_only"}, [0, 0, 0, -500, -500]),
        ({"direction": "pay_only"}, [1000, 900, 300, 0, 0]),
    ],
    ids=str,
)
def test_the_call_rule(tmp_path, csa, expected):
    assert signed_exposure(run(tmp_path, STEPS, csa)) == expected


def test_a_flow_paid_inside_the_margin_period_is_a_spike_unless_flows_stop(tmp_path):
    """We pay 700 five days after the date, and the collateral that we posted for it does not come back."""
    rows = [owed(-700, 1 + 5 / 365), owed(100, 3)]
    assert signed_exposure(run(tmp_path / "1", rows, {"mpor_days": 14})) == [0, 0, 700, 0, 0]
    assert signed_exposure(run(tmp_path / "2", rows, {"mpor_days": 4})) == [0] * 5
    assert signed_exposure(run(tmp_path / "3", rows, {"mpor_days": 14, "mpor_flows": "unpaid"})) == [0] * 5


def test_collateral_goes_back_when_nothing_is_left_to_pay(tmp_path):
    csa = {"independent_amount": -50, "mta_receive": 1e6}
    assert signed_exposure(run(tmp_path, [owed(-700, 0.7)], csa)) == [50, 50, 0, 0, 0]


def test_under_full_margin_exposure_is_an_option_on_the_margin_period_and_feeds_cva_fva_and_capital(tmp_path):
    settings = {"metrics": ["fva"], "pathwise": True, "simulation__paths": 16384, "funding__borrow_spread": 0.01}
    margined, bare = (run(tmp_path / str(csa), [owed(1e6, 3)], csa, 0.2, **settings) for csa in ({}, None))
    option = 1e6 * (2 * norm.cdf(0.2 * np.sqrt(14 / 365) / 2) - 1)
    exposure = margined.table("exposure")[1:]
    assert (abs(exposure["epe"] - option) < 4 * exposure["epe_stderr"]).all()
    with_csa = margined.summary["portfolio"]
    without = bare.summary["portfolio"]
    assert abs(with_csa["cva"]["value"] - option * -np.expm1(-0.1)) < 4 * with_csa["cva"]["stderr"]
    assert with_csa["fva"]["value"] == 0 < without["fva"]["value"]
    assert 0 < with_csa["ec"]["value"] < 0.1 * without["ec"]["value"]
    learned = margined.cva(1, {"rates.EUR": 0, "rates.USD": 0, "fx.USD": [0.85, 1.2]})["A"]
    assert np.allclose(learned, np.array([0.85, 1.2]) * option * -np.expm1(-0.05), rtol=0.06)
    (twin,) = margined.summary["validation"]["cva"]
    assert twin["rmse"] < 0.1 * twin["norm"] and check_flags(margined.summary) == []


def test_a_default_today_loses_the_unsecured_value_less_its_recovery(tmp_path):
    rows = [owed(1000, 3), owed(-700, 2.5).replace(",A,", ",B,")]
    credit = {who: name(0.05) | {"recovery": 0.4} for who in "AB"}
    scenarios = {"both": {"default": ["A", "B"]}}
    result = run(tmp_path, rows, {"threshold_receive": 400}, market__credit=credit, scenarios=scenarios)
    assert result.summary["scenarios"]["both"]["portfolio"]["default_loss"]["value"] == pytest.approx(0.6 * 400)


def test_effective_exposure_is_in_money_of_its_own_time(tmp_path):
    """At a rate of 10%, what is owed in three years is worth 1000 exp(-0.1 (3 - t)) between the grid's dates too."""
    rows = [owed(1000, 3), owed(-700, 2.5).replace(",A,", ",B,")]
    rates = {currency: STILL | {"zero_rates": 0.1} for currency in ("EUR", "USD")}
    changes = {"market__rates": rates, "market__credit__B": name(0.05), "simulation__rule": "accurate"}
    found = run(tmp_path, rows, None, metrics=["basel"], **changes).summary["netting_sets"]
    assert found["A"]["eepe"]["value"] == pytest.approx(1000 * np.exp(-0.3) * np.expm1(0.1) / 0.1, rel=5e-4)
    assert found["B"]["eepe"]["value"] == 0


def test_initial_margin_on_the_day_of_the_last_payment_costs_nothing_afterwards(tmp_path):
    changes = {"simulation__rule": "accurate", "valuation__flows_on_date": "include"}
    changes |= {"metrics": ["mva"], "funding__borrow_spread": 0.01, "validation__margin__times": []}
    result = run(tmp_path, [owed(-999, 1)], {"initial_margin": {"method": "schedule"}}, **changes)
    expected = 0.01 * 0.06 * 1000 * -np.expm1(-0.05) / 0.05
    assert result.summary["portfolio"]["mva"]["value"] == pytest.approx(expected, rel=1e-4)
