"""Adam across a group of workers, synchronous or HOGWILD."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from xva_cluster._xva.learning.group import Group

Gradient = Callable[[Tensor], Tensor]  # of a new random batch's loss, at [head, parameter]


@dataclass
class Effort:
    """What one worker has contributed to the fits so far."""

    updates: int = 0
    staleness_sum: int = 0
    staleness_max: int = 0


class Adam:
    """Kingma and Ba 2015, with a rate that falls linearly. It yields each step, for the caller to send."""

    def __init__(self, like: Tensor, heads: Tensor, rate: float) -> None:
        self._mean, self._square = torch.zeros_like(like), torch.zeros_like(like)
        self._heads, self._rate, self._count = heads, rate, like.new_zeros(len(like), 1)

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


def descend_in_step(
    gradient: Gradient, parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """Every update uses the gradient summed over the workers, so the same group gives the same bits."""
    for update in range(updates):
        parameters = parameters + adam.delta(group.sum(gradient(parameters)), update / updates)
    effort.updates += updates
    return parameters


def descend_hogwild(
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
