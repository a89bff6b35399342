"""Today's value of fitted options, and the fit's error at a few later times, both from fresh paths."""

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
    """Return independent estimates [option, replicate] of today's unit value. They are equal if it is exact."""
    problem = method.problem
    payoffs = method.payoffs
    spots = [share.spot for share in payoffs.shares]
    inputs = torch.tensor(np.append(np.log(spots), [0.0] * len(problem.market.rate_factors))[:, None]).to(method.device)
    if method.pricer and (problem.method == "gaussian_process" or not problem.expiry):
        return method.pricer(0, inputs).cpu().numpy().repeat(REPLICATES, axis=1)
    if not problem.expiry:
        return payoffs.payoff(inputs.float()).double().cpu().numpy().repeat(REPLICATES, axis=1)
    samples = torch.cat([method.today(arrays, sample) for sample in method.sampler.fresh()], dim=1)
    return samples.double().unflatten(1, (-1, REPLICATES)).mean(dim=1).cpu().numpy()


def errors(method: Method, arrays: Arrays, is_payoff_used: bool) -> dict[str, Floats]:
    """Return the fit's root mean square error at a few times, against the exact pricer or else by twin simulation.

    The arrays are `time` [check] and, per unit, `rmse`, `rmse_upper` and `norm` [check, option]. The times are the
    quartiles of the options' life and the last before the expiry, where a fit is hardest. The expiry is checked too if
    the payoff is used and is itself fitted, as that of a user's pricer is.
    """
    times = method.problem.times
    last = len(method.problem.times) - 1
    wanted = {*np.searchsorted(times, times[-1] * np.array([0.249, 0.499, 0.749])).tolist(), last - 1} - {-1, 0, last}
    if last and is_payoff_used and method.problem.payoff == Payoff.CUSTOM:
        wanted.add(last)
    indices = sorted(wanted)
    rmse, rmse_upper, norm = np.zeros((3, len(wanted), len(method.problem.options)))
    states = method.sampler.states(_PRICED_TILES if method.pricer else 1) if wanted else torch.empty(0)
    for row, index in enumerate(indices):
        fitted = method.at(arrays, index, states[index]).double()
        if method.pricer:
            squares = (fitted - method.pricer(index, states[index])).square()
        else:
            squares = _twin_squares(method, index, states[index], fitted)
        rmse[row], rmse_upper[row] = root_and_upper_bound(squares.cpu().numpy())
        norm[row] = fitted.square().mean(dim=1).sqrt().cpu().numpy()
    return {"time": times[indices], "rmse": rmse, "rmse_upper": rmse_upper, "norm": norm}


def _twin_squares(method: Method, index: int, states: torch.Tensor, fitted: torch.Tensor) -> torch.Tensor:
    """Return unbiased estimates [option, state] of the fit's square error. Each tile of paths is a continuation."""
    inner = max(method.sampler.tiles // 2, _FEWEST_INNER)
    samples = method.sampler.onward(index, states, inner, Purpose.PRICING_CHECK)
    labels = (method.proxy.hedged_label(sample, index).unflatten(1, (-1, TILE)) for sample in samples)
    return twin_products(fitted[:, None] - label for label in labels)
