"""A worker's view of a group of Ray actors."""

import itertools
import tempfile
from pathlib import Path

import torch

from xva_cluster._cluster.actor import Meeting
from xva_cluster._cluster.actor_exchange import ActorExchange
from xva_cluster._cluster.exchange import Exchange, SharedMemoryExchange
from xva_cluster._cluster.gloo import GlooSums
from xva_cluster._cluster.shared_sums import LARGEST_SHARED_SUM, WRITES_ARE_ORDERED, SharedSums


class RayGroup:
    """See `_cluster.collectives.Group`. Fits go through the meeting's parameter actor if it has one."""

    def __init__(self, rank: int, meeting: Meeting) -> None:
        self.rank, self.size, self._meeting = rank, meeting.size, meeting
        self._fits, self._gloo = itertools.count(), GlooSums(rank, meeting.size, meeting.name)
        self._files = Path(meeting.scratch or tempfile.gettempdir(), meeting.name)
        self._shared = None
        if meeting.one_host and WRITES_ARE_ORDERED:
            self._shared = SharedSums(self._files, rank, self.size)
            self._barrier()
            self._files.unlink(missing_ok=True)  # the mapping outlives the name, so a killed group leaves nothing

    def report(self, n: int) -> None:
        if self.rank == 0:
            self._meeting.report(n)

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._shared and tensor.nbytes <= LARGEST_SHARED_SUM:
            return torch.from_numpy(self._shared.sum(tensor.detach().cpu().numpy())).to(tensor.device)
        return self._gloo.sum(tensor)

    def exchange(self, parameters: torch.Tensor) -> Exchange:
        number, actor = next(self._fits), self._meeting.parameter_actor
        if actor is not None:
            return ActorExchange(parameters, self.rank, actor, number, self._barrier)
        path = self._files.with_suffix(f".{number}")
        return SharedMemoryExchange(parameters, self.rank, self.size, path, self._barrier)

    def close(self) -> None:
        self._gloo.close()

    def _barrier(self) -> None:
        self.sum(torch.zeros(1))
