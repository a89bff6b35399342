"""Sums tensors across hosts with torch.distributed. The workers find one another through Ray."""

import os
import time
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import psutil
import ray
import torch
import torch.distributed as dist

from . import ray_internals
from .errors import PeerLost

# Only a backstop: the driver ends the group as soon as a worker fails.
_LONGEST_WAIT = timedelta(hours=1)


class GlooSums:
    """An all-reduce over PyTorch's gloo backend. It connects at the first sum, which every worker reaches together."""

    def __init__(self, rank: int, size: int, name: str) -> None:
        self._rank = rank
        self._size = size
        self._store = _RayKeyValueStore(name)

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        """Return the sum over workers. Raise `PeerLost` if the connection to another worker breaks."""
        total = tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        try:
            if not dist.is_initialized():
                # Without an interface gloo resolves the host name and listens on that address.
                os.environ["GLOO_SOCKET_IFNAME"] = _interface(ray.util.get_node_ip_address())
                dist.init_process_group("gloo", None, _LONGEST_WAIT, self._size, self._rank, self._store)
            dist.all_reduce(total)
        except RuntimeError as error:
            raise PeerLost(f"worker {self._rank} could not complete a sum with the others: {error}") from error
        return total.to(tensor.device)

    def close(self) -> None:
        if dist.is_initialized():
            dist.destroy_process_group()


def _interface(address: str) -> str:
    """Return the name of the network interface with this address, so that gloo uses the same one as Ray."""
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address == address for entry in entries):
            return name
    return os.environ.get("GLOO_SOCKET_IFNAME", "lo")


class _RayKeyValueStore(dist.Store):  # pyright: ignore[reportPrivateImportUsage]
    """The store in which gloo's processes publish their addresses, kept in Ray's key-value store.

    Unlike PyTorch's own stores, it needs no shared folder and opens no port.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def set(self, key: str, value: Any) -> None:
        ray_internals.post(f"{self._name}/{key}", value.encode() if isinstance(value, str) else bytes(value))

    def get(self, key: str) -> bytes:
        while (value := ray_internals.fetch(f"{self._name}/{key}")) is None:
            time.sleep(0.01)
        return value

    def wait(self, keys: Sequence[str], timeout: timedelta | None = None) -> None:
        for key in keys:
            self.get(key)
