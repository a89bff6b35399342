"""Initial margin and MVA against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

from tests.support import margin_cases as cases
from tests.support.jobs import HEADER, JOB, SWAPS, check_flags, write_job, write_trades
from tests.support.oracle import bond
from tests.support.shared import ORE_CASES
from xva_cluster import InputError, run_job
from xva_cluster._jobs.loading import load_job

pytestmark = pytest.mark.usefixtures("no_report")
NO_CHECKS = {"twin": {"times": []}, "margin": {"times": []}}
SIMM = {
    "rate_weights": [60] * 12,
    "tenor_correlations": [[1] * 12] * 12,
    "currency_correlation": 0.3,
    "fx_weight": 7,
    "fx_correlation": 0.5,
    "rate_fx_correlation": 0.14,
}


def csa(**terms):
    return {"csa": {"mpor_flows": "unpaid", "initial_margin": terms}}


def run_of(folder, rows=SWAPS, header=HEADER, **changes):
    settings = {"metrics": ["cva", "mva"], "pathwise": False, "validation": NO_CHECKS, "simulation__step": "6M"}
    return run_job(write_job(folder, rows, header, **settings | changes), folder / "run", workers=0)


def today(run, side="posted"):
    return run.table("margin").query("time == 0")[side].to_numpy()


def test_the_put_has_its_margin_exposure_and_mva(tmp_path):
    run = run_job(cases.put_job(tmp_path, "network", simulation__paths=32768), tmp_path / "run", workers=0)
    table = run.table("margin")
    assert cases.square_error(run, cases.put_margins(run)) < 0.03
    # The fit's own error, about 0.3% in the mean, comes on top of the sampling error.
    expected = np.array([5.1986, 5.2640, 5.3302, 5.3972, 0])
    assert (abs(table["received"] - expected) <= 4 * table["received_stderr"] + 0.01 * expected + 1e-4).all()
    half_year = table.iloc[2]
    for column, value in {"ee_uncollateralised": 7.3495, "ee_vm": 0.7958, "ee_im": 0.00949}.items():
        assert abs(half_year[column] - value) < 4 * half_year[f"{column}_stderr"]
    assert half_year["gap"] == pytest.approx(0.00949, rel=0.15)
    test = run.summary["margin"]["methods"]["network"]["backtest"]["received"]
    assert abs(test["rate"] - 0.01) < 4 * test["stderr"] and not check_flags(run.summary)
    posted = (table["posted"] * np.exp(-0.05 * table["time"])).to_numpy()
    assert run.summary["portfolio"]["mva"]["value"] == pytest.approx(0.01 * np.trapezoid(posted, dx=0.25), rel=1e-4)


def test_the_swaption_has_its_margin(tmp_path):
    run = run_job(cases.swaption_job(tmp_path, "network", simulation__paths=8192), tmp_path / "run", workers=0)
    truth = cases.swaption_margins(run)
    assert run.summary["portfolio"]["npv"]["value"] == pytest.approx(233.102, abs=1e-3)
    errors = truth.std(axis=1)[:4] / np.sqrt(8192)
    assert (abs(truth.mean(axis=1)[:4] - [130.666, 132.398, 134.274, 136.295]) <= 4 * errors + 2e-3).all()
    assert cases.square_error(run, truth) < 0.02**2 * np.mean(truth**2)


# The best published mean square errors of each, over a finer grid; nested's is its own sampling variance.
@pytest.mark.parametrize(
    ("method", "most"), [("gaussian", 1.3), ("johnson_moments", 1.23), ("johnson_percentiles", 0.77), ("nested", 0.15)]
)
def test_every_method_on_the_put(tmp_path, method, most):
    run = run_job(cases.put_job(tmp_path, method), tmp_path / "run", workers=0)
    assert 1e-4 < cases.square_error(run, cases.put_margins(run)) < most
    assert bool(check_flags(run.summary)) == (method == "gaussian")


def test_an_option_that_expires_inside_the_margin_period_moves_only_until_then(tmp_path):
    job = cases.put_job(tmp_path, "nested", simulation={"paths": 256, "step": 0.99, "steps": 1}, margin__inner=8000)
    run = run_job(job, tmp_path / "run", workers=0)
    assert run.paths()["received"][1].mean() == pytest.approx(cases.put_margins(run)[1].mean(), rel=0.01)


def test_failed_fits_are_counted_and_no_path_is_lost(tmp_path):
    compared = ["gaussian", "johnson_moments", "johnson_percentiles"]
    job = cases.put_job(
        tmp_path, "gaussian", simulation={"paths": 256, "step": 0.98, "steps": 1}, margin={"compare": compared}
    )
    run = run_job(job, tmp_path / "run", workers=0)
    for method in run.summary["margin"]["methods"].values():
        assert 0 < method["fallbacks"] < method["fallbacks_out_of"] == 512
    assert (run.paths()["received"] >= 0).all()


def test_a_swaps_mva_is_the_gaussian_delta_approximation(tmp_path):
    row = "S,B,EUR,1000000,pay_fixed,0.02,0,5,1,1"
    run = run_of(tmp_path, [row], netting_sets={"B": csa()}, as_of=None, simulation__step="3M")
    model = load_job(tmp_path / "job.yaml").market.rates["EUR"]
    times = np.arange(21) / 4

    def value(time, factor):
        """On the path where x stays at 0. A coupon that fixes at `time` has fixed."""
        left = np.arange(np.floor(time + 1e-9) + 1, 6)
        floating = np.exp(0.02) * bond(model, time, left[0], factor) - bond(model, time, 5, factor)
        return 1e6 * (floating - 0.02 * sum(bond(model, time, payment, factor) for payment in left))

    deltas = np.array([*((value(t, 1e-4) - value(t, -1e-4)) / 2e-4 for t in times[:-1]), 0])
    margins = ndtri(0.99) * 0.008 * np.sqrt(14 / 365) * abs(deltas)
    expected = 0.006 * np.trapezoid(margins * np.exp(-0.04 * times), times)
    assert run.summary["netting_sets"]["B"]["mva"]["value"] == pytest.approx(expected, rel=0.05)


def test_a_coupon_inside_the_margin_period_is_not_risk(tmp_path):
    """Two flows of a million, one of them due five days after a date, leave only the other's rate risk."""
    header = (
        "trade_id,counterparty,product,receive_currency,receive_notional,receive_rate,receive_frequency,start,maturity"
    )
    paid = {"B": {"csa": {"initial_margin": {}}}}
    run = run_of(tmp_path, ["L,B,legs,EUR,50000000,0.04,6M,2025-01-20,2026-01-20"], header, netting_sets=paid)
    expected = ndtri(0.99) * 0.008 * np.sqrt(14 / 365) * 1e6 * 0.5
    row = run.table("margin").iloc[1]
    assert (row["received"] + row["posted"]) / 2 == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("exercise", [{}, {"exercise_frequency": "1Y"}], ids=["european", "bermudan"])
