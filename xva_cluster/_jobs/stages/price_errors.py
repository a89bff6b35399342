"""The errors of the fitted options' values, from the price stage's checks. It needs no torch."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.stages.findings import Findings, flag
from xva_cluster._jobs.stages.work import Work
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.fitted.plan import TODAY
from xva_cluster._xva.trades.contracts import Payoff

_TOLERANCE = 0.05  # of the largest root mean square of the trade's value
_ERRORS = ("rmse", "rmse_upper", "norm")


def valuation_findings(loaded: LoadedJob, work: Work, first_trade: int = 0) -> Findings:
    """Of the trades from `first_trade` on. Amounts are in base currency at today's FX rate."""
    parts, methods = [], Counter[str]()
    for number, problem in enumerate(work.blueprint.problems):
        if not (chosen := problem.options.trade >= first_trade).any():
            continue
        found, options = work.models.load(TODAY, number), problem.options[chosen]
        sizes, checks = np.abs(options.quantity) * loaded.market.spot(problem.market.base_currency), len(found["time"])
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
    own, market = loaded.book.fitted, loaded.market
    spots = np.array([market.spot(name) for name in market.currencies])[own.currency]
    amounts = np.zeros(len(loaded.trades.ids))
    amounts[own.trade] = np.abs(own.quantity) * spots * np.where(own.payoff == Payoff.DIGITAL, 1.0, own.strike)
    return 1e-4 * amounts[trades.to_numpy()]
