"""Least-squares Monte Carlo for Bermudan options, regressing later.

With E the exercise value and C the value of waiting, the option is worth C + (E - C)+ at an exercise date. So at any
time it is the sum of the values of the premiums (E - C)+ of the dates still to come. Going backwards, each date's gain
E - C is known in closed form from the later premiums. The holder exercises where z = normal . y > boundary, and the
premium is regressed there on calls on z, whose own earlier values are closed forms again.

The draws of z are stratified, and the state's other directions are integrated out exactly. So the fit has no noise,
moves smoothly with the market, and does not depend on what else the book holds. The method is ours; see
"Bermudan options" in docs/methods/valuation.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Floats, Integers
from .boundary import NEVER, REACH, ConditionalGain, Gain
from .claims import Claims, applied, inner
from .rights import Rights

_STRIKES = np.array([0.0, 0.55, 1.4])  # past the boundary, in deviations of the step to the next date
_STRATA = (np.arange(48) + 0.5) / 48
_LEAST_BEND = 0.004  # per standard deviation of z; below it a call's two terms would cancel in float32
_TILTED = [0, 2]  # the strikes whose calls also come tilted along the boundary
_TILT = 0.1  # the standard deviation of a tilt's exponent, given z
_DEEP_WEIGHT = 0.02  # of states far past the boundary, which few paths reach unexercised


@dataclass(frozen=True)
class ExerciseRule:
    """A fitted rule, with its premiums. At each date of the `rights`, the holder exercises if normal . y > boundary."""

    rights: Rights
    normal: Floats  # [date, state]
    boundary: Floats
    premiums: Claims

    @classmethod
    def fitted(cls, rights: Rights) -> Self:
        """Fit the boundaries and premiums of all the options together, backward from each one's last date."""
        dynamics = rights.dynamics
        time = rights.time
        lasts = rights.firsts + rights.counts - 1
        normal = np.zeros((len(time), dynamics.size))
        boundary = np.zeros(len(time))
        premiums = rights.payoffs[:0]
        laws = dynamics.moves(0.0, time)
        rounding = 1e-11 * rights.sizes
        for steps_back in range(rights.counts.max()):
            dates = lasts[rights.counts > steps_back] - steps_back
            claims, group = rights.gains(dates, premiums)
            gain = Gain(dynamics, claims, group, laws[dates], rounding[rights.option[dates]])
            conditional, boundary_z = gain.best_plane(normal[dates + 1] if steps_back else gain.first_normal())
            normal[dates] = conditional.normal
            boundary[dates] = inner(conditional.normal, laws.mean[dates]) + boundary_z
            if steps_back:
                new_premiums = _regressed(rights, dates, conditional, boundary_z)
            else:  # nothing is left to wait for, so the premium is exact
                payoffs = rights.payoffs[np.isin(rights.payoffs.date, dates)]
                new_premiums = replace(payoffs, normal=normal[payoffs.date], boundary=boundary[payoffs.date])
            premiums = Claims.join([premiums, new_premiums[boundary[new_premiums.date] < NEVER / 2]])
        return cls(rights, normal, boundary, premiums)


