"""Draws lines and bands over time as inline SVG. A chart holds no names or legend: the page sets those as HTML.

A plotting library would take longer to import than the whole page takes to write.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl
from markupsafe import Markup

from xva_cluster._jobs.report.ticks import Ticks, amount_ticks, date_ticks, year_ticks
from xva_cluster._xva.arrays import Floats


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


SMALL, LARGE = (340, 205), (620, 300)  # SVG units, about a pixel each
_MOST_DATES = 200  # more cannot be told apart, and each adds to the page's size
_FINE = 10  # points are whole tenths of a unit, which keeps paths short


class _Frame(NamedTuple):
    size: tuple[int, int]
    times: tuple[float, float]
    amounts: tuple[float, float]

    def x(self, times: Floats | float) -> Floats:
        return np.asarray(np.interp(times, self.times, (0.125 * self.size[0], 0.95 * self.size[0])))

    def y(self, amounts: Floats | float) -> Floats:
        return np.asarray(np.interp(amounts, self.amounts, (0.875 * self.size[1], 0.04 * self.size[1])))

    def path(self, times: Floats, amounts: Floats) -> str:
        points = np.rint(_FINE * np.stack([self.x(times), self.y(amounts)], axis=1)[np.isfinite(amounts)]).astype(int)
        moves = np.diff(points, axis=0, prepend=0).ravel().tolist()
        return "m" + " ".join(map(str, moves)).replace(" -", "-") if moves else ""


def draw(chart: Chart, rows: pl.DataFrame, size: tuple[int, int] = SMALL, horizon: float = 0) -> Markup:
    """`rows` have a `time`, a `date` that may be null, and the chart's columns. The axis runs at least to `horizon`."""
    columns = [*(line.column for line in chart.lines), *(edge for b in chart.bands for edge in (b.low, b.high))]
    rows = _thinned(rows, columns)
    times, values = rows["time"].to_numpy(), np.nan_to_num(rows.select(columns).to_numpy(), posinf=0, neginf=0)
    low, high = min(values.min(), 0), max(values.max(), 0)
    today = rows["date"][0] and rows["date"][0] - timedelta(round(365 * times[0]))
    span = (0, max(times[-1], horizon, 1 / 365 if today else 1e-4))
    frame = _Frame(size, span, (1.05 * low, 1.05 * high if high > low else 1))

    shapes = [_band(frame, times, rows, band) for band in chart.bands]
    shapes += [_line(frame, times, rows[line.column].to_numpy(), line, chart.dotted) for line in chart.lines]
    axes = _axes(frame, date_ticks(today, *span) if today else year_ticks(*span))
    return Markup(
        f'<svg viewBox="0 0 {size[0]} {size[1]}" role="img" aria-label="Chart over time">'
        f'<g class="data" transform="scale({1 / _FINE})">{"".join(shapes)}</g>{axes}</svg>'
    )


def _thinned(rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    """Both ends, and from each stretch between them the date of the largest value, so that spikes survive."""
    if len(rows) <= _MOST_DATES:
        return rows
    sizes = np.abs(np.nan_to_num(rows.select(columns).to_numpy())).max(axis=1)
    peaks = [stretch[sizes[stretch].argmax()] for stretch in np.array_split(np.arange(len(rows)), _MOST_DATES)]
    return rows[np.unique([0, *peaks, len(rows) - 1])]


def _band(frame: _Frame, times: Floats, rows: pl.DataFrame, band: Band) -> str:
    outline = np.append(rows[band.high].to_numpy(), rows[band.low].to_numpy()[::-1])
    return f'<path fill="{band.colour}" d="{frame.path(np.append(times, times[::-1]), outline)}"/>'


def _line(frame: _Frame, times: Floats, amounts: Floats, line: Line, dotted: bool) -> str:
    dashes = ' class="dashed"' if line.dashed else ""
    drawn = f'<path{dashes} stroke="{line.colour}" d="{frame.path(times, amounts)}"/>'
    if not dotted:
        return drawn
    dots = (frame.path(times[[k]], amounts[[k]]) for k in np.flatnonzero(np.isfinite(amounts)))
    # A stroke of no length, with round ends, is a dot.
    return drawn + f'<path class="dots" stroke="{line.colour}" d="{"".join(f"M{dot[1:]}h0" for dot in dots)}"/>'


def _axes(frame: _Frame, time_ticks: Ticks) -> str:
    (left, right), bottom = frame.x(np.array(frame.times)), frame.y(frame.amounts[0])
    across = [(frame.y(amount), label) for amount, label in amount_ticks(*frame.amounts)]
    along = [(frame.x(time), label) for time, label in time_ticks]
    grid = "".join(f"M{left:.1f} {y:.1f}H{right:.1f}" for y, _ in across)
    axis = f"M{left:.1f} {bottom:.1f}H{right:.1f}" + "".join(f"M{x:.1f} {bottom:.1f}v3.5" for x, _ in along)
    amounts = "".join(f'<text x="{left - 5:.0f}" y="{y:.0f}" dy=".35em">{label}</text>' for y, label in across)
    moments = "".join(f'<text x="{x:.0f}" y="{bottom + 5:.0f}" dy="1em">{label}</text>' for x, label in along)
    return (
        f'<path class="grid" d="{grid}"/><path class="axis" d="{axis}"/>'
        f'<g text-anchor="end">{amounts}</g><g text-anchor="middle">{moments}</g>'
    )
