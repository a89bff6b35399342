"""One HOGWILD fit: workers contribute optimiser steps to common parameters, with no lock and no barrier.

The scheme is from Recht et al. 2011, "Hogwild!: A lock-free approach to parallelizing stochastic gradient descent". The
scaling of stale steps is ours; see "Learning" in docs/architecture.md. Workers that share no memory use
`actor_exchange` in place of `SharedMemoryExchange`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

# Each worker's counter has a cache line to itself.
_COUNTER_STRIDE = 64


class Exchange(ABC):
    """A worker's view of a fit. Loop `while exchange.updates < budget`, so that a slow worker contributes less.

    A step's staleness is the number of other workers' steps applied between reading the parameters and applying its
    delta. The staleness figures cover this worker's steps and are complete after `finish`.
    """

    def __init__(self, parameters: torch.Tensor) -> None:
        if parameters.dtype != torch.float32 or parameters.ndim != 1:
            raise ValueError(f"parameters must be flat float32, not {parameters.dtype} {tuple(parameters.shape)}")
        self._snapshot = parameters.detach().clone()
        self._others_seen = 0  # how many of the other workers' steps the snapshot includes
        self.own_updates = 0
        self.staleness_sum = 0
        self.staleness_max = 0

    @property
    def parameters(self) -> torch.Tensor:
        """Return the point at which to take the next gradient.

        It is a private snapshot on the caller's device, and each `step` replaces it.
        """
        return self._snapshot

    @property
    def updates(self) -> int:
        """Return the number of steps that all workers have contributed, as far as this one knows."""
        return self.own_updates + self._others_seen

    def step(self, delta: torch.Tensor) -> None:
        """Contribute one optimiser step. The caller may reuse `delta` afterwards."""
        if delta.shape != self._snapshot.shape or delta.dtype != torch.float32:
            raise ValueError(
                f"a step must be float32 {tuple(self._snapshot.shape)}, not {delta.dtype} {tuple(delta.shape)}"
            )
        self.own_updates += 1
        self._apply(delta.detach())

    @abstractmethod
    def finish(self) -> torch.Tensor:
        """Wait for the other workers and return the final parameters, identical on all of them."""

    @abstractmethod
    def _apply(self, delta: torch.Tensor) -> None: ...

    def _record_staleness(self, staleness: int) -> None:
        self.staleness_sum += staleness
        self.staleness_max = max(self.staleness_max, staleness)

    def _copy_to_device(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values.copy()).to(self._snapshot.device)


class LocalExchange(Exchange):
    """The exchange of a group of one, which simply adds each step to its parameters."""

    def finish(self) -> torch.Tensor:
        return self._snapshot.detach()

    def _apply(self, delta: torch.Tensor) -> None:
        self._snapshot = self._snapshot.detach() + delta


class SharedMemoryExchange(Exchange):
    """An exchange through a file that all workers map. Additions that collide may lose an element's update.

    Among n workers of equal speed a step misses about n others. One that missed s > 2 n is scaled by n / s: a slow
    worker's early, large step would otherwise land whole on parameters that have already settled.
    """

    def __init__(self, parameters: torch.Tensor, rank: int, size: int, path: Path, barrier: Callable[[], None]) -> None:
        super().__init__(parameters)
        self._rank = rank
        self._barrier = barrier
        self._path = path
        header = size * _COUNTER_STRIDE
        if rank == 0:
            path.write_bytes(bytes(header) + self._snapshot.cpu().numpy().tobytes())
        barrier()
        memory = np.asarray(np.memmap(path, mode="r+"))
        self._steps_by_rank = memory[:header].view(np.int64)[:: _COUNTER_STRIDE // 8]
        self._values = memory[header:].view(np.float32)

    @property
    def updates(self) -> int:
        return sum(self._steps_by_rank.tolist())

    def finish(self) -> torch.Tensor:
        self._barrier()
        if self._rank == 0:
            self._path.unlink()
        self._snapshot = self._copy_to_device(self._values)
        return self._snapshot

    def _apply(self, delta: torch.Tensor) -> None:
        size = len(self._steps_by_rank)
        others = self.updates - (self.own_updates - 1)
        staleness = others - self._others_seen
        scale = size / staleness if staleness > 2 * size else 1.0
        self._values += delta.cpu().numpy() * scale
        self._steps_by_rank[self._rank] = self.own_updates
        self._record_staleness(staleness)
        self._others_seen = others
        self._snapshot = self._copy_to_device(self._values)
