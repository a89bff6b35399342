"""The margin methods on fresh paths: how often they are exceeded, and how far they lie from nested Monte Carlo."""

import time
from collections.abc import Sequence

import numpy as np
import torch

from ..kernels.tables import TILE
from ..simulation.counters import Purpose
from .methods import nested_quantiles
from .period_pnl import MarginPeriodPnl
from .process import MarginProcess
from .scaled import both_sides

Sums = dict[str, dict[str, np.ndarray]]  # by method; those of separate paths add up


def backtest(process: MarginProcess, tiles: range, with_nested: bool) -> Sums:
    """One fresh move from each path and date, counted where the set has any risk and exchanges that side.

    `exceeded` and `tested` are [date, set, side]. `by_path` [side, 5] has the sums over paths of e, n, e^2, e n and
    n^2, e and n being a path's totals of those two.
    """
    book = process.book
    dates = len(process.compiled.times)
    state = book.simulator.state(tiles.start * TILE, tiles.stop * TILE, Purpose.VALIDATION, dates - 1)
    names = [name for name in process.served if with_nested or name != "nested"]
    counts = {name: torch.zeros(2, dates, len(process.served[name]), 2, device=book.device) for name in names}
    totals = {name: torch.zeros(2, 2, len(tiles) * TILE, dtype=torch.float64, device=book.device) for name in names}
    exchanged = book.tensor(np.array([own.exchanged for own in book.margin.terms], dtype=float))[..., None]
    seconds = dict.fromkeys(names, 0.0)
    for date in range(dates):
        outlook = MarginPeriodPnl(book, state, date, tiles.start)
        moves = both_sides(next(outlook.moves(Purpose.MARGIN_CHECK, 1))[0][:, 0])
        # A move that is only rounding exceeds a margin of 0, but says nothing about it.
        has_risk = outlook.has_risk * book.active[date, :, None]
        for name in names:
            started = time.process_time()
            sets = process.served[name]
            margins = process.forecast(name, outlook)[0]
            seconds[name] += time.process_time() - started
            tested = has_risk[sets, None] * exchanged[sets]
            both = torch.stack([(moves[sets] > margins) * tested, tested])
            counts[name][:, date] = both.sum(dim=3)
            totals[name] += both.sum(dim=1)
    found: Sums = {}
    for name in names:
        exceeded, tested = counts[name].double().cpu().numpy()
        e, n = totals[name].cpu().numpy()
        by_path = np.stack([own.sum(axis=1) for own in (e, n, e * e, e * n, n * n)], axis=1)
        timing = np.array([seconds[name], len(tiles) * TILE])
        found[name] = {"exceeded": exceeded, "tested": tested, "by_path": by_path, "timing": timing}
    return found


def nested_errors(process: MarginProcess, tile: int, dates: Sequence[int], inner: int) -> Sums:
    """`errors` [date, set, side, 4] sums x, x^2, r and r1 r2 over a tile of paths.

    r1 and r2 are independent nested margins, r is their mean, and x = (f - r1) (f - r2) has f's square error as mean.
    `pooled` [date, side] sums the square of x's total over the sets.
    """
    book = process.book
    state = book.simulator.state(tile * TILE, (tile + 1) * TILE, Purpose.VALIDATION, max(dates))
    every = torch.arange(len(book.levels), device=book.device)
    found: dict[str, dict[str, list[np.ndarray]]] = {name: {"errors": [], "pooled": []} for name in process.served}
    for date in dates:
        outlook = MarginPeriodPnl(book, state, date, tile)
        active = book.active[date, :, None, None]
        nested = [
            nested_quantiles(outlook, every, book.levels[..., None], Purpose.MARGIN_CHECK, inner, k) for k in (1, 2)
        ]
        for name, sets in process.served.items():
            first, second = ((own[..., 0].clamp(min=0) * active)[sets].double() for own in nested)
            margins = process.forecast(name, outlook)[0]
            error = (margins - first) * (margins - second)
            sums = torch.stack([error, error.square(), (first + second) / 2, first * second], dim=3).sum(dim=2)
            found[name]["errors"].append(sums.cpu().numpy())
            found[name]["pooled"].append(error.sum(dim=0).square().sum(dim=1).cpu().numpy())
    return {name: {key: np.stack(rows) for key, rows in own.items()} for name, own in found.items()}
