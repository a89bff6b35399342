"""Charts as inline SVG. They hold no names or legends: the page sets those as HTML."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib import dates, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jobs.report.wording import compact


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


_NAVY, _BLUE, _RUST, _GREEN, _GREY = "#17395c", "#3f7cb3", "#b9552d", "#4d8b6a", "#667079"
FAN_BANDS = (
    Band("q01", "q99", "1\N{EN DASH}99%", "#e4edf5"),
    Band("q05", "q95", "5\N{EN DASH}95%", "#c6d9ea"),
    Band("q25", "q75", "25\N{EN DASH}75%", "#9bbcda"),
)
FAN_LINES = (Line("mean", "Mean", _NAVY), Line("q50", "Median", _NAVY, dashed=True))
EXPOSURE_LINES = (
    Line("pfe", "PFE", _RUST),
    Line("ee", "EE", _BLUE, dashed=True),
    Line("epe", "EPE", _NAVY),
    Line("ene", "ENE", _GREEN),
)
ERROR_LINES = (
    Line("norm", "Norm", _GREY),
    Line("rmse_upper", "Upper bound", _RUST, dashed=True),
    Line("rmse", "RMSE", _RUST),
)
EXPECTED_LINES = (Line("found", "Found", _NAVY), Line("expected", "Expected", _RUST, dashed=True))
EXPECTED_BANDS = (Band("low", "high", "Two standard errors", "#c6d9ea"),)

_MOST_DATES = 200  # more cannot be told apart, and each adds to the page's size
_SMALL, _LARGE = (340, 205), (620, 300)  # SVG units, about a pixel each
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "font.size": 11,
    "axes.edgecolor": "#aab1b8",
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.xmargin": 0,
    "grid.color": "#17395c",
    "grid.alpha": 0.1,
    "lines.linewidth": 1.5,
    "lines.markersize": 3.5,
    "xtick.color": "#aab1b8",
    "xtick.labelcolor": _GREY,
    "ytick.labelcolor": _GREY,
    "ytick.left": False,
    "ytick.major.pad": 2,
}


class Charts:
    """Draws the charts of one page, so that no two share an id."""

    def __init__(self) -> None:
        self._numbers = itertools.count()

    def fan(self, rows: pd.DataFrame, large: bool = False) -> Markup:
        rows = _thinned(rows, "q99")
        with self._axes(rows, _LARGE if large else _SMALL) as (axes, x):
            for band in FAN_BANDS:
                axes.fill_between(x, rows[band.low], rows[band.high], color=band.colour, linewidth=0)
            _plot(axes, x, rows, FAN_LINES)
            return _svg(axes)

    def exposure(self, rows: pd.DataFrame) -> Markup:
        rows = _thinned(rows, "pfe")
        with self._axes(rows, _SMALL) as (axes, x):
            _plot(axes, x, rows, EXPOSURE_LINES)
            return _svg(axes)

    def errors(self, rows: pd.DataFrame, horizon: pd.DataFrame) -> Markup:
        """The axis spans the dates of `horizon`, since a check may have only one date of its own."""
        with self._axes(horizon, _LARGE) as (axes, _):
            _plot(axes, _positions(rows), rows, ERROR_LINES, marker="o")
            return _svg(axes)

    def against_expected(self, rows: pd.DataFrame) -> Markup:
        rows = _thinned(rows, "found")
        with self._axes(rows, _LARGE) as (axes, x):
            for band in EXPECTED_BANDS:
                axes.fill_between(x, rows[band.low], rows[band.high], color=band.colour, linewidth=0)
            _plot(axes, x, rows, EXPECTED_LINES)
            return _svg(axes)

    @contextmanager
    def _axes(self, rows: pd.DataFrame, size: tuple[int, int]) -> Iterator[tuple[Axes, np.ndarray]]:
        # Ids are hashes of the salt. Starting from the defaults shuts out the user's matplotlibrc.
        with style.context(["default", _STYLE | {"svg.hashsalt": f"chart{next(self._numbers)}"}]):
            # Fixed margins: a layout engine would draw everything twice.
            axes = Figure(figsize=(size[0] / 72, size[1] / 72)).add_axes((0.125, 0.125, 0.825, 0.835))
            x = _positions(rows)
            axes.set_xlim(x[0], max(x[-1], x[0] + (1 if _is_dated(rows) else 1e-4)))  # a check may have one date
            if _is_dated(rows):
                _label_dates(axes, days=x[-1] - x[0])
            else:
                axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
                axes.xaxis.set_major_formatter(FuncFormatter(lambda years, _: f"{years:zg}y"))
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda amount, _: compact(amount)))
            yield axes, x


def _is_dated(rows: pd.DataFrame) -> bool:
    return bool(rows["date"].notna().all())


def _positions(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(dates.date2num(rows["date"].to_numpy()) if _is_dated(rows) else rows["time"])


def _thinned(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Both ends, and from each stretch between them the date where `column` peaks, so that spikes survive."""
    if len(rows) <= _MOST_DATES:
        return rows
    values = rows[column].to_numpy()
    peaks = [stretch[values[stretch].argmax()] for stretch in np.array_split(np.arange(len(rows)), _MOST_DATES)]
    return rows.iloc[np.unique([0, *peaks, len(rows) - 1])]


def _label_dates(axes: Axes, days: float) -> None:
    # Left to itself, the automatic locator would mark the hours of a short horizon.
    locator = dates.DayLocator() if days < 5 else dates.AutoDateLocator(minticks=3, maxticks=6)
    formatter = dates.AutoDateFormatter(locator)
    formatter.scaled = {1: "%d %b", 31: "%b %Y", 365: "%Y"}
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)


def _plot(axes: Axes, x: np.ndarray, rows: pd.DataFrame, lines: tuple[Line, ...], marker: str = "") -> None:
    for line in lines:
        dashes = (0, (3, 2)) if line.dashed else "-"
        axes.plot(x, rows[line.column], color=line.colour, linestyle=dashes, marker=marker, clip_on=False)


def _svg(axes: Axes) -> Markup:
    low, high = min(axes.dataLim.ymin, 0), max(axes.dataLim.ymax, 0)
    axes.set_ylim(1.05 * low, 1.05 * high if high > low else 1)
    text = io.StringIO()
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(text, format="svg", transparent=True)
    box = " ".join(f"{72 * inches:g}" for inches in figure.bbox_inches.bounds)
    # The preamble holds only metadata and a style rule that would apply to the whole page.
    body = text.getvalue().split("</defs>", 1)[1]
    body = re.sub(r'<g id="[^"]*"', "<g", body)  # these are numbered alike in every figure
    body = re.sub(r"font(-family|-size)?: [^;]*; ", "", body)  # the page's style sheet sets the type
    body = re.sub(r"(?<=\.\d\d)\d+(?![^<>]*</text>)", "", body)  # two decimals place a point well enough
    return Markup(f'<svg viewBox="{box}" role="img" aria-label="Chart over time">{" ".join(body.split())}')