def test_the_rounding_of_back_to_back_options_is_not_backtested(tmp_path, exercise):
    """A's offset exactly. B's leave a hundredth of one, which is real risk."""
    option = {"product": "swaption", "currency": "EUR", "direction": "pay_fixed", "fixed_rate": 0.02} | exercise
    option |= {"expiry": "1Y", "start": "1Y", "maturity": "4Y", "frequency": "1Y", "settlement": "physical"}
    held = [("A", "long", 1e6), ("A", "short", 1e6), ("B", "long", 1e6), ("B", "short", 0.99e6)]
    trades = [option | dict(zip(("counterparty", "position", "notional"), own, strict=True)) for own in held]
    settings = {"metrics": ["mva"], "pathwise": False, "validation": NO_CHECKS, "simulation__step": "1Y"}
    job = write_trades(tmp_path, trades, netting_sets={"A": csa(), "B": csa()}, margin__paths=2048, **settings)
    run = run_job(job, tmp_path / "run", workers=0)
    tests = run.table("margin").groupby("netting_set")["tests"]
    assert not check_flags(run.summary)
    assert (tests.max()["A"], tests.first()["B"]) == (0, 1024)


def test_scaling_threshold_and_direction(tmp_path):
    plain = run_of(tmp_path / "plain", netting_sets={"A": csa(), "B": csa()})
    terms = {"A": csa(posted_today=90000, threshold=20000), "B": csa(direction="pay_only", posted_level=0.95)}
    run = run_of(tmp_path / "other", netting_sets=terms)
    factor = run.summary["margin"]["scaling"]["A"]["posted"]
    assert factor == pytest.approx(90000 / today(plain)[0], rel=1e-5) and today(run)[0] == pytest.approx(70000)
    expected = np.maximum(factor * plain.paths()["posted"][:, 0] - 20000, 0)
    np.testing.assert_allclose(run.paths()["posted"][:, 0], expected, atol=5)
    assert not run.paths()["received"][:, 1].any()
    assert today(run)[1] / today(plain)[1] == pytest.approx(ndtri(0.95) / ndtri(0.99), rel=0.01)


