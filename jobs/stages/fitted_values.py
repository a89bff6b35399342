"""Today's values of the fitted options, and the errors of their fits, as the price stage stored them.

This module does not import PyTorch, so any run may import it at no cost.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.pricing.fitted_options import REPLICATES, TODAY, Problem
from xva_cluster._xva.statistics import mean_and_error
from xva_cluster._xva.trades.contracts import Payoff

from ..config.load import LoadedJob
from ..findings import Findings, flag
from .aggregate import Estimates
from .context import RunContext

_TOLERANCE = 0.05  # of the largest root mean square of the trade's value
_ERRORS = ("rmse", "rmse_upper", "norm")


@dataclass(frozen=True)
class Prices:
    """These are the fitted options' values today. They are Monte Carlo estimates, so they come as replicates."""

    trades: Integers  # [option]: its position in the book
    replicates: Floats  # [option, replicate]: independent estimates of today's value, in base currency

    @classmethod
    def of(cls, context: RunContext) -> Self:
        compiler = context.compiler
        trades = [np.zeros(0, dtype=np.int64)]
        values = [np.zeros((0, REPLICATES))]
        for number, problem in enumerate(compiler.problems):
            is_owed = problem.expiry > 0 or compiler.valuation.include_on_date
            sizes = is_owed * problem.options.quantity * compiler.market.spot(problem.market.base_currency)
            trades.append(problem.options.trade)
            values.append(sizes[:, None] * context.models.load(TODAY, number)["values"])
        return cls(np.concatenate(trades), np.concatenate(values))

    def by(self, group_of_trade: Integers, count: int) -> Floats:
        """Return the replicates [group, replicate] of the sum over each of `count` groups of trades."""
        return added_by(group_of_trade[self.trades], self.replicates, count)

    def by_set(self, context: RunContext) -> Floats:
        return self.by(context.compiler.book.set_of_trade, len(context.compiled.parties.netting_sets))


def valuation_findings(loaded: LoadedJob, context: RunContext, first_trade: int = 0) -> Findings:
    """Return the errors of the fitted values of the trades from `first_trade` on, with a flag if any is too large.

    Amounts are in base currency at today's FX rate.
    """
    parts = []
    methods = Counter[str]()
    for number, problem in enumerate(context.compiler.problems):
        if not (chosen := problem.options.trade >= first_trade).any():
            continue
        checked = context.models.load(TODAY, number)
        options = problem.options[chosen]
        sizes = np.abs(options.quantity) * loaded.market.spot(problem.market.base_currency)
        checks = len(checked["time"])
        against = _benchmark_of(problem)
        columns = {"trade": np.tile(options.trade, checks), "method": problem.method, "against": against}
        columns["time"] = np.repeat(checked["time"].round(12), len(options))
        parts.append(pd.DataFrame(columns | {name: (checked[name][:, chosen] * sizes).ravel() for name in _ERRORS}))
        methods[problem.method] += len(options)
    if not parts:
        return Findings()
    table = pd.concat(parts).sort_values(["trade", "time"]).reset_index(drop=True)
    trades = table.pop("trade")
    table.insert(0, "trade_id", loaded.trades.ids.gather(trades.to_numpy()).to_list())
    # An option that is next to worthless on every fresh state has no error to speak of.
    peak = table["norm"].groupby(trades).transform("max")
    scale = peak.clip(lower=table["rmse"]).clip(lower=_least_scale(loaded, trades))
    shares = table["rmse"] / scale
    summary: dict[str, Any] = {"trades": methods.total(), "methods": dict(methods), "worst": None}
    flags = []
    if len(table):
        worst = table.loc[shares.idxmax()].to_dict() | {"share": float(shares.max())}
        summary["worst"] = worst
        if missed := trades[shares > _TOLERANCE].nunique():
            more = "design_points" if worst["method"] == "gaussian_process" else "paths"
            message = (
                f"The fitted values of {missed} of {methods.total()} trades miss their tolerance of {_TOLERANCE:.0%}, "
                f"at worst {worst['trade_id']} by {worst['share']:.1%} at {worst['time']:.4g} years. See "
                f"valuation.csv, and try more valuation.{more} or another method."
            )
            flags.append(flag("valuation", "npv", worst["share"], _TOLERANCE, message, worst["time"]))
    return Findings({"valuation": summary}, {"valuation": table}, flags)


def estimate(replicates: Floats) -> Estimates:
    """Return the mean over the last axis, and its error, which is exactly 0 where the replicates are the same."""
    _, stderr = mean_and_error(replicates - replicates[..., :1])
    return Estimates(replicates.mean(axis=-1), stderr)


def added_by(groups: Integers, rows: Floats, count: int) -> Floats:
    """Add up [row, replicate] values into `count` groups, given each row's group."""
    sums = np.zeros((count, REPLICATES))
    np.add.at(sums, groups, rows)
    return sums


def _benchmark_of(problem: Problem) -> str:
    """Name what the fit was checked against."""
    if problem.payoff == Payoff.CUSTOM:
        return "pricer"
    return "formula" if problem.has_formula else "twin"


def _least_scale(loaded: LoadedJob, trades: pd.Series) -> Floats:
    """Return a basis point of each trade's strike amount, or for a digital of its payment, in base currency."""
    options = loaded.book.fitted
    market = loaded.market
    spots = np.array([market.spot(name) for name in market.currencies])[options.currency]
    amounts = np.zeros(len(loaded.trades.ids))
    amounts[options.trade] = (
        np.abs(options.quantity) * spots * np.where(options.payoff == Payoff.DIGITAL, 1.0, options.strike)
    )
    return 1e-4 * amounts[trades.to_numpy()]
