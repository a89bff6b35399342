"""A worker's view of a group of Ray actors."""

import itertools
import tempfile
from pathlib import Path

import torch

from .actor_exchange import ActorExchange
from .exchange import Exchange, SharedMemoryExchange
from .gloo import GlooSums
from .rendezvous import Rendezvous
from .shared_sums import LARGEST_SHARED_SUM, WRITES_ARE_ORDERED, SharedSums


class RayGroup:
    """The `collectives.Group` of two or more Ray actors.

    Small sums on one x86 host go through shared memory, and all others through gloo. Fits go through the rendezvous's
    parameter actor if it has one, and otherwise through shared memory.
    """

    def __init__(self, rank: int, rendezvous: Rendezvous) -> None:
        self.rank = rank
        self.size = rendezvous.size
        self._rendezvous = rendezvous
        self._fit_numbers = itertools.count()
        self._gloo = GlooSums(rank, rendezvous.size, rendezvous.name)
        self._shared_path = Path(rendezvous.scratch or tempfile.gettempdir(), rendezvous.name)
        self._shared_sums = None
        if rendezvous.one_host and WRITES_ARE_ORDERED:
            self._shared_sums = SharedSums(self._shared_path, rank, self.size)
            self._barrier()
            self._shared_path.unlink(missing_ok=True)  # the mapping outlives the name, so a killed group leaves nothing

    def report(self, n: int) -> None:
        if self.rank == 0:
            self._rendezvous.report(n)

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._shared_sums and tensor.nbytes <= LARGEST_SHARED_SUM:
            return torch.from_numpy(self._shared_sums.sum(tensor.detach().cpu().numpy())).to(tensor.device)
        return self._gloo.sum(tensor)

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        fit_number = next(self._fit_numbers)
        actor = self._rendezvous.parameter_actor
        if actor is not None:
            return ActorExchange(parameters, self.rank, actor, fit_number, self._barrier)
        path = self._shared_path.with_suffix(f".{fit_number}")
        return SharedMemoryExchange(parameters, self.rank, self.size, path, self._barrier)

    def close(self) -> None:
        self._gloo.close()

    def _barrier(self) -> None:
        self.sum(torch.zeros(1))
