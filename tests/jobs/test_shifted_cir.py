"""CIR shifted to fit a curve. With no correlation, whatever is linear in survival must be the curve's own."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp

from tests.support.jobs import write_job
from tests.support.wrong_way_cases import CALL, job, run
from xva_cluster import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.models.credit import Cir
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.survival import Survival

pytestmark = pytest.mark.usefixtures("no_report")
CURVE = {"model": "curve", "hazard_rates": {1: 0.08, 3: 0.15}, "recovery": 0.4}
PROCESS = {"model": "cir", "intensity": 0.03, "mean_reversion": 0.5, "long_run": 0.05, "volatility": 0.2}
SHIFTED = CURVE | PROCESS
GRID = {"paths": 4096, "horizon": 3, "steps": 12}
CERTAIN = {"market__equities__X": {"currency": "EUR", "spot": 300, "volatility": 0}, "simulation": GRID}
LONG = CALL | {"expiry": 4}


def riccati(times, speed=0.5, volatility=0.2):
    """D and its integral, by an ODE solver."""
    slopes = lambda _, d: [1 - speed * d[0] - (volatility * d[0]) ** 2 / 2, d[0]]  # noqa: E731
    return solve_ivp(slopes, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-10, atol=1e-12).y


def test_survival_is_the_curve_and_the_density_has_mean_1(tmp_path):
    grid = {"paths": 16384, "horizon": 3, "steps": 60}
    paths = run(job(tmp_path, [LONG], metrics=["cva"], simulation=grid, wrong_way=None, market__credit__A=SHIFTED))
    cube = paths.paths()
    model = load_job(tmp_path / "job.yaml").market.credit["A"].intensity
    times = cube["time"].values
    process = cube["intensity"].values[:, 0]
    alive = np.exp(-cumulative_trapezoid(process, times, axis=0, initial=0) - model.shift_integral(times)[:, None])
    rate = np.where(times < 1, 0.08, 0.15)
    curve = np.exp(-0.08 * times - 0.07 * (times - 1).clip(min=0))
    density = (process + model.shift(times)[:, None]) * alive / (rate * curve)[:, None]
    for samples in (alive / curve[:, None], density):
        assert (abs(samples.mean(axis=1) - 1) < 4 * samples.std(axis=1) / 128 + 1e-6).all()


@pytest.mark.parametrize("other", [CURVE, PROCESS | {"recovery": 0.4}])
def test_adjustments_bumps_and_scenarios_are_the_curves(tmp_path, other):
    changes = {
        "bank": "BANK",
        "metrics": ["dva", "fca", "basel", "market_sensitivities"],
        "funding__borrow_spread": 0.01,
        "instruments__names": ["A"],
        "wrong_way": None,
        "scenarios": {"wider": {"shift": {"market.credit.*.spread": "120bp"}}},
    }
    trades = [LONG, LONG | {"counterparty": "B", "position": "short"}]
    found = []
    for name, own in {"curve": CURVE, "shifted": SHIFTED}.items():
        credit = {"A": own, "B": other, "BANK": own}
        found.append(run(job(tmp_path / name, trades, market__credit=credit, **CERTAIN | changes)))
    for figures in ([own.summary for own in found], [own.summary["scenarios"]["wider"] for own in found]):
        for metric in ("cva", "dva", "fca"):
            exact, shifted = (own["portfolio"][metric] for own in figures)
            assert abs(shifted["value"] - exact["value"]) < 4 * shifted["stderr"] < 0.02 * exact["value"]
    assert found[1].summary["portfolio"]["rwa"] == pytest.approx(found[0].summary["portfolio"]["rwa"])
    exact, shifted = (own.table("market_sensitivities") for own in found)
    assert shifted["instrument"].tolist() == exact["instrument"].tolist()
    is_cds = exact["instrument"].str.startswith("cds")
    assert is_cds.sum() == 2
    np.testing.assert_allclose(shifted["value"][is_cds], exact["value"][is_cds], rtol=0.01, atol=1)


def test_later_survival_keeps_the_shift(tmp_path):
    market = load_job(job(tmp_path, [LONG], metrics=["cva"], market__credit__A=SHIFTED, **CERTAIN)).market
    loading, area = riccati([1.0, 2.0, 3.0])
    own = 0.03 * loading + 0.025 * area
    expected = np.exp(-(0.15 - own[2] + own[1]) - 0.025 * area[0] - 0.07 * loading[0])
    (survival,) = Survival.of(market, [["A"]], np.array([2.0, 3.0])).curves({"A": np.array([0.07])})
    assert survival[1:] == pytest.approx(expected)


def test_the_dynamic_hedge_prices_its_cds_on_the_curve(tmp_path):
    changes = {"metrics": ["cds_hedge"], "pathwise": True, "training": {"mode": "sync", "learner": "linear"}}
    changes |= {"validation": {"twin": {"times": []}}, "simulation": GRID | {"steps": 6}}
    row = run(job(tmp_path, [LONG], market__credit__A=SHIFTED, **CERTAIN | changes)).table("cds_hedge").iloc[1]
    times = np.linspace(0, 3, 7)
    alive = np.exp(-0.08 * times - 0.07 * (times - 1).clip(min=0))
    bonds = np.exp(-0.03 * times[1:])
    assert row["spread"] == pytest.approx(0.6 * (bonds @ -np.diff(alive)) / (bonds @ (alive[1:] + alive[:-1]) / 4))
    assert abs(row["mean_error"]) < 4 * row["mean_error_stderr"]


def test_cds_quotes_are_fitted_again_when_their_discount_curve_moves(tmp_path):
    quoted = {"cds_spreads": {"1Y": "400bp", "5Y": "900bp"}, "cds_currency": "USD", "recovery": 0.4}
    credit = {"market__credit__A": quoted | PROCESS, "market__credit__B": quoted | {"model": "curve"}}
    scenarios = {"up": {"shift": {"market.rates.USD.curve": "3%"}}, "y": {"scale": {"market.credit.A.intensity": 0.5}}}
    loaded = load_job(write_job(tmp_path, scenarios=scenarios, **credit))
    before, after = (own.credit for own in (loaded.market, loaded.scenarios[0].market))
    assert after["A"].intensity.integral(4.0) == after["B"].intensity.integral(4.0)
    assert after["A"].intensity.integral(4.0) != before["A"].intensity.integral(4.0)
    assert any("survival of A follows a curve" in note for note in loaded.notes)


def test_a_shift_that_is_negative_only_between_dates_is_found():
    times = np.linspace(0.01, 20, 2000)
    loading, _ = riccati(times, 0.1, 0.3)
    peak = (0.1 * 0.15 * loading + 0.1 * (1 - 0.1 * loading - 0.045 * loading**2)).max()
    assert peak > 0.101
    for gap in (1e-6, -1e-6):
        found = Cir(0.1, 0.1, 0.15, 0.3, StepCurve.flat(peak + gap)).first_negative_shift(np.array([0, 0.1, 20]))
        assert (found is None) == (gap > 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"market__credit__A": SHIFTED | {"intensity": 0.09}}, r"credit.A.intensity: by 0.25 years.*lower `intensity`"),
        ({"market__credit__A": SHIFTED | {"hazard_rates": {2: 0.1, 3: 0.04}}}, r"by 2.25 years.*lower `long_run`"),
        ({"scenarios": {"s": {"scale": {"market.credit.A.spread": 0.3}}}}, r"after this shock.*is negative"),
        ({"market__credit__A": SHIFTED | {"cds_spreads": 0.01}}, "has both"),
        ({"market__credit__A": PROCESS | {"recovery": 0.4, "cds_currency": "EUR"}}, "applies only to `cds_spreads`"),
        ({"metrics": ["risk"]}, "taylor has no delta to the shifted CIR of A"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_job(job(tmp_path, [LONG], **CERTAIN | {"metrics": ["cva"], "market__credit__A": SHIFTED} | changes))


def test_a_shift_may_be_negative_beyond_the_horizon(tmp_path):
    late = SHIFTED | {"hazard_rates": {3: 0.1, 5: 0.001}}
    assert load_job(job(tmp_path, [LONG], metrics=["cva"], market__credit__A=late, **CERTAIN))
