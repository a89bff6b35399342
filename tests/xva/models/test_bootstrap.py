import itertools
from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql

from tests.support.books import vasicek
from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.models.bootstrap import CdsFitter, Quote, curve_from_swaps
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.swap_conventions import usual_conventions

AS_OF = date(2025, 1, 15)
TODAY = ql.Date(15, 1, 2025)
RATES = {1: 0.029, 6: 0.026, 12: 0.024, 18: 0.0235, 24: 0.023, 60: 0.0245, 120: 0.026, 360: 0.022}
SPREADS = {6: 0.004, 12: 0.005, 36: 0.009, 60: 0.013, 84: 0.015, 120: 0.0145}
DISCOUNT = StepCurve.from_zero_rates(np.array([0.3, 4.1, 20]), np.array([0.03, 0.02, 0.035]))


def quotes(by_months):
    return [Quote(f"{months}M", months, 0, rate) for months, rate in by_months.items()]


def factor(curve, day):
    return np.exp(-curve.integral((day - TODAY) / 365))


def periods(calendar, lag, months, every):
    start = calendar.advance(TODAY, lag, ql.Days)
    offsets = sorted({0, *range(months, 0, -every)})
    return list(
        itertools.pairwise(calendar.adjust(start + ql.Period(k, ql.Months), ql.ModifiedFollowing) for k in offsets)
    )


def par_rate(projection, discount, fixed, floating, day_count):
    annuity = sum(day_count.yearFraction(s, e) * factor(discount, e) for s, e in fixed)
    return sum((factor(projection, s) / factor(projection, e) - 1) * factor(discount, e) for s, e in floating) / annuity


@pytest.mark.parametrize("shift", [0, -0.03, 0.2])
@pytest.mark.parametrize(
    ("currency", "calendar", "lag", "day_count"),
    [
        ("EUR", ql.TARGET(), 2, ql.Actual360()),
        ("USD", ql.UnitedStates(ql.UnitedStates.SOFR), 2, ql.Actual360()),
        ("GBP", ql.UnitedKingdom(), 0, ql.Actual365Fixed()),
        ("XYZ", ql.NullCalendar(), 0, ql.Actual365Fixed()),
    ],
)
def test_a_discount_curve_reprices_its_swaps(currency, calendar, lag, day_count, shift):
    rates = {months: rate + shift for months, rate in RATES.items()}
    curve = curve_from_swaps(AS_OF, quotes(rates)[::-1], usual_conventions(currency))
    for months, rate in rates.items():
        schedule = periods(calendar, lag, months, 12)
        assert par_rate(curve, curve, schedule, schedule, day_count) == pytest.approx(rate, abs=1e-11)


@pytest.mark.parametrize("discount", [DISCOUNT, vasicek(0.01, 0.3, 0.04, 0.01).curve])
def test_an_index_curve_reprices_its_swaps_on_the_discount_curve(discount):
    rates = {months: rate for months, rate in RATES.items() if months >= 6}
    curve = curve_from_swaps(AS_OF, quotes(rates), usual_conventions("EUR", "EUR-EURIBOR-6M"), discount)
    for months, rate in rates.items():
        fixed, floating = (periods(ql.TARGET(), 2, months, every) for every in (12, 6))
        day_count = ql.Actual360() if months == 6 else ql.Thirty360(ql.Thirty360.BondBasis)
        assert par_rate(curve, discount, fixed, floating, day_count) == pytest.approx(rate, abs=1e-11)


def test_a_swap_that_cannot_be_fitted_is_named():
    with pytest.raises(ModelError, match="pillar 120M, at 2400bp: no forward rate") as raised:
        curve_from_swaps(AS_OF, quotes(RATES | {120: 0.24}), usual_conventions("EUR"))
    assert raised.value.key == ("120M",)


def par_spread(as_of, hazard, months, recovery):
    """A standard CDS, with a default possible on every day."""
    twentieths = [date(year, month, 20) for year in range(2024, 2040) for month in (3, 6, 9, 12)]
    roll = max(k for k, day in enumerate(twentieths) if day <= as_of and day.month in (3, 9))
    last = roll + 1 + months // 3
    paid = [(day + timedelta({5: 2, 6: 1}.get(day.weekday(), 0)) - as_of).days for day in twentieths[: last + 1]]
    ends = [*paid[:-1], (twentieths[last] - as_of).days + 1]
    discount, survival = (lambda days, curve=curve: np.exp(-curve.integral(days / 365)) for curve in (DISCOUNT, hazard))
    protection = premium = 0.0
    for (start, end), payment in zip(itertools.pairwise(ends), paid[1:], strict=True):
        if end > 0:
            days = np.arange(max(start, 0), end - (end == ends[-1]))
            defaults = (survival(days) - survival(days + 1)) * discount(days + 0.5)
            protection += (1 - recovery) * defaults.sum()
            premium += (end - start) * survival(payment) * discount(payment) + defaults @ (days + 0.5 - start)
            premium -= (1 - start) * discount(3) if start <= 0 else 0
    return protection / (premium / 360)


@pytest.mark.parametrize("as_of", [AS_OF, date(2025, 3, 19), date(2025, 3, 20), date(2025, 6, 21), date(2025, 9, 20)])
@pytest.mark.parametrize("scale", [1, 10])
def test_hazard_rates_reprice_their_cds(as_of, scale):
    spreads = {months: scale * spread for months, spread in SPREADS.items()}
    hazard = CdsFitter(as_of, DISCOUNT).curve(quotes(spreads), 0.35)
    for months, spread in spreads.items():
        assert par_spread(as_of, hazard, months, 0.35) == pytest.approx(spread, rel=1e-3)


@pytest.mark.parametrize(("spread", "recovery"), [(0.0001, 0.4), (0.012, 0.4), (0.05, 0.0), (0.3, 0.75)])
def test_flat_spreads_give_the_credit_triangle(spread, recovery):
    hazard = CdsFitter(AS_OF, StepCurve.flat(0.0)).curve(quotes({12: spread, 60: spread}), recovery)
    assert hazard.rates == pytest.approx(spread * 365 / 360 / (1 - recovery), rel=0.01)


@pytest.mark.parametrize(
    ("spreads", "message"),
    [
        ({12: 0.01, 36: 0.05, 60: 0.02, 120: 0.03}, "pillar 60M, at 200bp: .* 500bp of 36M .* negative hazard"),
        ({12: 0.01, 36: 0.9}, "pillar 36M, at 9000bp: too high"),
    ],
)
def test_a_cds_that_cannot_be_fitted_is_named(spreads, message):
    with pytest.raises(ModelError, match=message):
        CdsFitter(AS_OF, DISCOUNT).curve(quotes(spreads), 0.4)


def test_the_evaluation_date_is_left_as_it_was_even_by_a_failure():
    settings = ql.Settings.instance()
    theirs = ql.Date(3, 5, 2011)
    before = settings.evaluationDate
    settings.evaluationDate = theirs
    try:
        curve_from_swaps(AS_OF, quotes(RATES), usual_conventions("EUR"))
        with pytest.raises(ModelError):
            CdsFitter(AS_OF, DISCOUNT).curve(quotes({12: 0.05, 24: 0.001}), 0.4)
        assert settings.evaluationDate == theirs
    finally:
        settings.evaluationDate = before
