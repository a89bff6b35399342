"""Seasoned, adjusted, dual-curve trades against QuantLib, per unit of notional."""

from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql

from tests.support import quantlib

TOLERANCE = 1e-10
# A plain day with and without its fixings, a Saturday, and a holiday in the US only.
DAYS = [(date(2025, 1, 15), False), (date(2025, 1, 15), True), (date(2025, 3, 1), False), (date(2025, 1, 20), True)]


def seasoned_terms(random, world, indices):
    terms = quantlib.random_terms(random, world.as_of + timedelta(int(random.integers(-330, 60))))
    amortisation = [{"notional": 1.0}, {"notional": 1.0, "final_notional": 0.2}, {"notionals": "1;0.6"}]
    index = str(random.choice(indices))
    return terms | amortisation[random.integers(3)] | {"index": index, "currency": index[:3]}


def swap_errors(world, all_terms):
    trades = []
    expected = []
    for terms in all_terms:
        trades.append(terms | {"product": "swap", "direction": "pay_fixed", "fixed_rate": 0.03, "spread": 0.002})
        legs = quantlib.floating_leg(terms, world.indices[terms["index"]], 0.002), quantlib.fixed_leg(terms, 0.03)
        expected.append(np.subtract(*(world.leg_value(leg, terms["currency"]) for leg in legs)))
    return np.abs(world.npvs(trades) - expected)


@pytest.mark.parametrize(("as_of", "knows_today"), DAYS)
def test_swaps(world_of, as_of, knows_today):
    world = world_of(as_of, knows_today=knows_today)
    random = np.random.default_rng(2)
    indices = ["EUR-EURIBOR-3M", "EUR-EURIBOR-6M", "USD-LIBOR-3M", "GBP-LIBOR-6M"]
    terms = [seasoned_terms(random, world, indices) | [{}, {}, {"fixing_lag": k % 5}][k % 3] for k in range(200)]
    # QuantLib cannot value a coupon that accrues nothing, such as 30/360 from the 30th to the 31st.
    terms = [t for t in terms if all(ql.as_coupon(c).accrualPeriod() > 0 for c in quantlib.fixed_leg(t, 0.01))]
    assert swap_errors(world, terms).max() < TOLERANCE


@pytest.mark.parametrize(("as_of", "knows_today"), DAYS)
def test_overnight_swaps(world_of, as_of, knows_today):
    world = world_of(as_of, knows_today=knows_today)
    random = np.random.default_rng(3)
    calendars = {"EUR-ESTR": "TARGET", "USD-SOFR": "US-SOFR", "GBP-SONIA": "XLON"}
    # QuantLib refuses a payment before the period's end.
    terms = [seasoned_terms(random, world, list(calendars)) | {"payment_rule": "F"} for _ in range(40)]
    on_fixing_days = {"business_rule": "MF", "termination_rule": "F"}
    assert (
        swap_errors(world, [t | on_fixing_days | {"calendar": calendars[t["index"]]} for t in terms]).max() < TOLERANCE
    )
    # Where a period ends on a holiday, QuantLib splits that night's simple interest and we compound through it.
    assert swap_errors(world, terms).max() < 1e-6


@pytest.mark.parametrize("index", ["EUR-EURIBOR-6M", "EUR-ESTR"])
def test_a_fixing_of_today_is_used_if_given(world_of, index):
    start = date(2025, 1, 15 if index == "EUR-ESTR" else 17)
    terms = {"start": start, "maturity": date(2026, 1, 19), "frequency": "6M", "calendar": "TARGET", "notional": 1.0}
    terms |= {"currency": "EUR", "index": index}
    earliest = []
    for knows_today in (False, True):
        world = world_of(knows_today=knows_today)
        assert swap_errors(world, [terms]).max() < TOLERANCE
        leg = terms | {"product": "legs", "receive_spread": 0}
        earliest.append(np.nanmin(world.contracts([leg]).flows.fixing))
    assert earliest[0] == 0 < earliest[1]


