"""All that a worker knows of the others while it learns, and how they share out a task."""

from typing import Protocol

from torch import Tensor


class Exchange(Protocol):
    """One HOGWILD fit: workers add their steps to common parameters, with no lock and no barrier."""

    @property
    def parameters(self) -> Tensor:
        """Return the parameters at which to take the next gradient."""
        ...

    @property
    def updates(self) -> int:
        """Return the number of steps that all the workers have taken, as far as this one knows."""
        ...

    @property
    def own_updates(self) -> int:
        """Return the number of steps that this worker has taken."""
        ...

    @property
    def staleness_sum(self) -> int:
        """Return the sum, over this worker's steps, of others' steps that landed between its read and its write."""
        ...

    @property
    def staleness_max(self) -> int:
        """Return the largest term of that sum."""
        ...

    def step(self, delta: Tensor) -> None:
        """Add `delta` to the common parameters."""
        ...

    def finish(self) -> Tensor:
        """Wait for the others and return the final parameters, the same on every worker."""
        ...


class Group(Protocol):
    """The `size` workers that fit together, as the one numbered `rank` sees them. All must make the same calls."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the sum over the workers, with the same bits on each."""
        ...

    def exchange(self, parameters: Tensor) -> Exchange:
        """Begin a fit from parameters that are the same on every worker."""
        ...


def even_share(count: int, rank: int, size: int) -> slice:
    """Return worker `rank`'s part of `count` items. The parts follow each other, and differ in length by at most 1."""
    return slice(count * rank // size, count * (rank + 1) // size)
