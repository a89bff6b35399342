"""Exercise: workers follow each Bermudan option's fitted rule on fresh paths, which bounds the error of its value.

docs/methods/valuation.md describes the bounds, under "Bermudan options".
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.pricing.bermudans.bounds import bounds
from xva_cluster._xva.pricing.bermudans.fit import ExerciseRule
from xva_cluster._xva.pricing.bermudans.rights import rights_of
from xva_cluster._xva.statistics import mean_and_error

from ..config.load import LoadedJob
from ..config.problems import some_of
from ..config.trades.rows import TradeRows
from ..findings import Findings, flag
from ..progress import Stage
from .context import RunContext, context_of

PATHS = 512
TOLERANCE = 0.005  # of the option's value, beyond three standard errors
_TRADES_A_TASK = 250
_NEGLIGIBLE = 1e-6  # of the amounts that exercise exchanges


def exercise_errors(pool: Pool, context: RunContext, loaded: LoadedJob, stage: Stage) -> Findings:
    """Compare each Bermudan's fitted value with its lower and upper bounds, and flag those that may be off.

    The book must have Bermudans. Values are the holder's, in base currency, without premiums.
    """
    trades = loaded.trades.checked.bermudans
    batches = np.array_split(trades, -(-len(trades) // _TRADES_A_TASK))
    tasks = [(number, loaded.trades.rows.take(batch)) for number, batch in enumerate(batches)]
    parts = stage.map(pool, partial(_task, seed=context.compiled.seed), tasks)
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    table.insert(0, "trade_id", loaded.trades.ids.gather(trades).to_list())
    size = np.maximum(table["fitted"].abs(), table.pop("least"))
    # The true value lies between the bounds.
    low = table["lower"] + 3 * table["lower_stderr"]
    high = table["upper"] - 3 * table["upper_stderr"]
    gap = np.maximum(np.maximum(table["fitted"] - low, high - table["fitted"]), 0) / size
    table["gap"] = gap
    worst = table["trade_id"][gap.idxmax()]
    summary: dict[str, Any] = {
        "trades": len(table),
        "paths": PATHS,
        "largest_gap": float(gap.max()),
        "worst_trade": worst,
    }
    summary |= {name: float(table[name].sum()) for name in ("fitted", "lower", "upper")}
    flags = []
    if (missed := gap > TOLERANCE).any():
        message = (
            f"The fitted value of {some_of(table['trade_id'][missed])} may be off by over {TOLERANCE:.1%}, at worst "
            f"{gap.max():.1%} for {worst}: one plane fits its exercise boundary poorly. See exercise.csv."
        )
        flags.append(flag("exercise", "npv", float(gap.max()), TOLERANCE, message, 0.0))
    return Findings({"exercise": summary}, {"exercise": table}, flags)


def _task(worker: Worker, task: tuple[int, TradeRows], seed: int) -> dict[str, Floats]:
    """Return the columns of exercise.csv for a batch of trades, and `least`, the floor under each one's size."""
    number, rows = task
    context = context_of(worker)

    def compute() -> dict[str, Floats]:
        market = context.compiler.market
        parts = []
        contracts = rows.contracts(market)
        for rights in rights_of(market, contracts, contracts.bermudans):
            bounded = bounds(ExerciseRule.fitted(rights), PATHS, seed)
            spot = market.spot(rights.dynamics.currency)
            columns = {"exercise_dates": rights.counts, "fitted": spot * bounded.fitted}
            for name, samples in (
                ("lower", spot * bounded.lower),
                ("upper", spot * bounded.upper),
                ("exercised", bounded.exercised),
            ):
                columns[name], columns[f"{name}_stderr"] = mean_and_error(samples)
            columns["rmse"] = spot * np.sqrt(np.mean(bounded.residual**2, axis=1))
            columns["least"] = spot * _NEGLIGIBLE * rights.sizes + 1e-300
            parts.append(pd.DataFrame(columns, index=bounded.trade))
        return {str(name): column.to_numpy() for name, column in pd.concat(parts).sort_index().items()}

    return context.checkpoints.load_or_compute("exercise", number, compute)