def test_a_basis_swap_whose_legs_differ_in_every_term(world):
    random = np.random.default_rng(5)
    trades = []
    expected = []
    for _ in range(40):
        trade = {"product": "basis_swap", "currency": "EUR"}
        value = 0.0
        for side, sign, index in (("receive", 1, "EUR-EURIBOR-3M"), ("pay", -1, "EUR-EURIBOR-6M")):
            terms = seasoned_terms(random, world, [index]) | {"spread": sign * 0.001}
            value += sign * world.leg_value(quantlib.floating_leg(terms, world.indices[index], sign * 0.001), "EUR")
            trade |= {f"{side}_{name}": cell for name, cell in terms.items() if name != "currency"}
        trades.append(trade)
        expected.append(value)
    np.testing.assert_allclose(world.npvs(trades), expected, rtol=0, atol=TOLERANCE)


def test_a_prefixed_cell_wins_row_by_row(world):
    shared = {"product": "legs", "currency": "EUR", "receive_rate": 0.03, "start": 0, "maturity": "3Y"}
    usual = {"notionals": "3;2", "frequency": "1Y"}
    own = {"notional": 5, "frequency": "6M", "day_count": "ACT/360"}
    prefixed = {f"receive_{name}": cell for name, cell in own.items()}
    mixed = world.npvs([shared | usual, shared | usual | prefixed, shared | usual | {"receive_notionals": "7|1"}])
    alone = [world.npvs([shared | terms])[0] for terms in (usual, own, usual | {"notionals": "7;1"})]
    np.testing.assert_allclose(mixed, alone, rtol=1e-14)


@pytest.mark.parametrize(
    ("exchange", "expected"),
    [("none", {}), ("initial", {1: -90}), ("final", {2: 30, 3: -10, 5: 70}), ("both", {1: -90, 2: 30, 3: -10, 5: 70})],
)
def test_exchanges_follow_the_notional(world, exchange, expected):
    trade = {"product": "legs", "currency": "EUR", "receive_rate": 0, "start": 1, "maturity": 5, "frequency": 1}
    flows = world.contracts([trade | {"notionals": "90;60;70", "exchange": exchange}]).flows
    paid = flows[flows.amount != 0]
    assert dict(zip(paid.payment, paid.amount, strict=True)) == expected


def test_a_trade_lives_until_its_last_lagged_payment(world):
    terms = {"start": date(2024, 1, 14), "maturity": date(2025, 1, 14), "frequency": "1Y", "calendar": "TARGET"}
    terms |= {"currency": "EUR", "index": "EUR-ESTR", "notional": 1.0, "payment_lag": 2}
    assert swap_errors(world, [terms]).max() < TOLERANCE
    flows = world.contracts([terms | {"product": "legs", "receive_spread": 0}]).flows
    assert flows.payment.tolist() == [1 / 365] and not flows.floating.any()


@pytest.mark.parametrize("start", [date(2025, 1, 16), date(2025, 1, 17), date(2025, 10, 31), date(2034, 4, 13)])
@pytest.mark.parametrize("index", ["EUR-EURIBOR-6M", "GBP-LIBOR-6M"])
def test_a_fra_settles_at_its_start(world, start, index):
    currency = index[:3]
    end = world.indices[index].maturityDate(ql.Date.from_date(start))
    trade = {"product": "fra", "currency": currency, "notional": 1, "direction": "pay_fixed", "fixed_rate": 0.01}
    trade |= {"start": start, "maturity": end.to_date(), "index": index}
    terms = (ql.Date.from_date(start), ql.Position.Long, 0.01, 1.0, world.discount[currency])
    expected = world.market.spot(currency) * ql.ForwardRateAgreement(world.indices[index], *terms).NPV()
    actual = world.npvs([trade, trade | {"direction": "receive_fixed"}])
    np.testing.assert_allclose(actual, [expected, -expected], rtol=0, atol=TOLERANCE)
    assert world.contracts([trade]).last_payments(1)[0] == pytest.approx((start - world.as_of).days / 365)


def test_a_large_book_is_the_same_in_batches(world, monkeypatch):
    random = np.random.default_rng(6)
    terms = [seasoned_terms(random, world, ["EUR-EURIBOR-6M", "USD-SOFR"]) for _ in range(30)]
    trades = [own | {"product": "legs", "pay_spread": 0.001, "exchange": "both"} for own in terms]
    whole = world.npvs(trades)
    monkeypatch.setattr("xva_cluster._xva.trades.product._COUPONS_AT_ONCE", 50)
    np.testing.assert_allclose(world.npvs(trades), whole, rtol=1e-12)
