"""Each margin method against closed forms, path by path, in a market with certain rates."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.support.jobs import write_trades
from tests.support.small_book import assert_same, positive
from xva_cluster import run_job

RATES = {"EUR": 0.1, "USD": 0.06, "GBP": 0.05}
TIMES = np.array([[0], [0.5], [0.75]])
VOLATILITY = 0.4
PERIOD = 0.2  # so long that the move's drift and skew matter
LEVELS = {"received": 0.95, "posted": 0.9}
DOLLARS = 1e6
METHODS = ("network", "gaussian", "johnson_moments", "johnson_percentiles", "nested")
TENORS = np.array([14 / 365, 1 / 12, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30])
SIMM = {
    "rate_weights": list(range(50, 110, 5)),
    "rate_weights_by_currency": {"USD": list(range(120, 60, -5))},
    "tenor_correlations": (0.8 ** abs(np.arange(12)[:, None] - np.arange(12))).tolist(),
    "currency_correlation": 0.3,
    "fx_weight": 7,
    "fx_correlation": 0.45,
    "rate_fx_correlation": 0.2,
}
SCALED = {"method": "gaussian", "received_today": 500e3, "posted_today": 120e3, "threshold": 100e3}


def forward(bought, sold, maturity):
    columns = dict(zip(("buy_currency", "buy_amount", "sell_currency", "sell_amount"), bought + sold, strict=True))
    return columns | {"product": "fx_forward", "maturity": maturity}


def swap(direction, notional, maturity):
    terms = {"product": "swap", "currency": "EUR", "fixed_rate": 0.08, "start": 1, "frequency": 1}
    return terms | {"direction": direction, "notional": notional, "maturity": maturity}


FORWARD = forward(("USD", DOLLARS), ("EUR", 0.8e6), 2)
CALL = {"product": "fx_option", "position": "long", "expiry": PERIOD, "buy_currency": "USD", "buy_amount": DOLLARS}
CALL |= {"sell_currency": "EUR", "sell_amount": 1.02 * DOLLARS}
SHARES = {"product": "equity_forward", "equity": "S", "quantity": 3000, "strike": 110, "position": "long"}
SIMM_FORWARDS = [FORWARD, forward(("USD", 2e6), ("GBP", 1.5e6), 6), forward(("EUR", 3e6), ("GBP", 1e6), 12)]
# Each trade with its gross margin, which stays the same over the grid.
SCHEDULED = [
    (swap("pay_fixed", 1e6, 2), 0.01 * 1e6),
    (swap("receive_fixed", 4e6, 5), 0.02 * 4e6),
    (swap("pay_fixed", 2e6, 6), 0.04 * 2e6),
    (FORWARD, 0.06 * 0.8e6),
    (SHARES | {"maturity": 2}, 0.15 * 3000 * 110),
]


def run_of(folder, books, agreements, paths, **changes):
    trades = [trade | {"netting_set": name} for name, held in books.items() for trade in held]
    levels = {f"{side}_level": level for side, level in LEVELS.items()}
    still = {"model": "hull_white", "mean_reversion": 0, "volatility": 0}
    job = {
        "base_currency": "EUR",
        "trades": "trades.csv",
        "metrics": ["exposure"],
        "pathwise": False,
        "simulation": {"paths": paths, "times": TIMES[1:, 0].tolist(), "rule": "end_of_step", "store_cube": True},
        "training": {"mode": "sync"},
        "validation": {"margin": {"times": []}},
        "netting_sets": {
            name: {"csa": {"mpor_days": 365 * PERIOD, "initial_margin": levels | terms}}
            for name, terms in agreements.items()
        },
        "market": {
            "rates": {currency: still | {"zero_rates": rate} for currency, rate in RATES.items()},
            "fx": {"USD": {"spot": 1, "volatility": VOLATILITY}, "GBP": {"spot": 1.2, "volatility": 0.1}},
            "equities": {"S": {"currency": "EUR", "spot": 100, "volatility": 0.3}},
            "credit": {"A": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4}},
        },
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xva_cluster._jobs.report.page.write_report", lambda folder: None)
        return run_job(write_trades(folder, trades, base=job, **changes), folder / "run", workers=0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    agreements = {method: {"method": method} for method in METHODS} | {"scaled": SCALED}
    books = {name: [FORWARD] for name in agreements}
    changes = {"margin": {"paths": 4096}, "validation__margin": {"times": [0.5], "inner": 2000}}
    return run_of(tmp_path_factory.mktemp("methods"), books, agreements, 1024, **changes)


@pytest.fixture(scope="module")
def formulas(tmp_path_factory):
    books = {"simm": SIMM_FORWARDS, "schedule": [trade for trade, _ in SCHEDULED], "one trade": [FORWARD]}
    agreements = {"simm": {"method": "simm"}, "schedule": {"method": "schedule"}, "one trade": {"method": "schedule"}}
    books |= {f"trade {k}": [trade] for k, (trade, _) in enumerate(SCHEDULED)}
    return run_of(tmp_path_factory.mktemp("formulas"), books, agreements, 256, margin={"simm": SIMM})


def stored(run, array, name):
    values = run.paths()[array]
    return values.sel({values.dims[1]: name}).to_numpy().astype(float)


class Move:
    """The forward's move is M = size exp(s Z - s^2 / 2) - shift, with Z standard normal. Arrays are [date, path]."""

    s = VOLATILITY * np.sqrt(PERIOD)

    def __init__(self, run, euros=0.8e6):
        left = 2 - TIMES
        dollars = DOLLARS * stored(run, "fx", "USD") * np.exp(-RATES["USD"] * left)
        euros = euros * np.exp(-RATES["EUR"] * left)
        growth = np.exp(RATES["EUR"] * PERIOD)
        self.size = growth * dollars
        self.shift = dollars + (growth - 1) * euros
        self.mean = self.size - self.shift
        self.deviation = self.size * np.sqrt(np.expm1(self.s**2))

    def at(self, score):
        return self.size * np.exp(self.s * score - self.s**2 / 2) - self.shift

    def margin(self, side):
        score = norm.ppf(LEVELS[side])
        return self.at(score) if side == "received" else -self.at(-score)

    def gap(self):
        """Return E (M - received)+ = (1 - level) (ES - VaR)."""
        score = norm.ppf(LEVELS["received"])
        return self.size * norm.cdf(self.s - score) - (self.at(score) + self.shift) * norm.sf(score)


