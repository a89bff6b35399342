"""Options with no formula: the problems in which they are fitted, and their places in a book's values.

A problem is a batch of options in a small market of its own. xva/fitted does the fitting; see "Fitted values" in
docs/methods/valuation.md. This module does not import torch, so a job can be checked without loading it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..models.market import Market
from ..trades.book import BookSummary
from ..trades.contracts import METHODS, Baskets, Payoff

_BATCH_BYTES = 512 * 2**20
_MOST_OPTIONS = 32  # of one problem
_SAMPLE_BYTES = 48  # the features and the label of one option at one time on one path, at most


@dataclass(frozen=True)
class FitSettings:
    paths: int = 65536
    design_points: int = 64


@dataclass(frozen=True)
class Problem:
    """Options that are fitted together. They share their equities, kind of payoff, method, expiry and margin period.

    Sharing the last two makes the times, and so the random numbers, depend on an option's own terms alone. Its fit is
    then the same in a what-if as in the whole book. Values are per unit, in the options' own currency.
    """

    market: Market  # with that currency as its base, and only these equities
    options: Baskets  # the weights are [option, equity of this market]
    times: Floats  # from 0: the grid's dates and their close-outs before the expiry, and last the expiry
    margin_period: float
    seed: int
    settings: FitSettings

    @property
    def expiry(self) -> float:
        return float(self.times[-1])

    @property
    def method(self) -> str:
        return METHODS[self.options.method[0]]

    @property
    def payoff(self) -> Payoff:
        return Payoff(self.options.payoff[0])

    @property
    def members(self) -> int:
        """The number of equities. The inputs are their log prices, in order of name, and then the rate factors."""
        return len(self.market.equities)

    @property
    def is_local(self) -> bool:
        return any(equity.local for equity in self.market.equities.values())

    @property
    def has_formula(self) -> bool:
        is_lognormal = (self.members == 1 or self.payoff == Payoff.GEOMETRIC) and not self.is_local
        return self.payoff == Payoff.FORWARD or (is_lognormal and self.payoff != Payoff.CUSTOM)

    @property
    def moving(self) -> Integers:
        """The positions of the inputs that are random."""
        volatilities = self.market.model.rms_volatilities(0.0, self.expiry)
        rates = volatilities[: len(self.market.rate_factors)]
        return np.flatnonzero([*(volatilities[-self.members :] + rates.sum()), *rates])

    @property
    def sample_bytes(self) -> int:
        """The most memory that a regression's samples take, over all workers."""
        return _SAMPLE_BYTES * len(self.options) * len(self.times) * self.settings.paths

    def index(self, time: float) -> int:
        """Return the position of one of the `times`, or that of the expiry for any later time."""
        return min(int(np.searchsorted(self.times, time - SAME_TIME)), len(self.times) - 1)


def problems_of(market: Market, book: BookSummary, grid: Floats, seed: int, settings: FitSettings) -> list[Problem]:
    """Return the problems of the book's fitted options that have not expired.

    Their order does not depend on the market's numbers.
    """
    options = book.fitted[book.fitted.expiry > -SAME_TIME]
    if not len(options):
        return []
    periods = np.zeros(len(book.parties.netting_sets))
    periods[list(book.csas)] = [csa.margin_period for csa in book.csas.values()]
    period = periods[book.set_of_trade[options.trade]]
    keys = np.column_stack([options.weights != 0, options.payoff, options.method, options.expiry, period])
    kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    problems = []
    markets = dict[tuple[int, ...], Market]()
    for rows in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
        alike = options[rows]
        margin_period = float(period[rows[0]])
        if (members := tuple(np.flatnonzero(alike.weights[0]).tolist())) not in markets:
            markets[members] = market.of_equities([market.equity_names[k] for k in members])
        alike = replace(alike, currency=0 * alike.currency, weights=alike.weights[:, members])
        whole = Problem(
            markets[members], alike, _times(grid, margin_period, alike.expiry[0]), margin_period, seed, settings
        )
        size = min(max(_BATCH_BYTES * len(alike) // whole.sample_bytes, 1), _MOST_OPTIONS)
        problems += [replace(whole, options=alike[first : first + size]) for first in range(0, len(alike), size)]
    return problems


def _times(grid: Floats, margin_period: float, expiry: float) -> Floats:
    """Return the grid's dates and their close-outs that come before the expiry, followed by the expiry."""
    times = np.sort(np.concatenate([grid, grid[1:] + margin_period]))
    times = times[(times < expiry - SAME_TIME) & (np.diff(times, prepend=-1) > SAME_TIME)]
    return np.append(times, expiry if expiry > SAME_TIME else 0.0)


# The names of each problem's two stored models.
FIT = "value"  # the arrays of its method
TODAY = "value_today"  # the results on fresh paths
REPLICATES = 64  # of today's value. All options share their random numbers, so the error of a sum needs them


@dataclass(frozen=True)
class FittedHolding:
    """One problem, and the output columns to which its options' values are added."""

    number: int  # among the whole book's problems
    problem: Problem
    columns: dict[str, Integers]  # of each option, by the name of the compiled book's table; -1 where it has none
    unpaid: Mask  # whether the option's payoff is still owed if it falls in the margin period


@dataclass(frozen=True)
class FittedPositions:
    """The fitted options that some netting sets hold."""

    market: Market
    include_on_date: bool
    held: list[FittedHolding]

    @classmethod
    def of(
        cls, problems: Sequence[Problem], market: Market, book: BookSummary, sets: range, include_on_date: bool
    ) -> Self | None:
        """Return the positions of these netting sets of the book, or None if they have no fitted option."""
        if not problems:
            return None
        trades = book.trades_in(sets)
        margined = sorted(k for k in book.csas if k in sets)
        held = []
        unpaid = [position for position, csa in book.csas.items() if csa.flows_unpaid]
        for number, problem in enumerate(problems):
            owner = book.set_of_trade[problem.options.trade]
            if (is_here := (owner >= sets.start) & (owner < sets.stop)).any():
                trade = np.where(is_here, np.searchsorted(trades, problem.options.trade), -1)
                columns = {
                    "value": np.where(is_here, owner - sets.start, -1),
                    "closeout": np.where(np.isin(owner, margined), np.searchsorted(margined, owner), -1),
                    "trade_value": trade,
                    "trade_closeout": trade,
                }
                held.append(FittedHolding(number, problem, columns, np.isin(owner, unpaid)))
        return cls(market, include_on_date, held) if held else None
