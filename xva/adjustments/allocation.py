"""Allocates CVA to trades, so that the shares sum to the total on every path."""

import numpy as np

from ..arrays import DeviceArray
from ..exposure.paths import Paths
from ..exposure.simulator import Simulator
from .path_sums import counterparty_defaults, loss_given_default


def cva_by_trade(simulator: Simulator, paths: Paths, start: int, stop: int) -> DeviceArray:
    """Return each trade's share of CVA on the training paths, as [trade, path].

    By Euler's rule, a trade has its part of the netting set's exposure wherever that exposure is positive. See
    "Allocation" in docs/methods/adjustments.md.

    Under a CSA the exposure is the move over the margin period plus the unsecured value V - K. A trade has its own
    move, and its own value times (V - K) / V kept within 0 and 1. What that leaves, from an independent amount or a
    call too small to make, is shared equally by the trades still running. Initial margin reduces all shares in
    proportion.
    """
    compiled = simulator.compiled
    xp = simulator.xp
    assert compiled.by_trade is not None
    set_of_trade = compiled.by_trade.set_of_trade
    live = compiled.by_trade.live
    owner = xp.asarray(set_of_trade)
    total = xp.zeros((len(set_of_trade), stop - start), dtype=np.float32)
    steps = zip(counterparty_defaults(compiled, paths), simulator.trade_values(start, stop, paths), strict=True)
    paths = paths.sampled
    for date, (default_probability, (value, *closeout)) in enumerate(steps, 1):
        netted = paths.value[date]
        before_margin = compiled.collateral.merged(netted, paths.exposure[date])
        after_margin = compiled.exposure(paths, date)
        weight = default_probability * paths.discount[date] * xp.maximum(after_margin, 0)
        weight = weight / xp.where(before_margin > 0, before_margin, 1)
        if closeout:
            unsecured = netted - compiled.collateral.merged(xp.zeros_like(netted), paths.collateral[date])
            unsecured_share = xp.where(netted == 0, 1, unsecured / xp.where(netted == 0, 1, netted)).clip(0, 1)
            is_running = live[date - 1 if compiled.is_accurate else date]
            equal_share = is_running / np.maximum(np.bincount(set_of_trade, is_running), 1)[set_of_trade]
            rest = (unsecured - unsecured_share * netted)[owner] * xp.asarray(equal_share[:, None], dtype=np.float32)
            value = closeout[0] - value * (1 - unsecured_share)[owner] + rest
        total += weight[owner] * value
    return total * loss_given_default(compiled, paths)[owner]
