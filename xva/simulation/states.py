"""Values the book at states that the caller chooses."""

from dataclasses import replace

import numpy as np

from xva.arrays import Floats
from xva.market.market import Market
from xva.simulation.paths import Paths
from xva.simulation.simulator import Simulator


def paths_through(
    simulator: Simulator,
    market: Market,
    date: int,
    short_rate: Floats,
    fx: Floats,
    intensity: Floats,
    equity: Floats | None = None,
) -> Paths:
    """One date of paths with these [row, state] values.

    Running coupons need a past, so each rate factor is taken to have followed its expected path to the state.
    Collateral is called afresh, and `exposure` is not meaningful.
    """
    plan, count = simulator.plan, short_rate.shape[1]
    layout, times = plan.layout, plan.times[: date + 1]
    out = simulator.allocate(count, date, date)
    history = np.zeros((len(plan.times), layout.rows, out.value.shape[-1]), dtype=np.float32)
    for row, currency in enumerate(layout.currencies):
        model = market.rates[currency]
        unit = replace(model, volatility=1.0)
        mean = market.quanto_drift(currency) * model.loading(times)
        share = unit.variance(times) / unit.variance(times[-1]) if date else 1.0
        pull = np.exp(-model.mean_reversion * (times[-1] - times)) * share
        factor = short_rate[row] - plan.rate_shift[date, row]
        history[: date + 1, row, :count] = mean[:, None] + np.outer(pull, factor - mean[-1])
    history[date, layout.log_fx, :count] = np.log(fx)
    history[date, layout.log_equity, :count] = 0 if equity is None else np.log(equity)
    history[date, layout.intensity, :count] = intensity
    simulator.read(simulator.tiled(history), 0, out, 0)
    return simulator.margined(out.take(0, count))
