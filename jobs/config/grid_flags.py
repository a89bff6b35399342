"""Flags the trades for which a job's grid is too coarse. docs/methods/time.md describes the rules and the flags."""

from collections.abc import Iterator

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers, Mask, sums_by

from ..findings import Flag, flag
from .load import LoadedJob
from .problems import some_of

_TOLERANCE = 0.03
_MONTH = 32 / 365
_WEEK = 8 / 365
_MOST_LISTED = 100


def grid_flags(loaded: LoadedJob, first_trade: int = 0) -> list[Flag]:
    """Return the flags for the trades from `first_trade` on. Each lists its `trades`, the most affected first."""
    job = loaded.job
    if not job.path_sums and "basel" not in job.metrics:
        return []
    is_judged = np.arange(len(loaded.trades.ids)) >= first_trade
    estimates = loaded.trades.checked.grid_errors  # the default grid has none
    flags = [] if estimates is None else list(_missed_exposure(loaded, estimates * is_judged[:, None]))
    if job.simulation.is_accurate:
        return [*flags, *_first_step(loaded, is_judged), *_margined_bermudans(loaded, is_judged)]
    return [*flags, *_missed_events(loaded, is_judged)]


def _missed_exposure(loaded: LoadedJob, estimates: Floats) -> Iterator[Flag]:
    """Flag the trades whose exposure the grid integrates badly. `estimates` is [trade, integral or error]."""
    integral, error = estimates.T
    trades = np.flatnonzero(np.abs(error) > _TOLERANCE * integral)
    if not len(trades):
        return
    trades = trades[np.argsort(-np.abs(error[trades]), kind="stable")]
    shares = error[trades] / integral[trades]
    set_of_trade = loaded.book.set_of_trade
    by_set = sums_by(set_of_trade, error) / np.maximum(sums_by(set_of_trade, integral), 1e-300)
    worst = int(np.abs(by_set).argmax())
    named = some_of(f"{loaded.trades.ids[k]} ({share:+.0%})" for k, share in zip(trades.tolist(), shares, strict=True))
    message = (
        f"The time grid is too coarse for {len(trades):,} of the trades. Each one's own adjustments are off by "
        f"roughly this much: {named}. Over the netting set {loaded.book.parties.netting_sets[worst]} these trades "
        f"come to roughly {by_set[worst]:+.0%}."
    )
    yield _flag(loaded, trades, float(np.abs(shares).max()), message)


def _missed_events(loaded: LoadedJob, is_judged: Mask) -> Iterator[Flag]:
    """Flag what the end-of-step rule misses between dates: spikes under a CSA, and exercises of Bermudan options."""
    book = loaded.book
    step = np.diff(loaded.times).max()
    periods = {k: csa.margin_period for k, csa in book.csas.items() if not csa.flows_unpaid and csa.margin_period}
    spiky = [position for position, period in periods.items() if period < step / 2]
    if len(trades := np.flatnonzero(is_judged & np.isin(book.set_of_trade, spiky))):
        sets = np.unique(book.set_of_trade[trades]).tolist()
        overcount = step / min(periods[position] for position in sets)
        names = some_of(book.parties.netting_sets[position] for position in sets)
        message = (
            f"The time grid is too coarse for the margin period of {names}. The exposure spike of each payment is "
            f"either missed or counted up to {overcount:.1f} times over, which can move CVA and EEPE severalfold, for "
            f"{_named(loaded, trades)}."
        )
        yield _flag(loaded, trades, overcount - 1, message)
    settled = loaded.trades.checked.settled_early
    if step > _MONTH and len(trades := settled[is_judged[settled]]):
        message = (
            f"The time grid is too coarse for {_named(loaded, trades)}. A Bermudan option that settles at exercise has "
            "no exposure in the step in which it is exercised, so its adjustments are low by up to 100% where that "
            "comes early."
        )
        yield _flag(loaded, trades, 1.0, message)


def _first_step(loaded: LoadedJob, is_judged: Mask) -> Iterator[Flag]:
    """Flag the options under a CSA that expire in the first step or soon after, if that step is over a week.

    Today has no move over a margin period, so the accurate rule knows only the move at the first step's end.
    """
    book = loaded.book
    first = loaded.times[1]
    is_margined = np.isin(book.set_of_trade, list(book.csas))
    lost = first / np.maximum(book.last_payments, first)
    is_option = loaded.trades.checked.option_terms > 0
    if first > _WEEK and len(trades := np.flatnonzero(is_judged & is_margined & is_option & (lost > 1 / 2))):
        message = (
            f"The first step is too long for {_named(loaded, trades)}. Under a CSA, an option that expires in it or "
            f"soon after can lose up to {lost[trades].max():.0%} of its exposure."
        )
        yield _flag(loaded, trades, float(lost[trades].max()), message)


def _margined_bermudans(loaded: LoadedJob, is_judged: Mask) -> Iterator[Flag]:
    """Flag the Bermudan options under a CSA that settle at exercise, if a step in their life is over a week.

    The move over a margin period is taken from a step's end, by when the option may have been exercised.
    """
    book = loaded.book
    settled = loaded.trades.checked.settled_early
    trades = settled[is_judged[settled] & np.isin(book.set_of_trade[settled], list(book.csas))]
    steps = np.diff(loaded.times)[loaded.times[:-1] < book.last_payments[trades].max(initial=0)]
    if steps.max(initial=0) > _WEEK:
        message = (
            f"The time grid may be too coarse for {_named(loaded, trades)}. Under a CSA, a Bermudan option that "
            "settles at exercise can lose up to about 10% of its exposure on steps of over a week."
        )
        yield _flag(loaded, trades, 0.1, message, "Set simulation.step: 1W and simulation.rule: accurate to check.")


def _named(loaded: LoadedJob, trades: Integers) -> str:
    return some_of(loaded.trades.ids.gather(trades).to_list())


def _flag(loaded: LoadedJob, trades: Integers, size: float, message: str, remedy: str = "") -> Flag:
    if not remedy:
        remedy = "Remove step, steps, times and rule from `simulation` for the default grid"
        remedy += "." if loaded.job.simulation.is_accurate else ", or set simulation.rule: accurate."
    grid_flag = flag("time grid", "cva", float(size), _TOLERANCE, f"{message} {remedy}")
    return grid_flag | {"trades": loaded.trades.ids.gather(trades[:_MOST_LISTED]).to_list()}
