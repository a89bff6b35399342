from datetime import date

import pytest

from xva_cluster._jobs.report.svg import amount_ticks, date_ticks


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [(0, 1, "0 0.2 0.4 0.6 0.8 1"), (-2.1e6, 5e5, "-2m -1m 0"), (0, 3.2e-7, "0 1e-07 2e-07 3e-07")],
)
def test_amounts_are_round(low, high, labels):
    assert [label for _, label in amount_ticks(low, high)] == labels.split()


@pytest.mark.parametrize("days", [1, 4, 5, 20, 69, 70, 137, 200, 365, 820, 830, 3650, 11_000, 36_500])
def test_any_horizon_has_a_few_dates_within_it(days):
    ticks = date_ticks(date(2026, 6, 30), 0, days / 365)
    assert 2 <= len(ticks) <= 7
    assert all(0 <= time <= days / 365 for time, _ in ticks)


def test_months_name_their_year_where_it_is_new():
    labels = [label for _, label in date_ticks(date(2026, 10, 20), 0, 0.3)]
    assert labels == ["Nov 2026", "Dec", "Jan 2027", "Feb"]


def test_a_year_is_marked_at_its_first_day():
    assert date_ticks(date(2026, 6, 30), 0, 5)[0] == (185 / 365, "2027")
