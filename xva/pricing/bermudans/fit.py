"""Least-squares Monte Carlo for Bermudan options, regressing later.

With E the exercise value and C the value of waiting, the option is worth C + (E - C)+ at an exercise date. So at any
time it is the sum of the values of the premiums (E - C)+ of the dates still to come. Going backwards, each date's gain
E - C is known in closed form from the later premiums. The holder exercises where z = normal . y > boundary, and the
premium is regressed there on calls on z, whose own earlier values are closed forms again.

The draws of z are stratified, and the state's other directions are integrated out exactly. So the fit has no noise,
moves smoothly with the market, and does not depend on what else the book holds.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Floats, Integers
from .boundary import NEVER, REACH, Gain, Line
from .claims import Claims, applied, inner
from .rights import Rights

_STRIKES = np.array([0.0, 0.55, 1.4])  # past the boundary, in deviations of the step to the next date
_STRATA = (np.arange(48) + 0.5) / 48
_LEAST_BEND = 0.004  # a deviation; below it a call's two terms would cancel in float32
_TILTED = [0, 2]
_TILT = 0.1  # the strikes whose calls are also tilted, by so much a deviation
_DEEP_WEIGHT = 0.02  # of states far past the boundary, which few paths reach unexercised


@dataclass(frozen=True)
class ExerciseRule:
    """At each date of the `rights`, exercise where normal . y > boundary."""

    rights: Rights
    normal: Floats  # [date, state]
    boundary: Floats
    premiums: Claims

    @classmethod
    def fitted(cls, rights: Rights) -> Self:
        dynamics = rights.dynamics
        time = rights.time
        lasts = rights.firsts + rights.counts - 1
        normal = np.zeros((len(time), dynamics.size))
        boundary = np.zeros(len(time))
        premiums = rights.payoffs[:0]
        laws = dynamics.moves(0.0, time)
        rounding = 1e-11 * rights.sizes
        for back in range(rights.counts.max()):
            dates = lasts[rights.counts > back] - back
            gain = Gain(dynamics, *rights.gains(dates, premiums), laws[dates], rounding[rights.option[dates]])
            line, found = gain.best_line(normal[dates + 1] if back else gain.first_normal())
            normal[dates] = line.normal
            boundary[dates] = inner(line.normal, laws.mean[dates]) + found
            if back:
                own = _regressed(rights, dates, line, found)
            else:  # nothing is left to wait for, so the premium is exact
                own = rights.payoffs[np.isin(rights.payoffs.date, dates)]
                own = replace(own, normal=normal[own.date], boundary=boundary[own.date])
            premiums = Claims.join([premiums, own[boundary[own.date] < NEVER / 2]])
        return cls(rights, normal, boundary, premiums)


def _regressed(rights: Rights, dates: Integers, line: Line, found: Floats) -> Claims:
    """The premiums as calls (exp(bend (z - strike)) - 1) / bend, each paid above its strike."""
    dynamics = rights.dynamics
    time = rights.time
    scale = line.deviation[:, None]
    is_first = np.isin(dates, rights.firsts)
    step = dynamics.moves(time[dates], time[dates + 1])
    last_step = dynamics.moves(np.where(is_first, 0.0, time[dates - 1]), time[dates])
    after, before = (dynamics.deviation(own, line.normal)[:, None] / scale for own in (step, last_step))
    # Far past the boundary the gain is one period's carry, which bends as the share or that period's bond does.
    bend = (line.way[:, -1] if dynamics.equity else -inner(step.loading, line.way))[:, None] * scale
    bend = np.copysign(np.maximum(np.abs(bend), _LEAST_BEND), bend)

    # From here z is in deviations. Draws crowd towards the boundary, and are weighted back to their law.
    edge = np.minimum(found[:, None] / scale, REACH)
    low = np.maximum(edge, -5)
    strikes = edge + after * _STRIKES
    draws = low + (np.maximum(low, 0) + 4.5 - low) * _STRATA**2
    nearness = np.where(is_first[:, None], 1.0, _DEEP_WEIGHT + np.exp(-(((draws - edge) / before) ** 2) / 2))
    weights = _STRATA * np.exp(-(draws**2) / 2) * nearness
    weights /= weights.sum(axis=1, keepdims=True)
    basis = np.expm1(bend[:, None] * np.maximum(draws[:, None] - strikes[:, :, None], 0)) / bend[:, None]
    gains, gradients = line.gains_and_gradients(draws * scale)
    amounts = _least_squares(basis, gains[:, None], weights)[:, 0]
    tilts = np.zeros((*strikes.shape, dynamics.size))

    if dynamics.size > 1:
        # Deeper in, the gain changes along the boundary too. A call times exp(tilt . y), less the call, follows that.
        across = gradients - line.normal[:, :, None] * np.einsum("ni,nid->nd", line.way, gradients)[:, None]
        slopes = _least_squares(basis[:, _TILTED], across, weights).transpose(2, 0, 1)
        sizes = np.array([dynamics.deviation(line.given, own, floor=25) for own in slopes]) / _TILT
        sizes *= np.array([inner(own, applied(line.given.covariance, own)) for own in slopes]) > 1e-8 * sizes**2
        amounts[:, _TILTED] -= sizes.T
        amounts = np.hstack([amounts, sizes.T])
        strikes = np.hstack([strikes, strikes[:, _TILTED]])
        tilts = np.hstack([tilts, (slopes / np.where(sizes > 0, sizes, np.inf)[:, :, None]).swapaxes(0, 1)])

    row, call = np.nonzero(amounts)
    law = line.given[row]
    normal = line.normal[row]
    tilt = tilts[row, call]
    rate = (bend / scale)[row]
    strike = inner(normal, law.mean) + (strikes * scale)[row, call]
    level = -inner(tilt, law.mean + applied(law.covariance, tilt) / 2)  # so that a tilt leaves the mean as it was
    flat = Claims(dates[row], -(amounts / bend)[row, call], level, tilt, normal, strike, np.zeros(len(row)))
    rising = replace(flat, amount=-flat.amount, level=level - rate[:, 0] * strike, slope=tilt + rate * normal)
    return Claims.join([flat, rising])


def _least_squares(basis: Floats, targets: Floats, weights: Floats) -> Floats:
    """[fit, target, function] from [fit, function or target, draw]. For want of a constant, the mean is a heavy row."""
    both = np.concatenate([basis, targets], axis=1)
    count = basis.shape[1]
    means = np.einsum("nfd,nd->nf", both, weights)
    products = np.einsum("nfd,ngd->nfg", basis * weights[:, None], both) + 100 * means[:, :count, None] * means[:, None]
    gram = products[:, :, :count]
    ridge = 1e-11 * np.einsum("nff->n", gram)[:, None, None] * np.eye(count)
    return np.linalg.solve(gram + ridge, products[:, :, count:]).swapaxes(1, 2)