def test_margin_lowers_cva_and_dva_by_the_normal_gap_but_funds_nothing(tmp_path):
    settings = {"metrics": ["cva", "dva", "fca"], "funding__borrow_spread": 0.01, "simulation__paths": 16384}
    bare, covered = (
        run_of(tmp_path / str(k), SWAPS[2:], netting_sets={"B": own}, **settings).summary["portfolio"]
        for k, own in enumerate(({"csa": {"mpor_flows": "unpaid"}}, csa(received_level=0.9, posted_level=0.9)))
    )
    share = 0.047343 / 0.398942  # E(Z - z)+ over E Z+
    for metric in ("cva", "dva"):
        assert abs(covered[metric]["value"] - share * bare[metric]["value"]) < 4 * covered[metric]["stderr"]
    assert covered["fca"] == bare["fca"]


def test_the_schedule_by_hand(tmp_path):
    header = HEADER + ",product,buy_currency,buy_amount,sell_currency,sell_amount,final_notional"
    rows = [
        "S1,B,EUR,1000000,pay_fixed,0.01,2025-01-15,2031-01-15,1Y,6M,,,,,,",
        "S2,B,USD,3000000,pay_fixed,0.045,2025-01-15,2028-01-15,1Y,6M,,,,,,1000000",
        "F,B,,,,,,2025-09-15,,,fx_forward,USD,1000000,EUR,900000,",
    ]
    run = run_of(
        tmp_path,
        rows,
        header,
        netting_sets={"B": csa(method="schedule")},
        market__fx__USD__volatility=0,
        market__rates__USD__volatility=0,
    )
    gross = 0.04 * 1e6 + 0.02 * 3e6 * 0.9 + 0.06 * 9e5
    values = run.table("npv")["npv"].to_numpy()
    for side, own in (("received", values), ("posted", -values)):
        assert today(run, side)[0] == pytest.approx(
            gross * (0.4 + 0.6 * max(own.sum(), 0) / own[own > 0].sum()), rel=1e-4
        )
    # After 18 months the forward is gone, and both swaps have moved down a band; one has amortised.
    paths = run.paths().isel(time=3)
    gross = 0.02 * 1e6 + 0.01 * 2e6 * paths["fx"][0].to_numpy()
    assert np.isclose(paths["posted"][0] / gross, 0.4).any() and (paths["posted"][0] / gross < 1 + 1e-5).all()


def test_the_schedule_drops_a_swaption_that_was_not_exercised(tmp_path):
    header = HEADER + ",product,expiry,position,settlement"
    row = "O,B,EUR,1000000,pay_fixed,0.02,1Y,8Y,1Y,6M,swaption,1Y,long,physical"
    paths = run_of(tmp_path, [row], header, netting_sets={"B": csa(method="schedule")}).paths()
    exercised = (paths["value"][2, 0] > 0).to_numpy()
    assert 0.3 < exercised.mean() < 0.7
    np.testing.assert_allclose(paths["posted"][1, 0], 40000, rtol=1e-6)
    np.testing.assert_allclose(paths["posted"][3, 0], 40000 * exercised, rtol=1e-6)


def test_simm_in_one_currency(tmp_path):
    job = cases.swaption_job(tmp_path, "simm", margin={"simm": SIMM})
    paths = run_job(job, tmp_path / "run", workers=0).paths().isel(time=3)
    # Deep in the money it is a swap, which gains about 4.3 for a basis point.
    assert float(paths["posted"][0].max()) == pytest.approx(60 * 4.3, rel=0.1)


