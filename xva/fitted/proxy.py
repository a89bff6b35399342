"""The proxy: Black's formula on a lognormal stand-in for the underlying U, which a strike is compared with.

Fits learn only what the proxy misses, and its deltas hedge their labels. The method is ours: see "Regression and
network" in docs/methods/valuation.md.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from ..learning.tensors import normal_density
from ..trades.contracts import Payoff
from .payoffs import Payoffs
from .sampling import Sample

FARTHEST = 4.0  # deviations of moneyness that a fit tells apart
_LEAST_VARIANCE = 1e-12
_LEAST_SCALE = 1e-3  # of a deviation, so that rounding is not magnified
_MOST_CONTRIBUTIONS = 6  # up to this many members, their contributions to U's moves are features
_TIME_POINTS = 16


class Approximation(NamedTuple):
    """The proxy's value at some states, and the terms in which a fit corrects it. Each is [option, ..., path].

    The true value is `value + scale * f(features)`, for an f of order 1 or less.
    """

    value: Tensor
    scale: Tensor
    moneyness: Tensor  # in deviations, positive in the money
    features: Tensor  # [option, feature, path]; the first is the moneyness, held within FARTHEST
    deltas: Tensor  # [option, member, path]: by each log price


class Proxy:
    """Approximates the values and deltas of one problem's options."""

    def __init__(self, payoffs: Payoffs) -> None:
        self.payoffs = payoffs
        self._problem = payoffs.problem
        self._covariance = cache(lambda index: payoffs.tensor(payoffs.covariance(index)))
        self._local_ratios = cache(self._mean_ratios)

    def at(self, index: int, inputs: Tensor) -> Approximation:
        """Return the approximation at the problem's time `index`, which is before the expiry."""
        payoffs = self.payoffs
        members = self._problem.members
        log_bond, logs = payoffs.forwards(index, inputs)
        covariance = self._covariance(index)
        ratios = self._ratios(index, inputs)
        bond = log_bond.exp()
        is_extreme = payoffs.kind in (Payoff.MAXIMUM, Payoff.MINIMUM)
        if is_extreme:
            match_moments = _extreme
        elif payoffs.kind == Payoff.GEOMETRIC:
            match_moments = _geometric
        else:
            match_moments = _arithmetic
        log_forward, variance, contributions = match_moments(payoffs, logs, covariance, ratios)
        forward = log_forward.exp()
        deviation = variance.clamp(min=_LEAST_VARIANCE).sqrt()
        moneyness = payoffs.side * (log_forward - payoffs.strike.log()) / deviation
        size = torch.where(payoffs.side > 0, forward.maximum(payoffs.strike), payoffs.strike)
        scale = size * deviation.clamp(min=_LEAST_SCALE)
        if payoffs.kind == Payoff.DIGITAL:
            signed_d2 = moneyness - payoffs.side * deviation / 2
            value = ndtr(signed_d2)
            scale = torch.ones_like(signed_d2)
            delta = payoffs.side * _density(signed_d2) / deviation.clamp(min=_LEAST_SCALE)
        elif payoffs.kind == Payoff.FORWARD:
            value = payoffs.side * (forward - payoffs.strike)
            delta = payoffs.side * forward
        else:
            value, delta = _black(forward, payoffs.strike, deviation, payoffs.side)

        features = [moneyness.clamp(-FARTHEST, FARTHEST)]
        if is_extreme and members > 1:
            # The options on each member alone: the best of them is a floor, and the second best says how near.
            deviations = (covariance.diagonal()[:, None] * ratios.square()).clamp(min=_LEAST_VARIANCE).sqrt()
            forwards = payoffs.weights[:, :, None] * logs.exp()
            single_values, _ = _black(forwards, payoffs.strike[:, None], deviations, payoffs.side[:, None])
            best = single_values.amax(dim=1)
            second = torch.where(single_values < best[:, None], single_values, 0.0).amax(dim=1)
            features += [((best - value) / scale).clamp(-2, 2), (second / best.clamp(min=1e-20))]
            features.append(contributions.square().sum(dim=1))
        if members > 1:
            features.append(deviation.log().expand_as(value))
            if members <= _MOST_CONTRIBUTIONS:
                features += contributions.unbind(1)[1:]
        if self._problem.is_local:
            features += [log_bond.expand_as(value), log_forward]
        deltas = (bond * delta)[:, None] * contributions
        return Approximation(bond * value, bond * scale, moneyness, torch.stack(features, dim=1), deltas)

    def hedged(self, sample: Sample, first: int = 0) -> list[tuple[Approximation, Tensor]]:
        """Return the approximation, without deltas, and a label at each time from `first` until before the expiry.

        The label [option, path] is the discounted payoff less the gains of the proxy's hedge in shares and the bond.
        Those gains have a mean of 0, so its mean given the state is the true value, however poor the proxy.
        """
        payoffs = self.payoffs
        inputs = sample.inputs
        discount = sample.discount
        labelled = []
        total = discount[-1] * payoffs.payoff(inputs[-1])
        next_log_bond, next_logs = payoffs.forwards(len(inputs) - 1, inputs[-1])
        for index in reversed(range(first, len(inputs) - 1)):
            approximation = self.at(index, inputs[index])
            log_bond, logs = payoffs.forwards(index, inputs[index])
            # This is the growth of the bond's discounted price over the step, times the discount factor at its start.
            growth = discount[index + 1] * (next_log_bond - log_bond).exp()
            moves = (approximation.deltas * (next_logs - logs).expm1()).sum(dim=1)
            total = total - growth * moves - approximation.value * (growth - discount[index])
            next_log_bond = log_bond
            next_logs = logs
            labelled.append((approximation._replace(deltas=moves.new_empty(0)), total / discount[index]))
        return labelled[::-1]

    def hedged_label(self, sample: Sample, index: int = 0) -> Tensor:
        """Return the label [option, path] of `hedged` at this time alone."""
        _, label = self.hedged(sample, index)[0]
        return label

    def _ratios(self, index: int, inputs: Tensor) -> Tensor:
        """Return each volatility over its typical one, as [option or 1, member, path or 1].

        A local volatility is read half way between the spot and the strike.
        """
        payoffs = self.payoffs
        members = self._problem.members
        if not self._problem.is_local:
            return inputs.new_ones(1, members, 1)
        ratios = inputs.new_ones(len(payoffs.strike), members, inputs.shape[1])
        to_strike = (payoffs.strike / payoffs.level(inputs)).log()
        for member, (nodes, values) in self._local_ratios(index).items():
            log_price = (inputs[member] + to_strike / 2).clamp(nodes[0], nodes[-1])
            above = torch.bucketize(log_price, nodes).clamp(max=len(nodes) - 1)
            below = (above - 1).clamp(min=0)
            fraction = (log_price - nodes[below]) / (nodes[above] - nodes[below]).clamp(min=1e-12)
            ratios[:, member] = torch.lerp(values[below], values[above], fraction)
        return ratios

    def _mean_ratios(self, index: int) -> dict[int, tuple[Tensor, Tensor]]:
        """Return, by member with a local volatility, its nodes and the ratio's root mean square over the time left."""
        payoffs = self.payoffs
        by_member = {}
        times = np.linspace(self._problem.times[index], self._problem.expiry, _TIME_POINTS)
        typical = self._problem.market.model.rms_volatilities(times[0], times[-1])[-self._problem.members :]
        for member, share in enumerate(payoffs.shares):
            if share.local:
                mean = np.sqrt(np.mean([share.local.row(time) ** 2 for time in times], axis=0))
                by_member[member] = payoffs.tensor(share.local.log_prices), payoffs.tensor(mean / typical[member])
        return by_member


