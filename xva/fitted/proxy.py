"""Black's formula on a lognormal stand-in for U, the level that an option's strike is compared with.

Fits learn only what it misses, and its deltas hedge their labels.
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
_MOST_SINGLED_OUT = 6  # members, whose shares in U are features
_TIME_POINTS = 16


class Guess(NamedTuple):
    """The true value is `value + scale * f(features)`, for an f of order 1 or less. Each is [option, ..., path]."""

    value: Tensor
    scale: Tensor
    moneyness: Tensor  # in deviations, positive in the money
    features: Tensor  # [option, feature, path]; the first is the moneyness, held within FARTHEST
    deltas: Tensor  # [option, member, path]: by each log price


class Proxy:
    def __init__(self, payoffs: Payoffs) -> None:
        self.payoffs = payoffs
        self._problem = payoffs.problem
        self._covariance = cache(lambda index: payoffs.tensor(payoffs.covariance(index)))
        self._local_ratios = cache(self._mean_ratios)

    def at(self, index: int, inputs: Tensor) -> Guess:
        """At any time before the expiry."""
        payoffs = self.payoffs
        members = self._problem.members
        log_bond, logs = payoffs.forwards(index, inputs)
        covariance = self._covariance(index)
        ratios = self._ratios(index, inputs)
        bond = log_bond.exp()
        is_extreme = payoffs.kind in (Payoff.MAXIMUM, Payoff.MINIMUM)
        match = _extreme if is_extreme else _geometric if payoffs.kind == Payoff.GEOMETRIC else _arithmetic
        log_forward, variance, shares = match(payoffs, logs, covariance, ratios)
        forward = log_forward.exp()
        deviation = variance.clamp(min=_LEAST_VARIANCE).sqrt()
        moneyness = payoffs.side * (log_forward - payoffs.strike.log()) / deviation
        size = torch.where(payoffs.side > 0, forward.maximum(payoffs.strike), payoffs.strike)
        scale = size * deviation.clamp(min=_LEAST_SCALE)
        if payoffs.kind == Payoff.DIGITAL:
            gate = moneyness - payoffs.side * deviation / 2
            value = ndtr(gate)
            scale = torch.ones_like(gate)
            delta = payoffs.side * _density(gate) / deviation.clamp(min=_LEAST_SCALE)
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
            each, _ = _black(forwards, payoffs.strike[:, None], deviations, payoffs.side[:, None])
            best = each.amax(dim=1)
            second = torch.where(each < best[:, None], each, 0.0).amax(dim=1)
            features += [((best - value) / scale).clamp(-2, 2), (second / best.clamp(min=1e-20))]
            features.append(shares.square().sum(dim=1))
        if members > 1:
            features += [deviation.log().expand_as(value), *(shares.unbind(1)[1:] * (members <= _MOST_SINGLED_OUT))]
        if self._problem.is_local:
            features += [log_bond.expand_as(value), log_forward]
        deltas = (bond * delta)[:, None] * shares
        return Guess(bond * value, bond * scale, moneyness, torch.stack(features, dim=1), deltas)

    def hedged(self, sample: Sample, first: int = 0) -> list[tuple[Guess, Tensor]]:
        """At each time from `first` up to the last before the expiry: the guess, without deltas, and a label.

        The label [option, path] is the discounted payoff less the gains of the proxy's hedge in shares and the bond.
        Those gains have a mean of 0, so its mean given the state is the true value, however poor the proxy.
        """
        payoffs = self.payoffs
        inputs = sample.inputs
        discount = sample.discount
        found = []
        total = discount[-1] * payoffs.payoff(inputs[-1])
        later = payoffs.forwards(len(inputs) - 1, inputs[-1])
        for index in reversed(range(first, len(inputs) - 1)):
            guess = self.at(index, inputs[index])
            now = payoffs.forwards(index, inputs[index])
            growth = discount[index + 1] * (later[0] - now[0]).exp()  # of a bond's discounted price, times `discount`
            moves = (guess.deltas * (later[1] - now[1]).expm1()).sum(dim=1)
            total = total - growth * moves - guess.value * (growth - discount[index])
            later = now
            found.append((guess._replace(deltas=moves.new_empty(0)), total / discount[index]))
        return found[::-1]

    def hedged_label(self, sample: Sample, index: int = 0) -> Tensor:
        """[option, path]: the label of `hedged` at this time alone."""
        _, label = self.hedged(sample, index)[0]
        return label

    def _ratios(self, index: int, inputs: Tensor) -> Tensor:
        """[option or 1, member, path or 1]: each volatility over its typical one, half way to the strike."""
        payoffs = self.payoffs
        members = self._problem.members
        if not self._problem.is_local:
            return inputs.new_ones(1, members, 1)
        ratios = inputs.new_ones(len(payoffs.strike), members, inputs.shape[1])
        to_strike = (payoffs.strike / payoffs.level(inputs)).log()
        for member, (nodes, values) in self._local_ratios(index).items():
            price = (inputs[member] + to_strike / 2).clamp(nodes[0], nodes[-1])
            above = torch.bucketize(price, nodes).clamp(max=len(nodes) - 1)
            below = (above - 1).clamp(min=0)
            share = (price - nodes[below]) / (nodes[above] - nodes[below]).clamp(min=1e-12)
            ratios[:, member] = torch.lerp(values[below], values[above], share)
        return ratios

    def _mean_ratios(self, index: int) -> dict[int, tuple[Tensor, Tensor]]:
        """By member with a local volatility: its nodes, and the root mean square at each over the time left."""
        payoffs = self.payoffs
        found = {}
        times = np.linspace(self._problem.times[index], self._problem.expiry, _TIME_POINTS)
        typical = self._problem.market.model.rms_volatilities(times[0], times[-1])[-self._problem.members :]
        for member, share in enumerate(payoffs.shares):
            if share.local:
                mean = np.sqrt(np.mean([share.local.row(time) ** 2 for time in times], axis=0))
                found[member] = payoffs.tensor(share.local.log_prices), payoffs.tensor(mean / typical[member])
        return found


def _density(x: Tensor) -> Tensor:
    """Held above 0, as arithmetic on numbers that underflow is slow."""
    return normal_density(x.clamp(-10, 10))


def _black(forward: Tensor, strike: Tensor, deviation: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The undiscounted value, and its derivative by the log forward."""
    upper = (forward / strike).log() / deviation + deviation / 2
    delta = side * forward * ndtr(side * upper)
    return delta - side * strike * ndtr(side * (upper - deviation)), delta