def normal_gap(mean, deviation, margin):
    score = (margin - mean) / deviation
    return deviation * (norm.pdf(score) - score * norm.sf(score))


def assert_fitted(found, expected, bias, scatter):
    """Assert that at each date the relative errors have a mean within `bias`, and a deviation within `scatter`."""
    errors = found / expected - 1
    assert (abs(errors.mean(axis=1)) < bias).all() and (errors.std(axis=1) < scatter).all()


@pytest.mark.parametrize("side", LEVELS)
@pytest.mark.parametrize("method", ["network", "johnson_moments", "johnson_percentiles"])
def test_a_fitted_margin_is_the_lognormal_quantile(run, method, side):
    assert_fitted(stored(run, side, method), Move(run).margin(side), bias=0.012, scatter=0.02)


def test_the_networks_gap_is_the_lognormal_one(run):
    assert_fitted(stored(run, "gap", "network"), Move(run).gap(), bias=0.04, scatter=0.05)


def test_the_gaussian_margin_is_the_mean_plus_a_normal_quantile_of_the_deviation(run):
    move = Move(run)
    received = move.mean + norm.ppf(LEVELS["received"]) * move.deviation
    posted = -move.mean + norm.ppf(LEVELS["posted"]) * move.deviation
    expected = {"received": received, "posted": posted, "gap": normal_gap(move.mean, move.deviation, received)}
    for array, values in expected.items():
        assert_fitted(stored(run, array, "gaussian"), values, bias=0.01, scatter=0.015)