def _density(x: Tensor) -> Tensor:
    """Return the normal density, held above 0 because arithmetic on numbers that underflow is slow."""
    return normal_density(x.clamp(-10, 10))


def _black(forward: Tensor, strike: Tensor, deviation: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Return Black's undiscounted value, and its derivative with respect to the log forward."""
    d1 = (forward / strike).log() / deviation + deviation / 2
    delta = side * forward * ndtr(side * d1)
    return delta - side * strike * ndtr(side * (d1 - deviation)), delta


# Each function below returns the log of U's forward, the variance of ln U, and each member's contribution to its moves.


def _geometric(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give the moments of a geometric average, which is lognormal if its members are."""
    loads = payoffs.weights[:, :, None] * ratios
    variance = (loads * (covariance @ loads)).sum(dim=1)
    drag = (loads * ratios * covariance.diagonal()[:, None]).sum(dim=1) - variance
    return payoffs.weights @ logs - drag / 2, variance, payoffs.weights[:, :, None].expand(-1, -1, logs.shape[1])


def _arithmetic(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Match the first two moments of a weighted sum."""
    if len(logs) == 1:
        return payoffs.weights.log() + logs, covariance * ratios[:, 0].square(), logs.new_ones(1, 1, 1)
    weighted = payoffs.weights[:, :, None] * logs.exp()
    forward = weighted.sum(dim=1)
    contributions = weighted.div_(forward[:, None])
    loads = contributions * ratios
    return forward.log(), (loads * (covariance.expm1() @ loads)).sum(dim=1).clamp(min=0).log1p(), contributions


def _extreme(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Match a maximum or a minimum by the recursion of Clark 1961.

    The larger of two normals is taken to be normal, with its true mean and variance, a member at a time.
    """
    sign = 1 if payoffs.kind == Payoff.MAXIMUM else -1
    variances = covariance.diagonal()[:, None] * ratios.square()
    means = sign * (payoffs.weights.log()[:, :, None] + logs - variances / 2)
    mean = means[:, 0]
    variance = variances[:, 0]
    contributions = torch.ones_like(means)
    for k in range(1, len(logs)):
        cross_covariance = (contributions[:, :k] * ratios[:, :k] * covariance[k, :k, None]).sum(dim=1) * ratios[:, k]
        lead_deviation = (variance + variances[:, k] - 2 * cross_covariance).clamp(min=_LEAST_VARIANCE).sqrt()
        lead = mean - means[:, k]
        p_ahead = ndtr(lead / lead_deviation)
        density_term = lead_deviation * _density(lead / lead_deviation)
        extra_variance = (
            lead.square() * p_ahead * (1 - p_ahead) + lead * density_term * (1 - 2 * p_ahead) - density_term.square()
        )
        mean = means[:, k] + lead * p_ahead + density_term
        variance = torch.lerp(variances[:, k], variance, p_ahead) + extra_variance
        contributions[:, :k] *= p_ahead[:, None]
        contributions[:, k] = 1 - p_ahead
    return sign * mean + variance / 2, variance, contributions
