"""Pricers of a problem's options at chosen states: closed forms, Monte Carlo, and the user's own functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from ..arrays import Floats
from ..errors import TradeError
from ..learning.tensors import spans
from ..models.cholesky import semidefinite_cholesky
from ..pricing.baskets import HeldBaskets
from ..pricing.context import ValuationContext
from ..pricing.fitted_options import Problem
from ..simulation.counters import Purpose
from ..simulation.forms import LinearForms
from ..simulation.layout import Layout
from ..trades.contracts import Payoff
from .method import Method, Pricer

_PATH_SHARE = 8  # a Monte Carlo price has this many times fewer paths than a regression
_TILE_SAMPLES = 2**16


def closed_form(problem: Problem) -> Pricer | None:
    """Return a pricer that uses the book's own formulas, or None if they do not apply.

    A forward is priced as a call less a put, which holds under any volatility.
    """
    options = problem.options
    kind = problem.payoff
    layout = Layout.of(problem.market)
    if not problem.has_formula:
        return None
    size = np.ones(len(options)) if kind == Payoff.GEOMETRIC else options.weights[:, 0]
    options = replace(options, quantity=size, strike=options.strike / size, weights=options.weights / size[:, None])
    positions = [options]
    if kind == Payoff.FORWARD:
        positions.append(replace(options, side=-options.side, quantity=-size))

    def price(index: int, inputs: Tensor) -> Tensor:
        logs, factors = np.split(inputs.double().cpu().numpy(), [problem.members])
        state = np.vstack([factors, np.zeros_like(logs[:1]), logs])

        def at(forms: LinearForms | None) -> Floats:
            assert forms is not None
            return forms.offset[:, None] + np.einsum("nk,nkp->np", forms.coefficients, state[forms.cells])

        context = ValuationContext(problem.market, problem.times[index:], layout, 0, True)
        terms = [term for held in positions for term in HeldBaskets(held, np.arange(len(held))).terms(context)]
        values = sum(term.weights.amounts[:, None] * np.exp(at(term.exponent)) * ndtr(at(term.gate)) for term in terms)
        return torch.as_tensor(values, device=inputs.device)

    return price


def monte_carlo(method: Method) -> Pricer:
    """Return a Monte Carlo pricer. Every state has the same random numbers, so the error is smooth in the state."""
    problem = method.problem
    payoffs = method.payoffs
    if problem.is_local:
        return partial(_stepped, method)
    points = torch.quasirandom.SobolEngine(problem.members, scramble=True, seed=problem.seed % 2**31)
    normals = torch.special.ndtri(points.draw(problem.settings.paths // _PATH_SHARE).clamp(1e-7, 1 - 1e-7)).T

    def price(index: int, inputs: Tensor) -> Tensor:
        """Price in one step, which is exact as the forwards are lognormal under the expiry's forward measure."""
        log_bond, logs = payoffs.forwards(index, inputs.float())
        covariance = payoffs.covariance(index)
        moves = payoffs.tensor(semidefinite_cholesky(covariance)) @ normals.to(logs)
        moves -= payoffs.tensor(covariance.diagonal()[:, None] / 2)
        means = []
        for states in spans(logs.shape[1], _TILE_SAMPLES // moves.shape[1], logs):
            at_expiry = (logs[:, states, None] + moves[:, None]).flatten(1)
            means.append(payoffs.payoff(at_expiry).unflatten(1, (-1, moves.shape[1])).mean(2))
        return log_bond.exp() * torch.cat(means, dim=1)

    return price


def _stepped(method: Method, index: int, inputs: Tensor) -> Tensor:
    """Return the prices [option, state], each the mean hedged label of paths simulated onward from its state."""
    tiles = -(-method.sampler.tiles // _PATH_SHARE)
    prices = []
    for state in inputs.split(1, dim=1):
        samples = method.sampler.onward(index, state, tiles, Purpose.PRICING)
        prices.append(torch.cat([method.proxy.hedged_label(sample, index) for sample in samples], dim=1).mean(dim=1))
    return torch.stack(prices, dim=1)


def users_pricer(problem: Problem, functions: Sequence[tuple[str, Callable[..., Any]]]) -> Pricer:
    """Return a pricer that calls each option's named function. Whatever goes wrong in one is a `TradeError`."""
    options = problem.options
    rates = problem.market.rates[problem.market.base_currency]

    def price(index: int, inputs: Tensor) -> Tensor:
        time = float(problem.times[index])
        logs, factors = np.split(inputs.double().cpu().numpy(), [problem.members])
        rows = []
        for (name, function), trade, strike in zip(functions, options.trade, options.strike.tolist(), strict=True):
            try:
                spots = np.exp(logs.T)
                short_rate = rates.shift(time) + factors.sum(axis=0)
                rows.append(_checked(function(time, spots, short_rate, strike, problem.expiry), np.exp(logs.T)))
            except _BadValues as error:
                raise TradeError(f"at time {time:.6g} its pricer `{name}` {error}", int(trade)) from None
            except (Exception, SystemExit) as error:
                cause = f"raised {type(error).__name__}: {error}"
                raise TradeError(f"at time {time:.6g} its pricer `{name}` {cause}", int(trade)) from None
        return torch.as_tensor(np.stack(rows), device=inputs.device)

    return price


class _BadValues(Exception):
    """A user's pricer returned something other than one finite number for each state."""


def _checked(result: Any, spots: Floats) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise _BadValues(f"returned {type(result).__name__} of {values.dtype}; expected an array of real numbers")
    if values.shape != spots.shape[:1]:
        raise _BadValues(f"returned shape {values.shape}; expected {spots.shape[:1]}, a value for each row of `spots`")
    values = values.astype(float)
    is_bad = ~(np.abs(values) < 1e30)  # NaN fails the comparison too
    if is_bad.any():
        raise _BadValues(f"returned {values[is_bad][0]} for the spots {spots[is_bad][0].round(6).tolist()}")
    return values
