"""Values the book at states that the caller chooses."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..models.market import Market
from .paths import Paths
from .simulator import Simulator


def paths_through(
    simulator: Simulator,
    market: Market,
    date: int,
    short_rate: Floats,
    fx: Floats,
    intensity: Floats,
    equity: Floats | None = None,
    second: Floats | None = None,
) -> Paths:
    """One date of paths with these [row, state] values.

    Running coupons need a past, so each rate factor and equity is taken to have come along its expected path.
    Collateral is called afresh, and `exposure` is not meaningful.
    """
    compiled = simulator.compiled
    count = short_rate.shape[1]
    layout = compiled.layout
    times = compiled.times[: date + 1]
    out = simulator.allocate(count, date, date)
    history = np.zeros((len(compiled.times), layout.rows, out.value.shape[-1]), dtype=np.float32)
    factors = np.vstack(
        [short_rate - compiled.rate_shift[date, :, None], np.zeros((0, count)) if second is None else second]
    )
    for currency in layout.currencies:
        first, *others = rows = layout.factor_rows(currency)
        factors[first] -= factors[others].sum(axis=0)
        for row, model, drift in zip(rows, market.rates[currency].factors, market.quanto_drifts(currency), strict=True):
            unit = replace(model, volatility=1.0)
            mean = drift * model.loading(times)
            share = unit.variance(times) / unit.variance(times[-1]) if date else 1.0
            pull = np.exp(-model.mean_reversion * (times[-1] - times)) * share
            history[: date + 1, row, :count] = mean[:, None] + np.outer(pull, factors[row] - mean[-1])
    history[date, layout.log_fx, :count] = np.log(fx)
    today = compiled.steps.initial[layout.log_equity, None]
    share = times[:, None, None] / times[-1] if date else 1.0
    history[: date + 1, layout.log_equity, :count] = 0 if equity is None else today + share * (np.log(equity) - today)
    history[date, layout.intensity, :count] = intensity
    simulator.read(simulator.tiled(history), 0, out, 0)
    return simulator.margined(out.take(0, count))
