"""Adam across a group of workers, synchronous or HOGWILD."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from xva.learning.group import Group


@dataclass
class Effort:
    """What one worker has contributed to the fits so far."""

    updates: int = 0
    staleness_sum: int = 0
    staleness_max: int = 0


class Adam:
    """Kingma and Ba 2015, with a rate that falls linearly. It yields each step, for the caller to send."""

    def __init__(self, like: Tensor, rate: float) -> None:
        self._mean, self._square = torch.zeros_like(like), torch.zeros_like(like)
        self._rate, self._count = rate, 0

    def delta(self, gradient: Tensor, progress: float) -> Tensor:
        self._count += 1
        self._mean.lerp_(gradient, 0.1)
        self._square.lerp_(gradient.square(), 0.01)
        rate = self._rate * (1 - progress) * (1 - 0.99**self._count) ** 0.5 / (1 - 0.9**self._count)
        return (self._mean / self._square.sqrt().add_(1e-9)).mul_(-rate)


def _gradient(loss: Callable[[Tensor], Tensor], parameters: Tensor) -> Tensor:
    point = parameters.detach().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(loss(point), point)[0]


def descend_in_step(
    loss: Callable[[Tensor], Tensor], parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """Every update uses the gradient summed over the workers, so the same group gives the same bits."""
    for update in range(updates):
        parameters = parameters + adam.delta(group.sum(_gradient(loss, parameters)), update / updates)
    effort.updates += updates
    return parameters


def descend_hogwild(
    loss: Callable[[Tensor], Tensor], parameters: Tensor, updates: int, adam: Adam, group: Group, effort: Effort
) -> Tensor:
    """The workers share a budget of updates, so a slow one takes fewer and holds nobody up."""
    exchange = group.exchange(parameters)
    while (done := exchange.updates) < updates:
        exchange.step(adam.delta(_gradient(loss, exchange.parameters), done / updates))
    parameters = exchange.finish()
    effort.updates += exchange.own_updates
    effort.staleness_sum += exchange.staleness_sum
    effort.staleness_max = max(effort.staleness_max, exchange.staleness_max)
    return parameters
