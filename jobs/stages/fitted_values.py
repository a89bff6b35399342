"""Fitted options' values today, which are Monte Carlo estimates. It needs no torch.

The errors of the fitted options' values, from the price stage's checks. It needs no torch.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.pricing.fitted_options import REPLICATES, TODAY
from xva_cluster._xva.statistics import mean_and_error
from xva_cluster._xva.trades.contracts import Payoff

from ..config.load import LoadedJob
from ..findings import Findings, flag
from .context import RunContext


@dataclass(frozen=True)
class Prices:
    trades: Integers
    replicates: Floats  # [option, replicate]: independent estimates of today's value, in base currency

    @classmethod
    def of(cls, context: RunContext) -> Self:
        compiler = context.compiler
        trades = [np.zeros(0, dtype=np.int64)]
        values = [np.zeros((0, REPLICATES))]
        for number, own in enumerate(compiler.problems):
            is_owed = own.expiry > 0 or compiler.valuation.include_on_date
            sizes = is_owed * own.options.quantity * compiler.market.spot(own.market.base_currency)
            trades.append(own.options.trade)
            values.append(sizes[:, None] * context.models.load(TODAY, number)["values"])
        return cls(np.concatenate(trades), np.concatenate(values))

    def by(self, group_of_trade: Integers, count: int) -> Floats:
        return added_by(group_of_trade[self.trades], self.replicates, count)

    def by_set(self, context: RunContext) -> Floats:
        return self.by(context.compiler.book.set_of_trade, len(context.compiled.parties.netting_sets))


def estimate(replicates: Floats) -> tuple[Floats, Floats]:
    """The mean and its error, which is exactly 0 where the replicates are the same."""
    return replicates.mean(axis=-1), mean_and_error(replicates - replicates[..., :1])[1]


def added_by(groups: Integers, rows: Floats, count: int) -> Floats:
    sums = np.zeros((count, REPLICATES))
    np.add.at(sums, groups, rows)
    return sums


_TOLERANCE = 0.05  # of the largest root mean square of the trade's value
_ERRORS = ("rmse", "rmse_upper", "norm")


def valuation_findings(loaded: LoadedJob, context: RunContext, first_trade: int = 0) -> Findings:
    """Of the trades from `first_trade` on. Amounts are in base currency at today's FX rate."""
    parts = []
    methods = Counter[str]()
    for number, problem in enumerate(context.compiler.problems):
        if not (chosen := problem.options.trade >= first_trade).any():
            continue
        found = context.models.load(TODAY, number)
        options = problem.options[chosen]
        sizes = np.abs(options.quantity) * loaded.market.spot(problem.market.base_currency)
        checks = len(found["time"])
        against = "pricer" if problem.payoff == Payoff.CUSTOM else "formula" if problem.has_formula else "twin"
        columns = {"trade": np.tile(options.trade, checks), "method": problem.method, "against": against}
        columns["time"] = np.repeat(found["time"].round(12), len(options))
        parts.append(pd.DataFrame(columns | {name: (found[name][:, chosen] * sizes).ravel() for name in _ERRORS}))
        methods[problem.method] += len(options)
    if not parts:
        return Findings()
    table = pd.concat(parts).sort_values(["trade", "time"]).reset_index(drop=True)
    trades = table.pop("trade")
    table.insert(0, "trade_id", loaded.trades.ids.gather(trades.to_numpy()).to_list())
    # An option that is next to worthless on every fresh state has no error to speak of.
    scale = table["norm"].groupby(trades).transform("max").clip(lower=table["rmse"]).clip(lower=_least(loaded, trades))
    shares = table["rmse"] / scale
    summary: dict[str, Any] = {"trades": methods.total(), "methods": dict(methods), "worst": None}
    flags = []
    if len(table):
        summary["worst"] = worst = table.loc[shares.idxmax()].to_dict() | {"share": float(shares.max())}
        if missed := trades[shares > _TOLERANCE].nunique():
            more = "design_points" if worst["method"] == "gaussian_process" else "paths"
            message = (
                f"The fitted values of {missed} of {methods.total()} trades miss their tolerance of {_TOLERANCE:.0%}, "
                f"at worst {worst['trade_id']} by {worst['share']:.1%} at {worst['time']:.4g} years. See "
                f"valuation.csv, and try more valuation.{more} or another method."
            )
            flags.append(flag("valuation", "npv", worst["share"], _TOLERANCE, message, worst["time"]))
    return Findings({"valuation": summary}, {"valuation": table}, flags)


def _least(loaded: LoadedJob, trades: pd.Series) -> Floats:
    """A basis point of each trade's strike amount, or for a digital of its payment."""
    own = loaded.book.fitted
    market = loaded.market
    spots = np.array([market.spot(name) for name in market.currencies])[own.currency]
    amounts = np.zeros(len(loaded.trades.ids))
    amounts[own.trade] = np.abs(own.quantity) * spots * np.where(own.payoff == Payoff.DIGITAL, 1.0, own.strike)
    return 1e-4 * amounts[trades.to_numpy()]