# Each gives the log of U's forward, the variance of its log, and the members' shares in its moves.


def _geometric(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    loads = payoffs.weights[:, :, None] * ratios
    variance = (loads * (covariance @ loads)).sum(dim=1)
    drag = (loads * ratios * covariance.diagonal()[:, None]).sum(dim=1) - variance
    return payoffs.weights @ logs - drag / 2, variance, payoffs.weights[:, :, None].expand(-1, -1, logs.shape[1])


def _arithmetic(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With the sum's first two moments."""
    if len(logs) == 1:
        return payoffs.weights.log() + logs, covariance * ratios[:, 0].square(), logs.new_ones(1, 1, 1)
    parts = payoffs.weights[:, :, None] * logs.exp()
    forward = parts.sum(dim=1)
    shares = parts.div_(forward[:, None])
    loads = shares * ratios
    return forward.log(), (loads * (covariance.expm1() @ loads)).sum(dim=1).clamp(min=0).log1p(), shares


def _extreme(payoffs: Payoffs, logs: Tensor, covariance: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Clark 1961: the larger of two normals is taken as normal, with its true moments, a member at a time."""
    sign = 1 if payoffs.kind == Payoff.MAXIMUM else -1
    variances = covariance.diagonal()[:, None] * ratios.square()
    means = sign * (payoffs.weights.log()[:, :, None] + logs - variances / 2)
    mean = means[:, 0]
    variance = variances[:, 0]
    shares = torch.ones_like(means)
    for k in range(1, len(logs)):
        shared = (shares[:, :k] * ratios[:, :k] * covariance[k, :k, None]).sum(dim=1) * ratios[:, k]
        width = (variance + variances[:, k] - 2 * shared).clamp(min=_LEAST_VARIANCE).sqrt()
        lead = mean - means[:, k]
        kept = ndtr(lead / width)
        bulge = width * _density(lead / width)
        spread = lead.square() * kept * (1 - kept) + lead * bulge * (1 - 2 * kept) - bulge.square()
        mean = means[:, k] + lead * kept + bulge
        variance = torch.lerp(variances[:, k], variance, kept) + spread
        shares[:, :k] *= kept[:, None]
        shares[:, k] = 1 - kept
    return sign * mean + variance / 2, variance, shares
