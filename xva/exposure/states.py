"""The book's value at states that the caller chooses."""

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
    """Return one date of paths that have the given short rates, FX rates and so on, each as [row, state].

    `second` holds the second rate factors. Running coupons need a past, so each rate factor and equity is taken to have
    come along its expected path. Collateral is called afresh, and `exposure` is not meaningful.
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
        first, *others = layout.factor_rows(currency)
        factors[first] -= factors[others].sum(axis=0)
    model = market.model
    today = compiled.steps.initial
    ends = dict(enumerate(factors))
    if equity is not None:
        ends |= dict(enumerate(np.log(equity), layout.log_equity.start))
    for row, end in ends.items():
        mean = today[row] + model.quanto_drift(row, 0.0, times)
        pull = model.bridge(row, 0.0, times, times[-1]).right if date else 1.0
        history[: date + 1, row, :count] = mean[:, None] + np.outer(pull, end - mean[-1])
    history[date, layout.log_fx, :count] = np.log(fx)
    history[date, layout.intensity, :count] = intensity
    simulator.read(simulator.tiled(history), 0, out, 0)
    return simulator.margined(out.take(0, count))
