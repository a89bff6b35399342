"""Checks of the margin methods on fresh paths: a backtest, and the twin error against nested Monte Carlo.

See "Checking the margin" in docs/methods/adjustments.md. Saadeddine 2022, section 3.4.4, validates a learned quantile
by twin simulation; here the twins are two nested estimates of the margin.
"""

import time
from collections.abc import Sequence

import numpy as np
import torch

from ..kernels.tables import TILE
from ..simulation.counters import Purpose
from ..trades.csa import MethodName
from .methods import nested_quantiles
from .period_pnl import MarginPeriodPnl
from .process import MarginProcess
from .scaled import both_sides

Sums = dict[str, dict[str, np.ndarray]]  # by method and name; the sums of separate paths can be added


def backtest(process: MarginProcess, tiles: range, with_nested: bool) -> Sums:
    """Count how often one fresh move from each path and date exceeds each method's margin.

    A move is tested only where the set has any risk and exchanges that side's margin. `exceeded` and `tested` are
    counts [date, set, side]. `by_path` [side, 5] has the sums over paths of e, n, e^2, e n and n^2, where e and n are a
    path's totals of those two. `timing` has the forecasts' CPU seconds and the number of paths.
    """
    book = process.book
    dates = len(process.compiled.times)
    state = book.simulator.state(tiles.start * TILE, tiles.stop * TILE, Purpose.VALIDATION, dates - 1)
    names: list[MethodName] = [name for name in process.served if with_nested or name != "nested"]
    counts = {name: torch.zeros(2, dates, len(process.served[name]), 2, device=book.device) for name in names}
    totals = {name: torch.zeros(2, 2, len(tiles) * TILE, dtype=torch.float64, device=book.device) for name in names}
    exchanged = book.tensor(np.array([terms.exchanged for terms in book.margin.terms], dtype=float))[..., None]
    seconds = dict.fromkeys(names, 0.0)
    for date in range(dates):
        pnl = MarginPeriodPnl(book, state, date, tiles.start)
        moves = both_sides(next(pnl.moves(Purpose.MARGIN_CHECK, 1))[0][:, 0])
        # A move that is only rounding exceeds a margin of 0, but says nothing about it.
        has_risk = pnl.has_risk * book.active[date, :, None]
        for name in names:
            started = time.process_time()
            sets = process.served[name]
            margins = process.forecast(name, pnl)[0]
            seconds[name] += time.process_time() - started
            tested = has_risk[sets, None] * exchanged[sets]
            outcomes = torch.stack([(moves[sets] > margins) * tested, tested])
            counts[name][:, date] = outcomes.sum(dim=3)
            totals[name] += outcomes.sum(dim=1)
    sums: Sums = {}
    for name in names:
        exceeded, tested = counts[name].double().cpu().numpy()
        e, n = totals[name].cpu().numpy()
        by_path = np.stack([power.sum(axis=1) for power in (e, n, e * e, e * n, n * n)], axis=1)
        timing = np.array([seconds[name], len(tiles) * TILE])
        sums[name] = {"exceeded": exceeded, "tested": tested, "by_path": by_path, "timing": timing}
    return sums


def nested_errors(process: MarginProcess, tile: int, dates: Sequence[int], inner: int) -> Sums:
    """Return the sums, over one tile of paths, that give each method's error against nested Monte Carlo.

    Let r1 and r2 be independent nested margins from `inner` moves each, r their mean, and f the method's margin. The
    mean of x = (f - r1) (f - r2) is then f's square error. `errors` [date, set, side, 4] sums x, x^2, r and r1 r2.
    `pooled` [date, side] sums the square of x's total over the sets.
    """
    book = process.book
    state = book.simulator.state(tile * TILE, (tile + 1) * TILE, Purpose.VALIDATION, max(dates))
    all_sets = torch.arange(len(book.levels), device=book.device)
    by_method: dict[str, dict[str, list[np.ndarray]]] = {name: {"errors": [], "pooled": []} for name in process.served}
    for date in dates:
        pnl = MarginPeriodPnl(book, state, date, tile)
        active = book.active[date, :, None, None]
        nested = [
            nested_quantiles(pnl, all_sets, book.levels[..., None], Purpose.MARGIN_CHECK, inner, replica)
            for replica in (1, 2)
        ]
        for name, sets in process.served.items():
            first, second = ((quantiles[..., 0].clamp(min=0) * active)[sets].double() for quantiles in nested)
            margins = process.forecast(name, pnl)[0]
            error = (margins - first) * (margins - second)
            sums = torch.stack([error, error.square(), (first + second) / 2, first * second], dim=3).sum(dim=2)
            by_method[name]["errors"].append(sums.cpu().numpy())
            by_method[name]["pooled"].append(error.sum(dim=0).square().sum(dim=1).cpu().numpy())
    return {name: {key: np.stack(rows) for key, rows in by_key.items()} for name, by_key in by_method.items()}
