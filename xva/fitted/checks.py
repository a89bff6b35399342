"""What fresh paths say of a fit: today's value, and its error at a few later times."""

import numpy as np
import torch

from ..arrays import Floats
from ..kernels.tables import TILE
from ..learning.model import Arrays
from ..learning.twin import twin_products
from ..pricing.fitted_options import REPLICATES
from ..simulation.counters import Purpose
from ..statistics import root_and_upper_bound
from ..trades.contracts import Payoff
from .method import Method

_PRICED_TILES = 4
_FEWEST_INNER = 16


def todays_values(method: Method, arrays: Arrays) -> Floats:
    """[option, replicate]: independent estimates per unit, all the same where the value is exact."""
    problem = method.problem
    payoffs = method.payoffs
    spots = [own.spot for own in payoffs.shares]
    inputs = torch.tensor(np.append(np.log(spots), [0.0] * len(problem.market.rate_factors))[:, None]).to(method.device)
    if method.pricer and (problem.method == "gaussian_process" or not problem.expiry):
        return method.pricer(0, inputs).cpu().numpy().repeat(REPLICATES, axis=1)
    if not problem.expiry:
        return payoffs.payoff(inputs.float()).double().cpu().numpy().repeat(REPLICATES, axis=1)
    samples = torch.cat([method.today(arrays, sample) for sample in method.sampler.fresh()], dim=1)
    return samples.double().unflatten(1, (-1, REPLICATES)).mean(dim=1).cpu().numpy()


def errors(method: Method, arrays: Arrays, is_payoff_used: bool) -> dict[str, Floats]:
    """`time` [check], and per unit `rmse`, `rmse_upper` and `norm` [check, option].

    The times are the quartiles of the options' life and the last before the expiry, where a fit is hardest.
    """
    times = method.problem.times
    last = len(method.problem.times) - 1
    wanted = {*np.searchsorted(times, times[-1] * np.array([0.249, 0.499, 0.749])).tolist(), last - 1} - {-1, 0, last}
    if last and is_payoff_used and method.problem.payoff == Payoff.CUSTOM:
        wanted.add(last)
    indices = sorted(wanted)
    found = np.zeros((3, len(wanted), len(method.problem.options)))
    states = method.sampler.states(_PRICED_TILES if method.pricer else 1) if wanted else torch.empty(0)
    for row, index in enumerate(indices):
        fitted = method.at(arrays, index, states[index]).double()
        if method.pricer:
            squares = (fitted - method.pricer(index, states[index])).square()
        else:
            squares = _twin_squares(method, index, states[index], fitted)
        found[:, row] = *root_and_upper_bound(squares.cpu().numpy()), fitted.square().mean(dim=1).sqrt().cpu().numpy()
    return {"time": times[indices], **dict(zip(("rmse", "rmse_upper", "norm"), found, strict=True))}


def _twin_squares(method: Method, index: int, states: torch.Tensor, fitted: torch.Tensor) -> torch.Tensor:
    """[option, state]: unbiased estimates of the fit's square error. Each tile of paths is one continuation."""
    inner = max(method.sampler.tiles // 2, _FEWEST_INNER)
    samples = method.sampler.onward(index, states, inner, Purpose.PRICING_CHECK)
    labels = (method.proxy.hedged_label(sample, index).unflatten(1, (-1, TILE)) for sample in samples)
    return twin_products(fitted[:, None] - own for own in labels)
