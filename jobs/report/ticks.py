"""Where a chart's axes are marked, and with what."""

import math
from datetime import date, timedelta

from .wording import compact

Ticks = list[tuple[float, str]]

_MONTH_STEPS = (1, 2, 3, 6, 12, 24, 60, 120, 240)
_DAY_STEPS = (1, 2, 7, 14)


def amount_ticks(low: float, high: float) -> Ticks:
    return [(amount, compact(amount)) for amount in _round_numbers(low, high, 5)]


def year_ticks(first: float, last: float) -> Ticks:
    most_steps = 6 if last > 0.1 else 3  # small fractions make long labels
    return [(years, f"{years:zg}y") for years in _round_numbers(first, last, most_steps)]


def date_ticks(today: date, first: float, last: float) -> Ticks:
    """For an axis in years from `today`."""
    start, end = (today + timedelta(round(365 * years)) for years in (first, last))
    days = (end - start).days
    if step := next((step for step in _DAY_STEPS if days < 5 * step), None):
        marked = [start + timedelta(day) for day in range(0, days + 1, step)]
        labels = [f"{day:%d %b}" for day in marked]
    else:
        # A year alone is a shorter label, so more of them fit.
        step = next((step for step in _MONTH_STEPS if days < 30.5 * step * (4 if step < 12 else 6.5)), 600)
        months = range(12 * start.year, 12 * end.year + end.month)
        firsts = (date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0)
        marked = [day for day in firsts if day >= start]
        labels = [f"{day:%Y}" if step >= 12 else _month(day, day == marked[0]) for day in marked]
    return [((day - today).days / 365, label) for day, label in zip(marked, labels, strict=True)]


def _month(day: date, is_first: bool) -> str:
    """With its year only where that is new, or February's label would run into March's."""
    return f"{day:%b %Y}" if is_first or day.month == 1 else f"{day:%b}"


def _round_numbers(low: float, high: float, most_steps: int) -> list[float]:
    least = (high - low) / most_steps
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least)
    return [count * step for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
