"""Fitted options' values today, which are Monte Carlo estimates. It needs no torch."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._jobs.stages.work import Work
from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.fitted.plan import REPLICATES, TODAY
from xva_cluster._xva.statistics import mean_and_error


@dataclass(frozen=True)
class Prices:
    trades: Integers
    replicates: Floats  # [option, replicate]: independent estimates of today's value, in base currency

    @classmethod
    def of(cls, work: Work) -> Self:
        blueprint, trades, values = work.blueprint, [np.zeros(0, dtype=np.int64)], [np.zeros((0, REPLICATES))]
        for number, own in enumerate(blueprint.problems):
            is_owed = own.expiry > 0 or blueprint.valuation.include_on_date
            sizes = is_owed * own.options.quantity * blueprint.market.spot(own.market.base_currency)
            trades.append(own.options.trade)
            values.append(sizes[:, None] * work.models.load(TODAY, number)["values"])
        return cls(np.concatenate(trades), np.concatenate(values))

    def by(self, group_of_trade: Integers, count: int) -> Floats:
        return added_by(group_of_trade[self.trades], self.replicates, count)

    def by_set(self, work: Work) -> Floats:
        return self.by(work.blueprint.book.set_of_trade, len(work.plan.parties.netting_sets))


def estimate(replicates: Floats) -> tuple[Floats, Floats]:
    """The mean and its error, which is exactly 0 where the replicates are the same."""
    return replicates.mean(axis=-1), mean_and_error(replicates - replicates[..., :1])[1]


def added_by(groups: Integers, rows: Floats, count: int) -> Floats:
    sums = np.zeros((count, REPLICATES))
    np.add.at(sums, groups, rows)
    return sums
