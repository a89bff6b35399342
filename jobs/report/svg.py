"""Draws lines and bands over time as inline SVG. A chart holds no names or legend: the page sets those as HTML.

The style sheet gives a chart its size. Only the lines stretch to it, so labels are as large on a phone as on a desk.
A plotting library would take longer to import than the whole page takes to write.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl
from markupsafe import Markup

from xva_cluster._xva.arrays import Floats

from .ticks import Ticks, amount_ticks, date_ticks, year_ticks


class Line(NamedTuple):
    column: str
    label: str
    colour: str
    dashed: bool = False


class Band(NamedTuple):
    low: str
    high: str
    label: str
    colour: str


class Chart(NamedTuple):
    lines: Sequence[Line]
    bands: Sequence[Band] = ()
    dotted: bool = False  # whether each date is marked
    unit: str = ""  # written after each amount on the axis


_MOST_DATES = 200  # more cannot be told apart, and each adds to the page's size
_FINE = 40  # points are whole fortieths of a percent, which keeps paths short


class _Frame(NamedTuple):
    """Places times and amounts, in percent of the plot's width from its left and of its height from its top."""

    times: tuple[float, float]
    amounts: tuple[float, float]

    def x(self, times: Floats | float) -> Floats:
        return np.asarray(np.interp(times, self.times, (0, 100)))

    def y(self, amounts: Floats | float) -> Floats:
        return np.asarray(np.interp(amounts, self.amounts, (100, 0)))

    def points(self, times: Floats, amounts: Floats) -> Floats:
        return np.stack([self.x(times), self.y(amounts)], axis=1)[np.isfinite(amounts)]

    def path(self, times: Floats, amounts: Floats) -> str:
        moves = np.diff(np.rint(_FINE * self.points(times, amounts)).astype(int), axis=0, prepend=0).ravel().tolist()
        return "m" + " ".join(map(str, moves)).replace(" -", "-") if moves else ""


def draw(chart: Chart, rows: pl.DataFrame, horizon: float = 0) -> Markup:
    """`rows` have a `time`, a `date` that may be null, and the chart's columns. The axis runs at least to `horizon`."""
    columns = [*(line.column for line in chart.lines), *(edge for b in chart.bands for edge in (b.low, b.high))]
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
    """Both ends, and from each stretch between them the date of the largest value, so that spikes survive."""
    if len(rows) <= _MOST_DATES:
        return rows
    sizes = np.abs(np.nan_to_num(rows.select(columns).to_numpy())).max(axis=1)
    peaks = [stretch[sizes[stretch].argmax()] for stretch in np.array_split(np.arange(len(rows)), _MOST_DATES)]
    return rows[np.unique([0, *peaks, len(rows) - 1])]


def _band(frame: _Frame, times: Floats, rows: pl.DataFrame, band: Band) -> str:
    book_summary = np.append(rows[band.high].to_numpy(), rows[band.low].to_numpy()[::-1])
    return f'<path style="fill:{band.colour}" d="{frame.path(np.append(times, times[::-1]), book_summary)}"/>'


def _line(frame: _Frame, times: Floats, rows: pl.DataFrame, line: Line) -> str:
    dashes = ' class="dashed"' if line.dashed else ""
    return f'<path{dashes} style="stroke:{line.colour}" d="{frame.path(times, rows[line.column].to_numpy())}"/>'


def _dots(frame: _Frame, times: Floats, rows: pl.DataFrame, line: Line) -> str:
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
