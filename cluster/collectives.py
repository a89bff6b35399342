"""The group through which the workers of `Pool.together` meet. All must make the same collective calls, in order."""

from collections.abc import Callable
from typing import Protocol

import torch

from .exchange import Exchange, LocalExchange


class Group(Protocol):
    rank: int
    size: int

    def report(self, n: int) -> None:
        """Pass `n` to the driver's `on_progress`. Only rank 0 is heard."""

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        """Collective. The sum over workers, as a new tensor with the same bits on every rank and in every run."""

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        """Collective. Begin a fit from flat float32 parameters that are identical on all ranks."""


class SoloGroup:
    """A group of one."""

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