def test_simm_is_the_weighted_bumps(tmp_path):
    header = HEADER + ",product,expiry,position,settlement,buy_currency,buy_amount,sell_currency,sell_amount"
    rows = [
        f"{SWAPS[1].replace('A2,A', 'S,B')},,,,,,,,",
        f"{SWAPS[0].replace('A1,A', 'O,B')},swaption,2025-02-03,long,cash,,,,",
        "F,B,,,,,,,,,fx_option,2026-01-15,long,,USD,1000000,EUR,880000",
    ]
    run = run_of(tmp_path, rows, header, netting_sets={"B": csa(method="simm")}, margin={"simm": SIMM})

    def delta(key, base, size):
        up, down = (
            load_job(tmp_path / "job.yaml", [f"{key}={base + step}"]).trades.checked.npv.sum()
            for step in (size / 10, -size / 10)
        )
        return 5 * (up - down)

    eur, usd = (60 * delta(f"market.rates.{c}.zero_rates", rate, 1e-4) for c, rate in (("EUR", 0.02), ("USD", 0.04)))
    rates = np.sqrt(eur**2 + usd**2 + 0.6 * eur * usd)
    fx = 7 * abs(delta("market.fx.USD.spot", 0.9, 0.009))
    assert (
        today(run)[0]
        == today(run, "received")[0]
        == pytest.approx(np.sqrt(rates**2 + fx**2 + 0.28 * rates * fx), rel=1e-4)
    )


def test_simm_shares_a_flow_between_its_neighbouring_tenors(tmp_path):
    header = (
        "trade_id,counterparty,product,receive_currency,receive_notional,receive_rate,receive_frequency,start,maturity"
    )
    simm = SIMM | {"rate_weights_by_currency": {"EUR": list(range(1, 13))}, "tenor_correlations": np.eye(12).tolist()}
    run = run_of(
        tmp_path,
        ["L,B,legs,EUR,10000000,0.1,1,3.5,4.5"],
        header,
        netting_sets={"B": csa(method="simm")},
        margin={"simm": simm},
        as_of=None,
    )
    for time, weights in ((0, (0.25 * 7, 0.75 * 8)), (2, (0.5 * 6, 0.5 * 7))):
        paths = run.paths().sel(time=time)
        expected = paths["value"][0] * (4.5 - time) * 1e-4 * np.hypot(*weights)
        np.testing.assert_allclose(paths["posted"][0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"netting_sets": {"B": csa(method="simm")}}, "initial_margin.method: simm needs"),
        ({"netting_sets": {"B": csa(method="sim")}}, "initial_margin.method: 'sim'"),
        ({"netting_sets": {"B": csa(posted_level=99)}}, "posted_level.*99%"),
        ({"netting_sets": {"B": csa(method="nested", posted_level=0.9999)}}, "margin.inner to at least 10,000"),
        ({"netting_sets": {"B": csa(direction="pay_only", received_today=5)}}, "no margin is received"),
        ({"netting_sets": {"B": {"csa": {"mpor_days": 0, "initial_margin": {}}}}}, "mpor_days"),
        ({"margin": {"simm": SIMM | {"rate_weights": [1, 2]}}}, "rate_weights"),
        ({"margin": {"simm": SIMM | {"tenor_correlations": np.tri(12).tolist()}}}, "tenor_correlations.0.1.*symmetric"),
        ({"netting_sets": {"B": csa(posted_today=0)}}, "posted_today: cannot be scaled"),
        ({"bank": None}, "MVA needs a funding spread"),
        ({"netting_sets": {"B": csa(posted_today=1e12)}}, "posted_today: cannot be scaled"),
    ],
)
def test_bad_settings_are_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        run_of(tmp_path, **changes)


def test_a_lost_margin_model_is_fitted_again_with_all_that_rests_on_it(tmp_path):
    settings = {"netting_sets": {"B": csa()}, "pathwise": True}
    run = run_of(tmp_path, **settings)
    marker = run.path / "models/mva/00001.npz"
    expected = run.table("margin")
    written = marker.stat().st_mtime_ns
    (run.path / "models/margin.network/00002.npz").unlink()
    assert run_of(tmp_path, **settings).table("margin").equals(expected) and marker.stat().st_mtime_ns > written


def test_margin_is_added_to_a_csa_from_ore(tmp_path):
    folder = ORE_CASES / "csa"
    credit = dict.fromkeys(["BANK", "CP_A"], JOB["market"]["credit"]["B"])
    files = {"trades": str(folder / "portfolio.xml"), "netting_file": str(folder / "netting.xml")}
    job = write_job(tmp_path, market__credit=credit, market__correlations=None, **files)
    before, after = (load_job(job, own).book for own in ([], ["netting_sets.NS_VM.csa.initial_margin={}"]))
    (position,) = after.margin_sets
    assert before.csas[position].threshold_receive > 0
    assert replace(after.csas[position], initial_margin=None) == before.csas[position]
