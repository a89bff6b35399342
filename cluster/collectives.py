"""The interface through which the workers of one `Pool.together` call communicate."""

from collections.abc import Callable
from typing import Protocol

import torch

from .exchange import Exchange, LocalExchange


class Group(Protocol):
    """One worker's handle on its group, in which it is number `rank` of `size`.

    `sum` and `exchange` are collective: every worker must make the same such calls, in the same order.
    """

    rank: int
    size: int

    def report(self, n: int) -> None:
        """Pass `n` to the driver's `on_progress`. Only the reports of rank 0 are passed on."""
        ...

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        """Return the sum over workers, as a new tensor with the same bits on every rank and in every run."""
        ...

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        """Begin a HOGWILD fit from flat float32 parameters that are identical on all ranks."""
        ...


class SoloGroup:
    """A `Group` of one worker, which needs no communication."""

    rank = 0
    size = 1

    def __init__(self, on_progress: Callable[[int], None] | None = None) -> None:
        self._on_progress = on_progress

    def report(self, n: int) -> None:
        if self._on_progress:
            self._on_progress(n)

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.detach().clone(memory_format=torch.contiguous_format)

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        return LocalExchange(parameters)
