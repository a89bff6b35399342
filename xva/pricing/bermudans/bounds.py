"""Bounds on Bermudan options' values, from following their fitted rules on fresh paths.

With D the discount, G a date's gain and P its fitted premium, the fitted value plus the premiums so far is a
martingale M, and D E - M = D G - sum of D P up to that date. Its mean at the rule's date of exercise is what the rule
is worth above the fit, with almost no variance. The mean of its largest value bounds what any rule can add.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from .fit import ExerciseRule

_VALUES_AT_ONCE = 500_000


class Bounds(NamedTuple):
    """Bounds on each option's value, for the holder and in the option's currency.

    `trade` and `fitted` are by option. The other fields are samples [option, path], whose means are the estimates.
    """

    trade: Integers
    fitted: Floats
    lower: Floats
    upper: Floats
    residual: Floats  # the discounted exercise value less the fitted value, where exercised
    exercised: Floats


def bounds(rule: ExerciseRule, paths: int, seed: int) -> Bounds:
    """Return the bounds from following the rule on fresh paths.

    Each step is drawn exactly, under the forward measure of its end. All options share their normals.
    """
    rights = rule.rights
    premiums = rule.premiums
    dynamics = rule.rights.dynamics
    count = len(rights.firsts)
    owner = rights.option[premiums.date]
    today = premiums.before(dynamics.moves(0.0, rights.time)[premiums.date])
    fitted = today.totals(owner, np.zeros((count, dynamics.size, 1)))
    states = np.zeros((count, dynamics.size, paths))
    is_alive = np.ones((count, paths), dtype=bool)
    log_discount, premiums_so_far, residual = np.zeros((3, count, paths))
    best = np.full((count, paths), -np.inf)
    random = np.random.default_rng(seed)
    pieces = max(1, min(paths, (len(premiums) + len(rights.payoffs)) * paths // _VALUES_AT_ONCE))
    for step in range(rights.counts.max()):
        options = np.flatnonzero(rights.counts > step)
        dates = rights.firsts[options] + step
        move = dynamics.moves(rights.time[dates - 1] if step else 0.0, rights.time[dates])
        log_discount[options] += move.level[:, None] - np.einsum("ni,nid->nd", move.loading, states[options])
        variances, axes = np.linalg.eigh(move.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.swapaxes(1, 2)
        state = (
            move.mean[:, :, None] + move.carry @ states[options] + root @ random.standard_normal((dynamics.size, paths))
        )
        due = premiums[np.isin(premiums.date, dates)]
        gain, premium = (
            np.exp(log_discount[options])
            * np.hstack([claims.totals(group, piece) for piece in np.array_split(state, pieces, 2)])
            for claims, group in (rights.gains(dates, premiums), (due, np.searchsorted(dates, due.date)))
        )
        stops = is_alive[options] & (np.einsum("ni,nid->nd", rule.normal[dates], state) > rule.boundary[dates, None])
        premiums_so_far[options] += premium
        best[options] = np.maximum(best[options], gain - premiums_so_far[options])
        residual[options] += stops * (gain - premium)
        states[options] = state
        is_alive[options] = is_alive[options] & ~stops
    # Premiums are 0 until the rule exercises, so the residual is all that it adds.
    upper = fitted + np.maximum(best, -premiums_so_far)
    return Bounds(rights.trade[rights.firsts], fitted[:, 0], fitted + residual, upper, residual, 1.0 - is_alive)
