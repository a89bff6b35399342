"""Draws lines and bands over time as inline SVG. A chart holds no names or legend: the page sets those as HTML.

The style sheet gives a chart its size. Only the lines stretch to it, so labels are as large on a phone as on a desk.
A plotting library would take longer to import than the whole page takes to write.
"""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl
from markupsafe import Markup

from xva_cluster._xva.arrays import Floats

from .wording import compact

Ticks = list[tuple[float, str]]  # the marks on an axis, each with its label


class ChartLine(NamedTuple):
    """A line through the values of one column."""

    column: str
    label: str
    colour: str
    dashed: bool = False


class Band(NamedTuple):
    """A shaded area between the columns `low` and `high`."""

    low: str
    high: str
    label: str
    colour: str


class Chart(NamedTuple):
    """A kind of chart, which says what columns to draw and how."""

    lines: Sequence[ChartLine]
    bands: Sequence[Band] = ()
    dotted: bool = False  # whether each date is marked
    unit: str = ""  # written after each amount on the axis


_MOST_DATES = 200  # more cannot be told apart, and each adds to the page's size
_FINE = 40  # points are whole fortieths of a percent, which keeps paths short
_MONTH_STEPS = (1, 2, 3, 6, 12, 24, 60, 120, 240)
_DAY_STEPS = (1, 2, 7, 14)


class _Frame(NamedTuple):
    """The ranges of a plot. It places times in percent of its width from the left, and amounts from the top."""

    times: tuple[float, float]
    amounts: tuple[float, float]

    def x(self, times: Floats | float) -> Floats:
        return np.asarray(np.interp(times, self.times, (0, 100)))

    def y(self, amounts: Floats | float) -> Floats:
        return np.asarray(np.interp(amounts, self.amounts, (100, 0)))

    def points(self, times: Floats, amounts: Floats) -> Floats:
        return np.stack([self.x(times), self.y(amounts)], axis=1)[np.isfinite(amounts)]

    def path(self, times: Floats, amounts: Floats) -> str:
        """Return SVG path data through the finite points, as relative moves."""
        moves = np.diff(np.rint(_FINE * self.points(times, amounts)).astype(int), axis=0, prepend=0).ravel().tolist()
        return "m" + " ".join(map(str, moves)).replace(" -", "-") if moves else ""


def draw(chart: Chart, rows: pl.DataFrame, horizon: float = 0) -> Markup:
    """Draw a chart whose time axis runs at least to `horizon` years.

    `rows` have a `time`, a `date` that may be null, and the chart's columns.
    """
    columns = [line.column for line in chart.lines]
    columns += [edge for band in chart.bands for edge in (band.low, band.high)]
    rows = _thinned(rows, columns)
    times = rows["time"].to_numpy()
    values = np.nan_to_num(rows.select(columns).to_numpy(), posinf=0, neginf=0)
    low = min(values.min(), 0)
    high = max(values.max(), 0)
    today = rows["date"][0] and rows["date"][0] - timedelta(round(365 * times[0]))
    span = (0, max(times[-1], horizon, 1 / 365 if today else 1e-4))
    frame = _Frame(span, (1.05 * low, 1.05 * high if high > low else 1))

    shapes = [_band(frame, times, rows, band) for band in chart.bands]
    shapes += [_line(frame, times, rows, line) for line in chart.lines]
    dots = [_dots(frame, times, rows, line) for line in chart.lines if chart.dotted]
    axes = _axes(frame, date_ticks(today, *span) if today else year_ticks(*span), chart.unit)
    return Markup(
        '<svg class="chart" role="img" aria-label="Chart over time">'
        f'<svg viewBox="0 0 {100 * _FINE} {100 * _FINE}" preserveAspectRatio="none">{"".join(shapes)}</svg>'
        f"{axes}{''.join(dots)}</svg>"
    )


def _thinned(rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    """Keep both ends, and from each stretch of dates the one with the largest value, so that spikes survive."""
    if len(rows) <= _MOST_DATES:
        return rows
    sizes = np.abs(np.nan_to_num(rows.select(columns).to_numpy())).max(axis=1)
    peaks = [int(stretch[sizes[stretch].argmax()]) for stretch in np.array_split(np.arange(len(rows)), _MOST_DATES)]
    return rows[np.unique([0, *peaks, len(rows) - 1])]


def _band(frame: _Frame, times: Floats, rows: pl.DataFrame, band: Band) -> str:
    perimeter = np.append(rows[band.high].to_numpy(), rows[band.low].to_numpy()[::-1])
    return f'<path style="fill:{band.colour}" d="{frame.path(np.append(times, times[::-1]), perimeter)}"/>'


def _line(frame: _Frame, times: Floats, rows: pl.DataFrame, line: ChartLine) -> str:
    dashes = ' class="dashed"' if line.dashed else ""
    return f'<path{dashes} style="stroke:{line.colour}" d="{frame.path(times, rows[line.column].to_numpy())}"/>'


def _dots(frame: _Frame, times: Floats, rows: pl.DataFrame, line: ChartLine) -> str:
    points = frame.points(times, rows[line.column].to_numpy())
    circles = "".join(f'<circle cx="{x:.1f}%" cy="{y:.1f}%" r="3"/>' for x, y in points)
    return f'<g style="fill:{line.colour}">{circles}</g>'


def _axes(frame: _Frame, time_ticks: Ticks, unit: str) -> str:
    across = [(f"{frame.y(amount):.2f}%", label + unit) for amount, label in amount_ticks(*frame.amounts)]
    along = [(f"{frame.x(time):.1f}%", label) for time, label in time_ticks]
    amounts = "".join(
        f'<line x2="100%" y1="{y}" y2="{y}"/><text x="-6" y="{y}" dy=".35em">{label}</text>' for y, label in across
    )
    moments = "".join(
        f'<line x1="{x}" x2="{x}" y1="100%" y2="102%"/><text x="{x}" y="102%" dy="1.4em">{label}</text>'
        for x, label in along
    )
    return f'<g class="amounts">{amounts}</g><g class="times"><line x2="100%" y1="100%" y2="100%"/>{moments}</g>'


def amount_ticks(low: float, high: float) -> Ticks:
    return [(amount, compact(amount)) for amount in _round_numbers(low, high, 5)]


def year_ticks(first: float, last: float) -> Ticks:
    most_steps = 6 if last > 0.1 else 3  # small fractions make long labels
    return [(years, f"{years:zg}y") for years in _round_numbers(first, last, most_steps)]


def date_ticks(today: date, first: float, last: float) -> Ticks:
    """Mark round dates on an axis that runs from `first` to `last`, in years from `today`."""
    start, end = (today + timedelta(round(365 * years)) for years in (first, last))
    days = (end - start).days
    step = next((step for step in _DAY_STEPS if days < 5 * step), None)
    if step:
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
    """Label a month. The year is added only where it is new, or February's label would run into March's."""
    return f"{day:%b %Y}" if is_first or day.month == 1 else f"{day:%b}"


def _round_numbers(low: float, high: float, most_steps: int) -> list[float]:
    """Return the multiples, from `low` to `high`, of a step that is 1, 2 or 5 times a power of ten."""
    least = (high - low) / most_steps
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least)
    return [count * step for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
