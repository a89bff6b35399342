"""Pricers of a problem's options at chosen states: closed forms, Monte Carlo, and the user's own functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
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
    """The book's own formulas, where they apply. A forward is a call less a put, under any volatility."""
    options = problem.options
    kind = problem.payoff
    layout = Layout.of(problem.market)
    if not problem.has_formula:
        return None
    size = np.ones(len(options)) if kind == Payoff.GEOMETRIC else options.weights[:, 0]
    options = replace(options, quantity=size, strike=options.strike / size, weights=options.weights / size[:, None])
    parts = [options, replace(options, side=-options.side, quantity=-size)][: 1 + (kind == Payoff.FORWARD)]

    def price(index: int, inputs: Tensor) -> Tensor:
        logs, factors = np.split(inputs.double().cpu().numpy(), [problem.members])
        state = np.vstack([factors, np.zeros_like(logs[:1]), logs])

        def at(forms: LinearForms | None) -> Floats:
            assert forms is not None
            return forms.offset[:, None] + np.einsum("nk,nkp->np", forms.coefficients, state[forms.cells])

        context = ValuationContext(problem.market, problem.times[index:], layout, 0, True)
        terms = [own for part in parts for own in HeldBaskets(part, np.arange(len(part))).terms(context)]
        values = sum(own.weights.amounts[:, None] * np.exp(at(own.exponent)) * ndtr(at(own.gate)) for own in terms)
        return torch.as_tensor(values, device=inputs.device)

    return price


def monte_carlo(method: Method) -> Pricer:
    """Every state has the same random numbers, so the error is smooth in the state."""
    problem = method.problem
    payoffs = method.payoffs
    if problem.is_local:
        return lambda index, inputs: torch.stack([_stepped(method, index, own) for own in inputs.split(1, dim=1)], 1)
    points = torch.quasirandom.SobolEngine(problem.members, scramble=True, seed=problem.seed % 2**31)
    normals = torch.special.ndtri(points.draw(problem.settings.paths // _PATH_SHARE).clamp(1e-7, 1 - 1e-7)).T

    def price(index: int, inputs: Tensor) -> Tensor:
        """The forward prices are lognormal under the expiry's forward measure, so one step is exact."""
        log_bond, logs = payoffs.forwards(index, inputs.float())
        covariance = payoffs.covariance(index)
        moves = payoffs.tensor(semidefinite_cholesky(covariance)) @ normals.to(logs)
        moves -= payoffs.tensor(covariance.diagonal()[:, None] / 2)
        means = [
            payoffs.payoff((logs[:, own, None] + moves[:, None]).flatten(1)).unflatten(1, (-1, moves.shape[1])).mean(2)
            for own in spans(logs.shape[1], _TILE_SAMPLES // moves.shape[1], logs)
        ]
        return log_bond.exp() * torch.cat(means, dim=1)

    return price


def _stepped(method: Method, index: int, state: Tensor) -> Tensor:
    samples = method.sampler.onward(index, state, -(-method.sampler.tiles // _PATH_SHARE), Purpose.PRICING)
    return torch.cat([method.proxy.hedged_label(own, index) for own in samples], dim=1).mean(dim=1)


def users_pricer(problem: Problem, functions: Sequence[tuple[str, Callable[..., Any]]]) -> Pricer:
    """From each option's function and its name. Whatever goes wrong in one is a `TradeError`."""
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
    pass


def _checked(result: Any, spots: Floats) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise _BadValues(f"returned {type(result).__name__} of {values.dtype}; expected an array of real numbers")
    if values.shape != spots.shape[:1]:
        raise _BadValues(f"returned shape {values.shape}; expected {spots.shape[:1]}, a value for each row of `spots`")
    if (is_bad := ~(np.abs(values := values.astype(float)) < 1e30)).any():
        raise _BadValues(f"returned {values[is_bad][0]} for the spots {spots[is_bad][0].round(6).tolist()}")
    return values
