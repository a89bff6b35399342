"""The group through which the workers of `Pool.together` meet. All must make the same collective calls, in order."""

import itertools
import os
import sys
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol

import torch
import torch.distributed as dist

from cluster.errors import PeerLost
from cluster.exchange import Exchange, LocalExchange, SharedMemoryExchange
from cluster.progress import ProgressLog
from cluster.shared_sums import LARGEST_SHARED_SUM, shared_sums

# Only a backstop: the driver ends the group as soon as a worker fails.
_LONGEST_WAIT = timedelta(hours=1)
# Like gloo's own state this lasts as long as the process, and stays in step across workers.
_fit_numbers = itertools.count()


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


class GlooGroup:
    """Workers on one host that meet in `folder`. Fits go through the parameter actor if given, else shared memory."""

    def __init__(self, rank: int, size: int, folder: Path, parameter_actor: Any, progress: ProgressLog) -> None:
        self.rank = rank
        self.size = size
        self._folder = folder
        self._parameter_actor = parameter_actor
        self._progress = progress
        if not dist.is_initialized():
            # Without an interface gloo resolves the host name and listens on that address.
            os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
            store = dist.FileStore(str(folder / "rendezvous"), size)
            store.set_timeout(_LONGEST_WAIT)
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=_LONGEST_WAIT)
        self._shared = shared_sums(folder / "sums", rank, size)

    def report(self, n: int) -> None:
        if self.rank == 0:
            self._progress.append(n)

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._shared and tensor.nbytes <= LARGEST_SHARED_SUM:
            return torch.from_numpy(self._shared.sum(tensor.detach().cpu().numpy())).to(tensor.device)
        total = tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        try:
            dist.all_reduce(total)
        except RuntimeError as error:
            raise PeerLost(f"worker {self.rank} could not complete a sum with the others: {error}") from error
        return total.to(tensor.device)

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        number = next(_fit_numbers)
        if self._parameter_actor is None:
            path = self._folder / f"fit-{number}"
            return SharedMemoryExchange(parameters, self.rank, self.size, path, self._barrier)
        from cluster.actor_exchange import ActorExchange  # imports Ray, which a group of one does without

        return ActorExchange(parameters, self.rank, self._parameter_actor, number, self._barrier)

    def _barrier(self) -> None:
        self.sum(torch.zeros(1))
