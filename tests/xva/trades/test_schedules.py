"""Accrual periods against QuantLib's schedules, and in plain years."""

from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support import books
from tests.support.books import Tenor
from xva.trades.clock import Clock
from xva.trades.legs import accrual_periods

AS_OF = date(2025, 1, 15)
TENORS = [*(Tenor(months) for months in (1, 3, 6, 12, 24)), *(Tenor(days=days) for days in (1, 7, 28))]


def fixed_periods(start, end, frequency, clock):
    """(starts, ends) of a swap's fixed leg, placed between other legs."""
    trades = [books.swap(), books.swap(start, end, fixed_frequency=frequency), books.swap()]
    legs = books.legs_of(trades, books.market_of(), clock)
    leg, starts, ends = accrual_periods(legs, clock)
    own = (legs.trade[leg] == 1) & ~legs.floating[leg]
    return starts[own], ends[own]


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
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