def _regressed(rights: Rights, dates: Integers, conditional: ConditionalGain, boundary_z: Floats) -> Claims:
    """Return the premiums of these dates, fitted as sums of calls on z.

    Each call pays (exp(bend (z - strike)) - 1) / bend above its strike, and so is the difference of two claims.
    """
    dynamics = rights.dynamics
    time = rights.time
    scale = conditional.deviation[:, None]
    is_first = np.isin(dates, rights.firsts)
    step = dynamics.moves(time[dates], time[dates + 1])
    last_step = dynamics.moves(np.where(is_first, 0.0, time[dates - 1]), time[dates])
    next_deviation = dynamics.deviation(step, conditional.normal)[:, None] / scale
    last_deviation = dynamics.deviation(last_step, conditional.normal)[:, None] / scale
    # Far past the boundary the gain is one period's carry, which bends as the share or that period's bond does.
    log_slope = conditional.direction[:, -1] if dynamics.equity else -inner(step.loading, conditional.direction)
    bend = log_slope[:, None] * scale
    bend = np.copysign(np.maximum(np.abs(bend), _LEAST_BEND), bend)

    # From here z is in deviations. Draws crowd towards the boundary, and are weighted back to their law.
    edge = np.minimum(boundary_z[:, None] / scale, REACH)
    low = np.maximum(edge, -5)
    strikes = edge + next_deviation * _STRIKES
    draws = low + (np.maximum(low, 0) + 4.5 - low) * _STRATA**2
    nearness = np.where(is_first[:, None], 1.0, _DEEP_WEIGHT + np.exp(-(((draws - edge) / last_deviation) ** 2) / 2))
    weights = _STRATA * np.exp(-(draws**2) / 2) * nearness
    weights /= weights.sum(axis=1, keepdims=True)
    basis = np.expm1(bend[:, None] * np.maximum(draws[:, None] - strikes[:, :, None], 0)) / bend[:, None]
    gains, gradients = conditional.gains_and_gradients(draws * scale)
    amounts = _least_squares(basis, gains[:, None], weights)[:, 0]
    tilts = np.zeros((*strikes.shape, dynamics.size))

    if dynamics.size > 1:
        # Deeper in, the gain changes along the boundary too. A call times exp(tilt . y), less the call, follows that.
        gradient_in_z = np.einsum("ni,nid->nd", conditional.direction, gradients)
        across = gradients - conditional.normal[:, :, None] * gradient_in_z[:, None]
        slopes = _least_squares(basis[:, _TILTED], across, weights).transpose(2, 0, 1)
        sizes = np.array([dynamics.deviation(conditional.law, slope, floor=25) for slope in slopes]) / _TILT
        variances = np.array([inner(slope, applied(conditional.law.covariance, slope)) for slope in slopes])
        sizes *= variances > 1e-8 * sizes**2
        amounts[:, _TILTED] -= sizes.T
        amounts = np.hstack([amounts, sizes.T])
        strikes = np.hstack([strikes, strikes[:, _TILTED]])
        tilts = np.hstack([tilts, (slopes / np.where(sizes > 0, sizes, np.inf)[:, :, None]).swapaxes(0, 1)])

    row, call = np.nonzero(amounts)
    law = conditional.law[row]
    normal = conditional.normal[row]
    tilt = tilts[row, call]
    rate = (bend / scale)[row]
    strike = inner(normal, law.mean) + (strikes * scale)[row, call]
    level = -inner(tilt, law.mean + applied(law.covariance, tilt) / 2)  # so that a tilt leaves the mean as it was
    flat = Claims(dates[row], -(amounts / bend)[row, call], level, tilt, normal, strike, np.zeros(len(row)))
    rising = replace(flat, amount=-flat.amount, level=level - rate[:, 0] * strike, slope=tilt + rate * normal)
    return Claims.join([flat, rising])


def _least_squares(basis: Floats, targets: Floats, weights: Floats) -> Floats:
    """Return weighted least-squares coefficients [fit, target, function], from arrays [fit, function or target, draw].

    The basis has no constant, so the error in the mean is given a heavy weight of its own.
    """
    both = np.concatenate([basis, targets], axis=1)
    count = basis.shape[1]
    means = np.einsum("nfd,nd->nf", both, weights)
    products = np.einsum("nfd,ngd->nfg", basis * weights[:, None], both) + 100 * means[:, :count, None] * means[:, None]
    gram = products[:, :, :count]
    ridge = 1e-11 * np.einsum("nff->n", gram)[:, None, None] * np.eye(count)
    return np.linalg.solve(gram + ridge, products[:, :, count:]).swapaxes(1, 2)
