"""Where fitted options sit in a book's state and in its values. This module does not import torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.fitted.problem import Problem
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.trades.book import Outline

FIT, TODAY = "value", "value_today"  # the models of each problem: its method's arrays, and what fresh paths say
REPLICATES = 64  # of today's value. All options share their random numbers, so the error of a sum needs them


@dataclass(frozen=True)
class Held:
    number: int  # among the whole book's problems
    problem: Problem
    columns: dict[str, Integers]  # of each option, by the name of the plan's table; -1 where it has none
    unpaid: Mask  # whether the option's payoff is still owed if it falls in the margin period


@dataclass(frozen=True)
class FittedPlan:
    market: Market
    include_on_date: bool
    held: list[Held]

    @classmethod
    def of(
        cls, problems: Sequence[Problem], market: Market, book: Outline, sets: range, include_on_date: bool
    ) -> Self | None:
        """For these netting sets of the book, if they have any such option."""
        if not problems:
            return None
        trades, margined, held = book.trades_in(sets), sorted(k for k in book.csas if k in sets), []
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
                held.append(Held(number, problem, columns, np.isin(owner, unpaid)))
        return cls(market, include_on_date, held) if held else None