@pytest.mark.parametrize(("side", "sign"), [("received", 1), ("posted", -1)])
def test_a_nested_margin_is_exceeded_with_the_levels_probability(run, side, sign):
    move = Move(run)
    scores = np.log((sign * stored(run, side, "nested") + move.shift) / move.size) / move.s + move.s / 2
    chances = norm.sf(sign * scores)[1]
    assert abs(chances.mean() - (1 - LEVELS[side])) < 4 * chances.std() / np.sqrt(chances.size) < 0.002


def test_the_nested_methods_gap_is_beyond_the_margin_received(run):
    move = Move(run)
    expected = normal_gap(move.at(0), (move.at(0) + move.shift) * move.s, stored(run, "received", "nested"))
    assert_same(stored(run, "gap", "nested"), expected, scale=move.deviation.max())


def test_margin_is_scaled_to_todays_and_then_loses_its_threshold(run):
    for side in LEVELS:
        unscaled = stored(run, side, "gaussian")
        expected = positive(unscaled * SCALED[f"{side}_today"] / unscaled[0] - SCALED["threshold"])
        assert_same(stored(run, side, "scaled"), expected, side, scale=1e7)
    assert_same(stored(run, "gap", "scaled"), stored(run, "gap", "gaussian"), "the gap", scale=1e6)


def test_the_checks_find_the_gaussian_methods_known_error(run):
    move = Move(run)
    checks = run.summary["margin"]["methods"]["gaussian"]
    for (side, sign), error in zip((("received", 1), ("posted", -1)), checks["errors"], strict=True):
        margin = stored(run, side, "gaussian")
        chance = norm.sf(sign * (np.log((sign * margin + move.shift) / move.size) / move.s + move.s / 2)).mean()
        assert abs(checks["backtest"][side]["rate"] - chance) < 4 * checks["backtest"][side]["stderr"] < 0.03
        square_error = np.mean((margin - move.margin(side))[1] ** 2)
        stderr = (error["rmse_upper"] ** 2 - error["rmse"] ** 2) / 2
        assert abs(error["rmse"] ** 2 - square_error) < 4 * stderr < 0.5 * square_error


def test_the_error_against_nested_margins_leaves_out_their_noise(run):
    for side, error in zip(LEVELS, run.summary["margin"]["methods"]["network"]["errors"], strict=True):
        square_error = np.mean((stored(run, side, "network") - Move(run).margin(side))[1] ** 2)
        stderr = (error["rmse_upper"] ** 2 - error["rmse"] ** 2) / 2
        assert abs(error["rmse"] ** 2 - square_error) < 4 * stderr


def test_a_method_with_no_gap_of_its_own_takes_that_of_the_first_order_move(formulas):
    move = Move(formulas)
    drift = move.at(0)
    expected = normal_gap(drift, (drift + move.shift) * move.s, stored(formulas, "received", "one trade"))
    assert_same(stored(formulas, "gap", "one trade"), expected)


def test_the_schedule(formulas):
    gross = sum(margin for _, margin in SCHEDULED)
    values = np.array([stored(formulas, "value", f"trade {k}") for k in range(len(SCHEDULED))])
    for side, sign in (("received", 1), ("posted", -1)):
        net_to_gross = positive(sign * values.sum(axis=0)) / positive(sign * values).sum(axis=0)
        assert_same(stored(formulas, side, "schedule"), (0.4 + 0.6 * net_to_gross) * gross, side)
        assert_same(stored(formulas, side, "one trade"), 0.06 * 0.8e6, side)


