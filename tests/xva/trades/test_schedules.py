"""Accrual periods against QuantLib's schedules, and in plain years."""

from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support import books, quantlib
from tests.support.books import Tenor
from xva_cluster._jobs.config.trades.columns import ParsedTable
from xva_cluster._jobs.config.trades.contracts import read_trade_terms
from xva_cluster._xva.dates import conventions
from xva_cluster._xva.dates.calendars import Calendars, rule_code
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.dates.day_counts import day_count_code, year_fractions
from xva_cluster._xva.dates.schedules import accrual_periods
from xva_cluster._xva.trades.coupons import remaining_payments

AS_OF = date(2025, 1, 15)
TENORS = [*(Tenor(months) for months in (1, 3, 6, 12, 24)), *(Tenor(days=days) for days in (1, 7, 28))]


def fixed_legs(trades, clock):
    table = books.table_of(trades)
    reference = books.reference_of(books.market_of(), clock)
    deals = read_trade_terms(ParsedTable(table), np.ones(len(trades), dtype=bool), reference)
    table.raise_problems()
    return deals["swap"].legs["fixed"]


def all_periods(legs):
    reference = legs.source.columns.reference
    return accrual_periods(legs.schedule, reference.clock, reference.calendars)


def fixed_periods(start, end, frequency, clock):
    """(starts, ends) of a swap's fixed leg, placed between other legs."""
    trades = [books.swap(), books.swap(start, end, fixed_frequency=frequency), books.swap()]
    leg, starts, ends = all_periods(fixed_legs(trades, clock))
    return starts[leg == 1], ends[leg == 1]


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.dates(date(2020, 1, 1), date(2035, 1, 1)), st.integers(1, 11000), st.sampled_from(TENORS))
@example(date(2025, 1, 31), 400, Tenor(1))  # back to the 31st after a short month
@example(date(2025, 2, 28), 365, Tenor(3))  # no end-of-month rule
@example(date(2024, 2, 29), 1500, Tenor(12))
@example(date(2026, 2, 1), 29, Tenor(1))  # a one-day stub within a nominal month
@example(date(2025, 1, 15), 10, Tenor(6))
@example(date(2025, 8, 31), 30000, Tenor(6))  # 2100 is no leap year
def test_dated_schedules_match_quantlib(start, days, tenor):
    end = max(start, AS_OF) + timedelta(days)
    period = ql.Period(tenor.months, ql.Months) if tenor.months else ql.Period(tenor.days, ql.Days)
    conventions = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, False)
    schedule = ql.Schedule(ql.Date.from_date(start), ql.Date.from_date(end), period, *conventions)
    today = ql.Date.from_date(AS_OF)
    expected = np.array([day - today for day in schedule.dates()]) / 365
    np.testing.assert_allclose(
        fixed_periods(start, end, tenor, Clock(AS_OF)), [expected[:-1], expected[1:]], atol=1e-12
    )


@pytest.mark.parametrize(
    ("start", "end", "frequency", "as_of", "expected"),
    [
        (0.0, 1.0, 0.5, None, [0, 0.5, 1]),
        (0.1, 1.3, 0.5, None, [0.1, 0.6, 1.1, 1.3]),
        (0.0, 0.9, 0.3, None, [0, 0.3, 0.6, 0.9]),  # 3 x 0.3 falls just short of 0.9 in floats
        (0.0, 0.2, 1.0, None, [0, 0.2]),
        (0.0, 0.5, Tenor(3), None, [0, 0.25, 0.5]),
        (0.0, 1.0, 0.5, AS_OF, [0, 0.5, 1]),
        (0.25, 0.75, Tenor(3), AS_OF, [0.25, 0.5, 0.75]),  # a quarter of a year is not a whole day
    ],
)
def test_schedules_in_years(start, end, frequency, as_of, expected):
    actual = fixed_periods(start, end, frequency, Clock(as_of))
    np.testing.assert_allclose(actual, [expected[:-1], expected[1:]], atol=1e-12)


