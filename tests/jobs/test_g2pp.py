"""G2++ against QuantLib, and against its own simulation."""

import numpy as np
import pytest
import QuantLib as ql

from tests.support.jobs import write_job, write_trades
from xva_cluster import run_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.rates import G2pp

pytestmark = pytest.mark.usefixtures("no_report")
TODAY = ql.Date(15, 1, 2025)
COUNT = ql.Actual365Fixed()
FIELDS = ("mean_reversion_1", "volatility_1", "mean_reversion_2", "volatility_2", "correlation")
USUAL = (0.6, 0.012, 0.05, 0.009, -0.7)
WILD = (0.6, 0.06, 0.15, 0.04, 0.3)
SWAP = {"currency": "EUR", "notional": 1e6, "direction": "pay_fixed", "fixed_rate": "3%", "frequency": "6M"}


def spec(terms, rate=0.03):
    return {"model": "g2pp", "zero_rates": rate, **dict(zip(FIELDS, terms, strict=True))}


def quantlib(terms):
    ql.Settings.instance().evaluationDate = TODAY
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, COUNT))
    return curve, ql.G2(curve, *terms)


@pytest.mark.parametrize("terms", [USUAL, WILD])
def test_bonds_match_quantlib(terms):
    model = G2pp(StepCurve.flat(0.03), *terms)
    _, theirs = quantlib(terms)
    for time, maturity, factors in ((0.5, 1.0, (0.01, -0.02)), (7.0, 30.0, (-0.03, 0.015))):
        level, loadings = model.log_bond(time, maturity)
        assert np.exp(level - loadings @ factors) == pytest.approx(
            theirs.discountBond(time, maturity, factors), rel=1e-12
        )


