"""All that a worker knows of the others while it learns.

Divides work among the workers of a group.
"""

from typing import Protocol

from torch import Tensor


class Exchange(Protocol):
    """One HOGWILD fit: workers add their steps to common parameters, with no lock and no barrier."""

    @property
    def parameters(self) -> Tensor:
        """Where to take the next gradient."""

    @property
    def updates(self) -> int:
        """Steps taken by all workers, as far as this one knows."""

    @property
    def own_updates(self) -> int: ...

    @property
    def staleness_sum(self) -> int:
        """Over this worker's steps, the steps of others that landed between its read and its write."""

    @property
    def staleness_max(self) -> int: ...

    def step(self, delta: Tensor) -> None: ...

    def finish(self) -> Tensor:
        """Wait for the others and return the final parameters, the same on every worker."""


class Group(Protocol):
    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over workers, with the same bits on each."""

    def exchange(self, parameters: Tensor) -> Exchange:
        """Begin a fit from parameters that are the same on every worker."""


def even_share(count: int, rank: int, size: int) -> slice:
    """Worker `rank`'s part of `count` items. The `size` parts follow each other, and differ in length by at most 1."""
    return slice(count * rank // size, count * (rank + 1) // size)