def test_simm(formulas):
    fx = {currency: stored(formulas, "fx", currency) for currency in ("USD", "GBP")}
    shape = fx["USD"].shape
    values = {currency: np.zeros(shape) for currency in RATES}
    deltas = {currency: np.zeros((*shape, len(TENORS))) for currency in RATES}
    for trade in SIMM_FORWARDS:
        years = trade["maturity"] - TIMES
        shares = np.stack([np.interp(years, TENORS, row) for row in np.eye(len(TENORS))], axis=-1)
        for leg, sign in (("buy", 1), ("sell", -1)):
            currency = trade[f"{leg}_currency"]
            value = sign * trade[f"{leg}_amount"] * fx.get(currency, 1) * np.exp(-RATES[currency] * years)
            values[currency] += value
            deltas[currency] += (-1e-4 * years * value)[..., None] * shares

    def correlated_square(amounts, correlation):
        return (1 - correlation) * np.square(amounts).sum(axis=0) + correlation * np.sum(amounts, axis=0) ** 2

    weights = {currency: SIMM["rate_weights_by_currency"].get(currency, SIMM["rate_weights"]) for currency in RATES}
    weighted = np.array([deltas[currency] * weights[currency] for currency in RATES])
    within = np.sqrt(np.einsum("...i,ij,...j", weighted, SIMM["tenor_correlations"], weighted))
    sums = weighted.sum(axis=-1).clip(-within, within)
    assert (sums != weighted.sum(axis=-1)).any()
    rates = np.sqrt(correlated_square(sums, SIMM["currency_correlation"]) + (within**2 - sums**2).sum(axis=0))
    moves = [values[currency] * SIMM["fx_weight"] / 100 for currency in fx]
    currencies = np.sqrt(correlated_square(moves, SIMM["fx_correlation"]))
    expected = np.sqrt(rates**2 + currencies**2 + 2 * SIMM["rate_fx_correlation"] * rates * currencies)
    for side in LEVELS:
        assert_same(stored(formulas, side, "simm"), expected, side)


@pytest.fixture(scope="module")
def special(tmp_path_factory):
    books = {
        "falling": [forward(("USD", DOLLARS), ("EUR", 25e6), 2)],
        "ended": [FORWARD | {"maturity": 0.6}],
        "one way": [FORWARD],
        "call": [CALL],
    }
    agreements = {name: {"method": "nested"} for name in books}
    agreements["ended"] = agreements["call"] = {"method": "gaussian"}
    agreements["one way"] = {"method": "schedule", "direction": "pay_only", "posted_today": 70e3}
    changes = {"metrics": ["mva"], "funding__borrow_spread": 0.01, "margin__paths": 1024}
    # No trade here is in pounds, but a move in the market has margin fitted again.
    changes["scenarios"] = {"dearer": {"scale": {"funding.borrow_spread": 2, "market.fx.GBP.spot": 1.1}}}
    return run_of(tmp_path_factory.mktemp("special"), books, agreements, 256, **changes)


def test_a_move_whose_quantile_is_negative_calls_for_no_margin_and_has_the_gap_beyond_zero(special):
    move = Move(special, euros=25e6)
    assert (move.margin("received")[0] < 0).all() and not stored(special, "received", "falling")[0].any()
    expected = normal_gap(move.at(0), (move.at(0) + move.shift) * move.s, 0)
    np.testing.assert_allclose(stored(special, "gap", "falling")[0], expected[0], rtol=1e-3)


def test_the_gaussian_margin_of_a_call_that_expires_has_the_mean_and_variance_of_its_payoff(special):
    scores = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    fx = np.exp((RATES["EUR"] - RATES["USD"]) * PERIOD + Move.s * scores - Move.s**2 / 2)
    payoff = DOLLARS * positive(fx - 1.02)
    mean = payoff.mean() * -np.expm1(-RATES["EUR"] * PERIOD)
    expected = mean + norm.ppf(LEVELS["received"]) * payoff.std()
    # The deviation of 4,096 such moves has a standard error of 2% before the control variate.
    assert stored(special, "received", "call")[0, 0] == pytest.approx(expected, rel=0.06)


def test_there_is_no_margin_after_the_last_payment(special):
    for array in ("received", "posted", "gap"):
        assert stored(special, array, "ended")[1].all() and not stored(special, array, "ended")[2].any()


def test_one_way_margin_keeps_its_scaling_in_a_scenario(special):
    assert not stored(special, "received", "one way").any()
    assert_same(stored(special, "posted", "one way"), 70e3)
    mva = special.summary["portfolio"]["mva"]["value"]
    assert special.summary["scenarios"]["dearer"]["portfolio"]["mva"]["value"] == pytest.approx(2 * mva, rel=1e-5)