def test_coupon_dates_and_accruals_match_quantlib_under_random_conventions():
    random = np.random.default_rng(4)
    terms = [quantlib.random_terms(random, AS_OF + timedelta(int(random.integers(10, 900)))) for _ in range(3000)]
    trades = [books.swap(fixed_frequency=None, float_frequency=None, **own) for own in terms]
    legs = fixed_legs(trades, Clock(AS_OF))
    coupons, _ = remaining_payments(legs, legs.source.columns.reference)
    today = ql.Date.from_date(AS_OF)
    for trade, own in enumerate(terms):
        expected = [ql.as_coupon(flow) for flow in quantlib.fixed_leg(own | {"notional": 1.0}, 0.01)]
        days = [[day - today for day in (c.accrualStartDate(), c.accrualEndDate(), c.date())] for c in expected]
        actual = coupons[coupons.trade == trade]
        assert np.rint(365 * np.stack([actual.start, actual.end, actual.payment], 1)).tolist() == days, own
        assert np.abs(actual.accrual - [c.accrualPeriod() for c in expected]).max() < 1e-12, own


@pytest.mark.parametrize(
    ("stub", "maturity", "expected"),
    [
        ("short_last", 1.75, [0, 0.5, 1, 1.5, 1.75]),
        ("long_last", 1.75, [0, 0.5, 1, 1.75]),
        ("short_first", 1.75, [0, 0.25, 0.75, 1.25, 1.75]),
        ("long_first", 1.75, [0, 0.75, 1.25, 1.75]),
        ("long_last", 1.5, [0, 0.5, 1, 1.5]),
        ("long_first", 1.5, [0, 0.5, 1, 1.5]),
        ("long_first", 0.3, [0, 0.3]),
    ],
)
def test_stubs(stub, maturity, expected):
    _, starts, ends = all_periods(fixed_legs([books.swap(0, maturity, fixed_frequency=0.5, stub=stub)], Clock()))
    np.testing.assert_allclose([starts, ends], [expected[:-1], expected[1:]], atol=1e-12)


def test_the_end_of_month_rule_leaves_a_written_stub_date_alone():
    terms = {"fixed_frequency": "3M", "float_frequency": "3M", "end_of_month": "yes", "last_date": date(2025, 9, 10)}
    _, _, ends = all_periods(fixed_legs([books.swap(date(2025, 2, 28), date(2025, 10, 20), **terms)], Clock(AS_OF)))
    assert [Clock(AS_OF).describe(end) for end in ends] == ["2025-05-31", "2025-08-31", "2025-09-10", "2025-10-20"]


@pytest.mark.parametrize("name", quantlib.DAY_COUNTS)
def test_day_counts_match_quantlib_around_month_ends(name):
    ends = [date(year, month, 1) for year in (2023, 2024, 2100) for month in (1, 2, 3, 5)]
    days = [end + timedelta(shift) for end in ends for shift in (-3, -2, -1, 0)]
    pairs = [(first, last) for first in days for last in days if first < last]
    start, end = np.array([[(day - AS_OF).days / 365 for day in pair] for pair in pairs]).T
    actual = year_fractions(start, end, np.full(len(pairs), day_count_code(name)), Clock(AS_OF))
    expected = [conventions.day_counter(name).yearFraction(*map(ql.Date.from_date, pair)) for pair in pairs]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rule", quantlib.RULES)
def test_business_day_rules_match_quantlib(rule):
    calendars = Calendars(Clock(AS_OF))
    today = ql.Date.from_date(AS_OF)
    days = np.arange(-400, 800)
    for name in quantlib.CALENDARS:
        actual = calendars.adjust(days / 365, np.full(len(days), calendars.code(name)), rule_code(rule))
        calendar = conventions.calendar(name)
        convention = conventions.business_rule(rule)
        assert np.rint(365 * actual).tolist() == [calendar.adjust(today + int(d), convention) - today for d in days]
