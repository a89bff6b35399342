"""Adam across a group of workers, synchronous or HOGWILD."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import Diverged
from .group import Group
from .settings import Mode

Gradient = Callable[[Tensor], Tensor]  # of a new random batch's loss, at [head, parameter]
_DIVERGED = 1000


@dataclass
class Effort:
    """What one worker has contributed to the fits so far."""

    updates: int = 0
    staleness_sum: int = 0
    staleness_max: int = 0


class Adam:
    """Kingma and Ba 2015, with a rate that falls linearly. It yields each step, for the caller to send."""

    def __init__(self, like: Tensor, heads: Tensor, rate: float) -> None:
        self._mean = torch.zeros_like(like)
        self._square = torch.zeros_like(like)
        self._heads = heads
        self._rate = rate
        self._count = like.new_zeros(len(like), 1)

    def move_to(self, heads: Tensor) -> None:
        """Those of these heads that were here before keep their moments. The others start afresh."""
        if not torch.equal(heads, self._heads):
            rows, old_rows = (heads[:, None] == self._heads).nonzero().T

            def moved(state: Tensor) -> Tensor:
                return state.new_zeros(len(heads), state.shape[1]).index_copy_(0, rows, state[old_rows])

            self._mean, self._square, self._count = map(moved, (self._mean, self._square, self._count))
            self._heads = heads

    def delta(self, gradient: Tensor, progress: float) -> Tensor:
        self._count += 1
        self._mean.lerp_(gradient, 0.1)
        self._square.mul_(0.99).addcmul_(gradient, gradient, value=0.01)
        rate = self._rate * (1 - progress) * (1 - 0.99**self._count) ** 0.5 / (1 - 0.9**self._count)
        return (self._mean / self._square.sqrt().add_(1e-9)).mul_(-rate)


def worker_batch(batch: int, mode: Mode, group: Group) -> int:
    """The samples that one worker takes for an update. In step the workers share a batch; otherwise each has one."""
    return -(-batch // group.size) if mode == "sync" else batch


def gradient_of(loss: Callable[[Tensor], Tensor], parameters: Tensor) -> Tensor:
    """By autograd, at a copy of the parameters, since other workers may write to shared ones meanwhile."""
    point = parameters.detach().clone().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(loss(point), point)[0]


def descend(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, mode: Mode, group: Group, effort: Effort
) -> Tensor:
    """[head, parameter] after this many updates over all the workers, the same on each. They count in `effort`."""
    run = _descend_in_step if mode == "sync" else _descend_hogwild
    return run(gradient, parameters, updates, adam, group, effort)


def check_descent(loss: Tensor, group: Group) -> None:
    """Raise `Diverged` on every worker if the mean of their losses, on labels of variance 1, is huge or NaN."""
    if not group.sum(loss) < _DIVERGED * group.size:
        raise Diverged


def _descend_in_step(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """Every update uses the gradient summed over the workers, so the same group gives the same bits."""
    for update in range(updates):
        parameters = parameters + adam.delta(group.sum(gradient(parameters)), update / updates)
    effort.updates += updates
    return parameters


def _descend_hogwild(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """The workers share a budget of updates, so a slow one takes fewer and holds nobody up."""
    exchange = group.exchange(parameters.flatten())
    while (done := exchange.updates) < updates:
        exchange.step(adam.delta(gradient(exchange.parameters.view_as(parameters)), done / updates).flatten())
    parameters = exchange.finish().view_as(parameters)
    effort.updates += exchange.own_updates
    effort.staleness_sum += exchange.staleness_sum
    effort.staleness_max = max(effort.staleness_max, exchange.staleness_max)
    return parameters