@pytest.mark.parametrize(("terms", "tolerance"), [(USUAL, 1e-7), (WILD, 2e-6)])
def test_swaptions_match_quantlib(tmp_path, terms, tolerance):
    """The tolerance is per unit of notional."""
    cases = [(1, 5, 0.03, 1), (5, 10, 0.04, 1), (10, 20, 0.02, -1), (2, 1, 0.01, 1)]
    option = SWAP | {"product": "swaption", "position": "long", "settlement": "physical"}
    trades = []
    expected = []
    curve, model = quantlib(terms)
    index = ql.IborIndex(
        "X", ql.Period("6M"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, COUNT, curve
    )
    for start, years, strike, side in cases:
        own = {"start": f"{start}Y", "expiry": f"{start}Y", "maturity": f"{start + years}Y", "fixed_rate": strike}
        trades.append(option | own | {"direction": "pay_fixed" if side > 0 else "receive_fixed"})
        first = TODAY + ql.Period(start, ql.Years)
        dates = ql.MakeSchedule(first, first + ql.Period(years, ql.Years), ql.Period("6M"), convention=ql.Unadjusted)
        swaption = ql.Swaption(
            ql.VanillaSwap(side, 1, dates, strike, COUNT, dates, index, 0, COUNT), ql.EuropeanExercise(first)
        )
        swaption.setPricingEngine(ql.G2SwaptionEngine(model, 10, 400))
        expected.append(swaption.NPV())
    found = load_job(write_trades(tmp_path, trades, market__rates__EUR=spec(terms))).trades.checked.npv
    np.testing.assert_allclose(found / 1e6, expected, atol=tolerance)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Every trade pays only at 4 years or later, and has a netting set of its own."""
    late = SWAP | {"currency": "USD", "start": "31M", "maturity": "55M", "frequency": "2Y", "calendar": "none"}
    option = {"position": "long", "expiry": "50M", "option_type": "put"}
    trades = [
        late,
        late | {"compounded": "yes", "payment_lag": 20},
        late
        | {"product": "swaption", "expiry": "31M", "position": "long", "settlement": "physical", "maturity": "127M"},
        {key: late[key] for key in late.keys() - {"direction", "fixed_rate"}}
        | {"product": "cap", "cap_rate": "4%", "position": "long"},
        option
        | {"product": "fx_option", "buy_currency": "USD", "buy_amount": 100, "sell_currency": "EUR", "sell_amount": 85},
        option | {"product": "equity_option", "equity": "X", "quantity": 1, "strike": 110},
        option | {"product": "basket_option", "equities": "X", "average": "geometric", "quantity": 1, "strike": 110},
    ]
    folder = tmp_path_factory.mktemp("g2pp")
    links = [("rates2.USD", "fx.USD", -0.5), ("rates2.EUR", "rates.USD", 0.3)]
    job = write_trades(
        folder,
        [own | {"netting_set": f"S{k}"} for k, own in enumerate(trades)],
        pathwise=False,
        simulation={"paths": 131072, "step": "1Y", "steps": 4},
        market__rates={"EUR": spec(USUAL), "USD": spec(WILD, 0.04)},
        market__equities={"X": {"currency": "USD", "spot": 100, "volatility": 0.1}},
        market__correlations=[*map(list, links), ["rates.USD", "fx.USD", 0.3], ["equity.X", "rates2.USD", 0.5]],
    )
    return run_job(job, folder / "run", workers=0), load_job(job)


def test_every_product_is_a_martingale(run):
    paths = run[0].paths()
    npv = run[0].table("npv")["npv"].to_numpy()
    discounted = (paths["value"] * paths["discount"]).values[1:].astype(float)
    assert (np.abs(discounted.mean(axis=-1) - npv) < 4 * discounted.std(axis=-1) / 131072**0.5).all()
    assert npv[-1] == pytest.approx(npv[-2], rel=1e-10)


def test_the_fast_value_is_the_sum_of_quantlibs_bonds(run):
    paths = run[0].paths().isel(time=2, path=slice(200))
    model = run[1].market.rates["USD"]
    ql.Settings.instance().evaluationDate = TODAY
    theirs = ql.G2(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.04, COUNT)), *WILD)
    time = float(paths["time"])
    second = paths["second_factor"].values[1].astype(float)
    first = paths["short_rate"].values[1] - model.shift(time) - second
    start, end = (COUNT.yearFraction(TODAY, TODAY + ql.Period(own)) for own in ("31M", "55M"))
    bonds = np.array(
        [[theirs.discountBond(time, own, z) for own in (start, end)] for z in zip(first, second, strict=True)]
    )
    expected = 1e6 * paths["fx"].values[0] * (bonds @ [1, -1 - 0.03 * (end - start)])
    assert np.abs(paths["value"].values[0] - expected).max() < 1e-4 * expected.std()


def test_two_equal_factors_are_hull_white_through_margin_risk_and_hedges(tmp_path):
    """Only the random numbers differ."""
    twins = spec((0.03, 0.008 / 3**0.5, 0.03, 0.008 / 3**0.5, 0.5), 0.02)
    plain = {
        "simulation": {"paths": 2048, "step": "9M"},
        "validation": {"twin": {"times": []}},
        "training__learner": "linear",
    }
    risk = {"horizons": [0.75], "proxies": ["network", "taylor"], "hedges": "bump", "nested": {"inner": 2}}
    margin = {"metrics": ["mva"], "netting_sets": {"B": {"csa": {"initial_margin": {"method": "gaussian"}}}}}
    found = {}
    for name, model in (("one", {}), ("two", {"market__rates__EUR": twins})):
        job = write_job(tmp_path / name, metrics=["risk", "cds_hedge"], risk=risk, **plain, **model)
        own = run_job(job, tmp_path / name / "risk", workers=0)
        mva = run_job(job, tmp_path / name / "mva", workers=0, overrides=margin | {"validation.margin.times": []})
        figures = [own.summary["portfolio"]["cva"], own.summary["cds_hedge"]["ratio"], mva.summary["portfolio"]["mva"]]
        found[name] = [[figure["value"], figure["stderr"]] for figure in figures]
        found[name] += own.table("risk").query("proxy == 'network'")[["es", "es_stderr"]].to_numpy().tolist()
        found[name] += own.table("hedge_backtest").query("mode == 'run_on'")[["std", "std_stderr"]].to_numpy().tolist()
    (one, one_error), (two, two_error) = (np.array(own).T for own in found.values())
    assert (np.abs(one - two) < 4 * np.hypot(one_error, two_error) + 0.01 * one).all(), (one, two)
    deviations = own.table("risk").query("mode == 'run_on'")["norm"]
    assert deviations.iloc[1] == pytest.approx(deviations.iloc[0], rel=0.1)  # Taylor's lacks the cross gamma
    states = own.states("9M", 50)
    priced = own.cva("9M", states.filter(regex="^(rates|fx|credit)"))
    assert "rates2.EUR" in states and np.corrcoef(priced["B"], own.cva("9M", states)["B"])[0, 1] > 0.99


@pytest.mark.parametrize(
    ("correlations", "expected"),
    [
        ([["rates.EUR", "rates2.EUR", 0.1]], "own factors is market.rates.EUR.correlation"),
        ([["rates2.USD", "fx.USD", 0.1]], "unknown factor 'rates2.USD'"),
        ([["rates.EUR", "fx.USD", 0.6], ["rates2.EUR", "fx.USD", 0.6]], "not positive semi-definite"),
    ],
)
def test_refusals(tmp_path, correlations, expected):
    with pytest.raises(InputError, match=expected):
        load_job(write_job(tmp_path, market__rates__EUR=spec(USUAL), market__correlations=correlations))


def test_a_scenario_on_volatility_moves_both_factors(tmp_path):
    scenarios = {"up": {"scale": {"market.rates.*.volatility": 2}}}
    (scenario,) = load_job(write_job(tmp_path, market__rates__EUR=spec(USUAL), scenarios=scenarios)).scenarios
    assert [own.volatility for _, own in scenario.market.rate_factors.values()] == [0.024, 0.022, 0.018]
