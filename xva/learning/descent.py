"""Adam across a group of workers, synchronous or HOGWILD.

In the mode `sync`, every update sums all the workers' gradients. In the mode `hogwild` (Niu, Recht, Ré and Wright
2011), each worker adds its own steps to shared parameters without waiting for the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import Diverged
from .group import Group
from .settings import Mode

Gradient = Callable[[Tensor], Tensor]  # maps [head, parameter] to the gradient of a new random batch's loss
_DIVERGED = 1000  # a loss this large, on labels of variance 1, shows that the descent ran away


@dataclass
class Effort:
    """A count of one worker's contributions to the fits so far.

    A HOGWILD update's staleness is the number of other workers' steps that landed between its read and its write.
    """

    updates: int = 0
    staleness_sum: int = 0
    staleness_max: int = 0


class Adam:
    """Adam (Kingma and Ba 2015) with beta1 = 0.9, beta2 = 0.99 and a learning rate that falls linearly to 0.

    It returns each step, and leaves it to the caller to apply or send. Its state is [head, parameter], as `like` is.
    """

    def __init__(self, like: Tensor, heads: Tensor, rate: float) -> None:
        self._mean = torch.zeros_like(like)
        self._square = torch.zeros_like(like)
        self._heads = heads
        self._rate = rate
        self._count = like.new_zeros(len(like), 1)

    def move_to(self, heads: Tensor) -> None:
        """Switch to these heads. Those that were here before keep their moments, and the others start afresh."""
        if not torch.equal(heads, self._heads):
            rows, old_rows = (heads[:, None] == self._heads).nonzero().T

            def moved(state: Tensor) -> Tensor:
                return state.new_zeros(len(heads), state.shape[1]).index_copy_(0, rows, state[old_rows])

            self._mean, self._square, self._count = map(moved, (self._mean, self._square, self._count))
            self._heads = heads

    def delta(self, gradient: Tensor, progress: float) -> Tensor:
        """Update the moments, and return the step to add to the parameters. `progress` runs from 0 to 1 over a fit."""
        self._count += 1
        self._mean.lerp_(gradient, 0.1)
        self._square.mul_(0.99).addcmul_(gradient, gradient, value=0.01)
        rate = self._rate * (1 - progress) * (1 - 0.99**self._count) ** 0.5 / (1 - 0.9**self._count)
        return (self._mean / self._square.sqrt().add_(1e-9)).mul_(-rate)


def worker_batch(batch: int, mode: Mode, group: Group) -> int:
    """Return the samples that one worker takes for an update: its share of a batch in `sync`, or else a whole one."""
    return -(-batch // group.size) if mode == "sync" else batch


def gradient_of(loss: Callable[[Tensor], Tensor], parameters: Tensor) -> Tensor:
    """Return the loss's gradient by autograd, at a copy of the parameters, since others may write to shared ones."""
    point = parameters.detach().clone().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(loss(point), point)[0]


def descend(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, mode: Mode, group: Group, effort: Effort
) -> Tensor:
    """Return the parameters, [head, parameter] and the same on each worker, after `updates` updates by the group.

    This worker's part in them is added to `effort`.
    """
    run = _descend_sync if mode == "sync" else _descend_hogwild
    return run(gradient, parameters, updates, adam, group, effort)


def check_descent(loss: Tensor, group: Group) -> None:
    """Raise `Diverged` on every worker if the mean of their losses, on labels of variance 1, is huge or NaN."""
    if not group.sum(loss) < _DIVERGED * group.size:
        raise Diverged


def _descend_sync(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """Update with the gradient summed over the workers, so that the same group always gives the same bits."""
    for update in range(updates):
        parameters = parameters + adam.delta(group.sum(gradient(parameters)), update / updates)
    effort.updates += updates
    return parameters


def _descend_hogwild(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """Update shared parameters from a shared budget, so that a slow worker takes fewer steps and holds nobody up."""
    exchange = group.exchange(parameters.flatten())
    while (done := exchange.updates) < updates:
        exchange.step(adam.delta(gradient(exchange.parameters.view_as(parameters)), done / updates).flatten())
    parameters = exchange.finish().view_as(parameters)
    effort.updates += exchange.own_updates
    effort.staleness_sum += exchange.staleness_sum
    effort.staleness_max = max(effort.staleness_max, exchange.staleness_max)
    return parameters
